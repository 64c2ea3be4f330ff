"""The versions and devices that a machine has."""

import importlib.metadata
import os
import platform
from pathlib import Path

import jax

import plnerf_jax
from plnerf_jax.system import devices, plugins
from plnerf_jax.system.errors import UserError, require

_PACKAGES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "gin-config")
_SETTINGS = ("JAX_", "XLA_", "CUDA_VISIBLE_DEVICES", "SLURM_STEP_NUM_TASKS", "TPU_SKIP_MDS_QUERY")


def versions() -> str:
    packages = {name: importlib.metadata.version(name) for name in _PACKAGES} | plugins.installed()
    found = ", ".join(f"{name} {version}" for name, version in packages.items())
    system = f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"
    settings = "".join(f"\n{name}={value}" for name, value in sorted(os.environ.items()) if name.startswith(_SETTINGS))
    fault = plugins.installation_fault()
    require(not fault, f"{found}. {fault}")
    return f"plnerf_jax {plnerf_jax.__version__}, {system}\n{found}{settings}"


def accelerators() -> str:
    """JAX's devices. A GPU that the driver lists and JAX does not is a fault."""
    try:
        found = jax.local_devices()
    except (RuntimeError, AssertionError) as error:
        raise UserError(f"JAX does not start ({str(error)[:200]}). {plugins.remedy()}") from error
    said = f"{len(found)} × {found[0].device_kind}, on {len(devices.usable_cores())} cores with {vector_instructions()}"
    unused = plugins.unused_gpu()
    require(not unused, f"{said}, but {unused}")
    return said


def vector_instructions() -> str:
    info = Path("/proc/cpuinfo")
    flags = set(info.read_text().split()) if info.exists() else set()
    widest = {"avx512f": "AVX-512", "avx2": "AVX2", "sve": "SVE", "asimd": "NEON", "sse4_2": "SSE4.2"}
    return next((name for flag, name in widest.items() if flag in flags), "unknown vector instructions")
