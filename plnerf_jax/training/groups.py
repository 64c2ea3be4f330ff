"""The groups of `Training`'s settings. A function that is declared to take one can read no other, as mypy checks."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

from jaxtyping import Array


@dataclasses.dataclass(frozen=True)
class Drawing(Protocol):
    """Which pixels a batch has."""

    steps: int
    batch_size: int
    seed: int
    crop_steps: int
    crop_fraction: float
    background_rate: float
    one_view: bool
    error_sampling: float
    planarity_weight: float

    def phase_end(self, steps: int) -> int: ...


@dataclasses.dataclass(frozen=True)
class OfPhotos(Protocol):
    """What is learnt for each photo, and how fast beside the networks."""

    fit_exposure: bool
    refine_poses: bool
    robust_threshold: float | None
    exposure_rate: float
    pose_rate: float
    learning_rate: float


@dataclasses.dataclass(frozen=True)
class Optimising(Protocol):
    """The optimiser and its schedule."""

    steps: int
    batch_size: int
    optimiser: str | Callable[..., Any]
    adam_beta2: float
    adam_epsilon: float
    clip_gradients: float | None
    weight_decay: float

    def rate(self, step: Array) -> Array: ...
