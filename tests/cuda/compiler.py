"""XLA's CUDA compiler, for a card that is described to it and is not there. Nothing is run or autotuned."""

import contextlib
import functools
import os
from unittest import mock

import jax
from jax.experimental import topologies

from plnerf_jax.system.cards import CARDS

# Compute capability, multiprocessors, and for each of those its float32 units, threads and KiB of shared memory. Then
# the KiB that one block may have of that, the MiB of L2 cache, and the clock in GHz.
_CHIPS = {
    "T4": ("major: 7 minor: 5", 40, 64, 1024, 64, 64, 4, 1.59),
    "A100": ("major: 8", 108, 64, 2048, 164, 163, 40, 1.41),
    "H100": ("major: 9 feature_extension: ACCELERATED_FEATURES", 132, 128, 2048, 228, 227, 50, 1.98),
}


def _description(name):
    """XLA's `GpuTargetConfigProto`, as text."""
    capability, cores, units, threads, shared, shared_by_block, cache, clock = _CHIPS[name]
    device = {
        "cuda_compute_capability": f"{{ {capability} }}",
        "device_memory_size": CARDS[name].memory,
        "memory_bandwidth": int(CARDS[name].bandwidth),
        "l2_cache_size": cache << 20,
        "clock_rate_ghz": clock,
        "core_count": cores,
        "fpus_per_core": units,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": threads,
        "shared_memory_per_core": shared << 10,
        "shared_memory_per_block": 48 << 10,
        "shared_memory_per_block_optin": shared_by_block << 10,
        "registers_per_core_limit": 2**16,
        "registers_per_block_limit": 2**16,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
    }
    fields = " ".join(f"{key}: {value}" for key, value in device.items())
    return f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "{name}"'


@functools.cache
def _devices(name, count):
    return topologies.get_topology_desc(
        platform="cuda", target_config=_description(name), topology=f"1x1x{count}"
    ).devices


@contextlib.contextmanager
def compiling_for(name):
    """Within, a new `pmap` is over as many of this card as there are CPU devices. That is the only patch."""
    over_cards = functools.partial(jax.pmap, devices=_devices(name, jax.device_count()))
    with mock.patch.dict(os.environ, PLNERF_CARD=name), mock.patch.object(jax, "pmap", over_cards):
        yield
