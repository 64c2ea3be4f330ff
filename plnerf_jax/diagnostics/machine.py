"""The versions and devices that a machine has."""

import importlib.metadata
import os
import platform
import re
import shutil
import subprocess
from pathlib import Path

import jax

import plnerf_jax
from plnerf_jax.system import devices
from plnerf_jax.system.errors import UserError, require

_PACKAGES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "gin-config")
_SETTINGS = ("JAX_", "XLA_", "CUDA_VISIBLE_DEVICES", "SLURM_STEP_NUM_TASKS", "TPU_SKIP_MDS_QUERY")


def versions() -> str:
    found = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in (*_PACKAGES, *_plugins()))
    system = f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"
    settings = "".join(f"\n{name}={value}" for name, value in sorted(os.environ.items()) if name.startswith(_SETTINGS))
    stale = [name for name in _plugins() if importlib.metadata.version(name) != importlib.metadata.version("jaxlib")]
    require(not stale, f"{found}. The plugin's version is not jaxlib's. Run pip install --upgrade \"jax[cuda12]\".")
    return f"plnerf_jax {plnerf_jax.__version__}, {system}\n{found}{settings}"


def accelerators() -> str:
    """JAX's devices. A GPU that the driver lists and JAX does not is a fault."""
    gpus = _driver_gpus()
    try:
        found = jax.local_devices()
    except (RuntimeError, AssertionError) as error:
        raise UserError(f"JAX does not start ({str(error)[:200]}). {_remedy()}") from error
    said = f"{len(found)} × {found[0].device_kind}, on {len(devices.usable_cores())} cores with {vector_instructions()}"
    require(not (gpus and devices.on_cpu()), f"{said}, but JAX cannot see this machine's {gpus[:1]}. {_remedy()}")
    return said


def vector_instructions() -> str:
    info = Path("/proc/cpuinfo")
    flags = set(info.read_text().split()) if info.exists() else set()
    widest = {"avx512f": "AVX-512", "avx2": "AVX2", "sve": "SVE", "asimd": "NEON", "sse4_2": "SSE4.2"}
    return next((name for flag, name in widest.items() if flag in flags), "unknown vector instructions")


def _plugins() -> list[str]:
    names = {str(package.name).lower().replace("_", "-") for package in importlib.metadata.distributions()}
    return sorted(name for name in names if re.fullmatch(r"jax-(cuda|rocm)\d+-plugin", name))


def _driver_gpus() -> list[str]:
    if not shutil.which("nvidia-smi"):
        return []
    line = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]
    answer = subprocess.run(line, capture_output=True, text=True, timeout=60)
    return [] if answer.returncode else answer.stdout.strip().splitlines()


def _remedy() -> str:
    if os.environ.get("JAX_PLATFORMS") and not _plugins() and os.environ["JAX_PLATFORMS"] != "cpu":
        return 'Unset JAX_PLATFORMS, or install what it names, as with pip install -e ".[cuda]".'
    if not _plugins():
        also = ", and unset JAX_PLATFORMS" * bool(os.environ.get("JAX_PLATFORMS"))
        return f'Install the "cuda" extra: pip install -e ".[cuda]" in the plnerf_jax folder{also}.'
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        return "Unset JAX_PLATFORMS."
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles"):
        return "CUDA_VISIBLE_DEVICES hides it. Unset that, or under Slurm ask for a GPU with --gpus=1."
    return "Unset LD_LIBRARY_PATH, which can shadow JAX's own CUDA, and check that the driver is 525 or newer."
