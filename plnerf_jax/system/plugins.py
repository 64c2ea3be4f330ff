"""JAX's plug-ins for GPUs: which are installed, which suits the driver and the cards, and what to do about a fault."""

import importlib.metadata
import logging
import os
import re
import shutil
import subprocess
from typing import NamedTuple

import jax

from plnerf_jax.system.tuning import platform


class Cuda(NamedTuple):
    """A major version of CUDA, with the oldest driver and compute capability that JAX's installation guide allows."""

    name: str  # As in jax-cuda13-plugin.
    extra: str  # Ours, which installs it.
    driver: int
    capability: float


_CUDAS = Cuda("cuda13", "cuda", 580, 7.5), Cuda("cuda12", "cuda12", 525, 5.2)  # The preferred one is first.
_log = logging.getLogger(__name__)


def installed() -> dict[str, str]:
    """The version of each of the plug-ins' packages. A plug-in has two, as in jax-cuda13-plugin and jax-cuda13-pjrt."""
    found = {str(one.name).lower().replace("_", "-"): one for one in importlib.metadata.distributions()}
    names = sorted(name for name in found if re.fullmatch(r"jax-(cuda|rocm)\d+-(plugin|pjrt)", name))
    return {name: found[name].version for name in names}


def installation_fault() -> str | None:
    """What is wrong with the installed plug-ins, and the remedy. It does not start JAX, which they could crash."""
    packages, jaxlib = installed(), importlib.metadata.version("jaxlib")
    kinds = _kinds(packages)
    if len(cudas := [kind for kind in kinds if kind.startswith("cuda")]) > 1:
        kept = next((cuda.name for cuda in _suitable() if cuda.name in cudas), cudas[-1])
        others = " ".join(name for name in packages if name.startswith("jax-cuda") and f"-{kept}-" not in name)
        return (
            f"JAX's plug-ins for {' and '.join(cudas)} are both installed, and JAX would mix parts of the two. "
            f"Keep {kept}: run pip uninstall {others}."
        )
    if stale := _kinds({name: version for name, version in packages.items() if not _same_release(version, jaxlib)}):
        return (
            f"JAX's plug-in for {stale[0]} is not of jaxlib's version, {jaxlib}. "
            f'Run pip install "jax[{stale[0]}]=={jaxlib}".'
        )
    cuda = next((cuda for cuda in _CUDAS if cuda.name in kinds), None)
    if cuda and max(_numbers("compute_cap"), default=cuda.capability) < cuda.capability:
        return f"JAX's plug-in for {cuda.name} does not support this machine's {_gpus()[0]}. {_installing()}"
    return None


def unused_gpu() -> str | None:
    """If the driver lists a GPU and JAX runs on the CPU, a message with the remedy. It starts JAX."""
    if platform().has_accelerator or not (gpus := _gpus()):
        return None
    return f"JAX cannot see this machine's {gpus[0]}. {remedy()}"


def remedy() -> str:
    """What to do if JAX does not find a GPU, or does not start."""
    platforms, kinds = os.environ.get("JAX_PLATFORMS"), _kinds(installed())
    unsuitable = {cuda.name for cuda in _CUDAS} - {cuda.name for cuda in _suitable()}
    if unsuitable.issuperset(kinds):
        return _installing() + " Also unset JAX_PLATFORMS." * bool(platforms)
    if platforms == "cpu":
        return "Unset JAX_PLATFORMS."
    if _gpus_are_hidden():
        return "CUDA_VISIBLE_DEVICES hides it. Unset that, or under Slurm ask for a GPU with --gpus=1."
    return "Unset LD_LIBRARY_PATH, which can shadow JAX's own CUDA, and check that nvidia-smi lists the GPU."


def warn() -> None:
    """Warns of a fault in the plug-ins, or of a GPU that would stay idle, unless the CPU was asked for."""
    if jax.config.values["jax_platforms"] == "cpu" or _gpus_are_hidden():
        return
    if fault := installation_fault():
        _log.warning(fault)
    elif unused := unused_gpu():
        _log.warning("This run is on the CPU, because %s", unused)


def _installing() -> str:
    """How to get the plug-in that suits this machine, in place of any other."""
    if not (suitable := _suitable()):
        oldest = _CUDAS[-1]
        return f"JAX needs driver {oldest.driver} and compute capability {oldest.capability}, or later ones."
    newest, extra = _CUDAS[0], suitable[0].extra
    why = f"CUDA 13 needs driver {newest.driver} and compute capability {newest.capability}. " * (extra != newest.extra)
    first = f"pip uninstall {' '.join(present)}, then " if (present := installed()) else ""
    return f'{why}Install the "{extra}" extra: {first}pip install -e ".[{extra}]" in the plnerf_jax folder.'


def _suitable() -> list[Cuda]:
    """Those that this machine's driver and its newest card allow, as far as the driver tells."""
    driver, capability = (max(_numbers(field), default=float("inf")) for field in ("driver_version", "compute_cap"))
    return [cuda for cuda in _CUDAS if driver >= cuda.driver and capability >= cuda.capability]


def _kinds(packages: dict[str, str]) -> list[str]:
    return sorted({name.split("-")[1] for name in packages})


def _same_release(a: str, b: str) -> bool:
    """A plug-in may add a suffix of its own, as in 0.7.2.post1."""
    return re.findall(r"\d+", a)[:3] == re.findall(r"\d+", b)[:3]


def _gpus_are_hidden() -> bool:
    return os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles")


def _gpus() -> list[str]:
    return [line.replace(", ", " (driver ") + ")" for line in _from_driver("name,driver_version")]


def _numbers(field: str) -> list[float]:
    return [float(found[0]) for line in _from_driver(field) if (found := re.match(r"\d+\.\d+", line))]


def _from_driver(fields: str) -> list[str]:
    """A line for each GPU, or none if the driver is absent, hangs, or is too old to know a field."""
    if not shutil.which("nvidia-smi"):
        return []
    line = ["nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader"]
    try:
        return subprocess.run(line, capture_output=True, text=True, timeout=20, check=True).stdout.strip().splitlines()
    except (OSError, subprocess.SubprocessError):
        return []
