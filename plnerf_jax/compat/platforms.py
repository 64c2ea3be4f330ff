"""The released questions about the platform, which `system.tuning.platform` now answers."""

from typing import NamedTuple

from plnerf_jax.system import tuning


class Accelerator(NamedTuple):
    kind: str
    memory: int


def accelerator() -> Accelerator | None:
    here = tuning.platform()
    return Accelerator(here.card, int(here.memory)) if here.card else None


def on_cpu() -> bool:
    return accelerator() is None
