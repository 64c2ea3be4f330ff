"""The `Training` settings, and the schedules that follow from them."""

import dataclasses
from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array

from plnerf_jax.errors import require, require_at_least, require_positive


@dataclasses.dataclass(frozen=True)
class Training:
    steps: int = 500_000
    batch_size: int = 1024  # Rays over all devices.
    seed: int = 0

    learning_rate: float = 5e-4
    decay: float = 0.1  # The last step's learning rate over the first's.
    adam_beta2: float = 0.999
    adam_epsilon: float = 1e-8
    clip_gradients: float | None = None  # The largest absolute value of any one derivative.

    # Each of these opening phases is cut to a tenth of a run that is too short for it.
    warmup_steps: int = 0  # The learning rate rises from a hundredth of its value.
    crop_steps: int = 0  # Rays come from the middle of each photo.
    constant_steps: int = 0  # The constant rule stands in for Renderer.quadrature.
    dense_steps: int = 200  # With Renderer.skip, no cell counts as empty yet.

    crop_fraction: float = 0.5
    background_rate: float = 1.0  # How often a pixel well clear of a cut-out object is drawn, relative to others.
    random_background: bool = False  # A random colour behind a cut-out object, so that no fog passes for background.
    occupancy_every: int = 100

    coarse_weight: float = 1.0
    depth_weight: float = 0.0
    sparsity_weight: float = 0.0
    distortion_weight: float = 0.0
    smoothness_weight: float = 0.0  # Of a grid's roughness, against the squared error summed over all pixels.

    log_every: int = 100
    checkpoint_every: int = 5000
    preview_every: int = 5000  # 0 draws no validation pictures.
    steps_per_dispatch: int = 32  # The most; fewer are sent if they would take over two seconds.
    collapse_patience: int = 1000  # Steps that a network may stay empty before the run stops. 0 never stops.

    losses: tuple[Callable[..., Array], ...] = ()  # Added to the others. Each takes `objective.Inputs`.
    depth_centred: bool = False  # The depth loss draws from centred bins. Without, the left-end rule's lie too deep.
    depth_over_all_rays: bool = False  # The depth loss is a mean over all rays, not over those with a true depth.
    optimiser: Literal["adam", "radam"] = "adam"
    weight_decay: float = 0.0  # Decoupled, as in AdamW.
    decay_from: float = 0.0  # The fraction of the run for which the learning rate stays flat.
    one_view: bool = False  # Each batch comes from a single photo.

    fit_exposure: bool = False  # Learn each photo's exposure and white balance.
    refine_poses: bool = False  # Learn a correction to each training photo's pose.
    exposure_rate: float = 0.01  # The learning rates of these two, at the start.
    pose_rate: float = 6e-4
    points_weight: float = 0.0  # Draws rays' ends to the 3D points that they pass through, if the scene has any.
    lazy_tables: bool = False  # Adam leaves alone the rows of DIVeR's grid that a batch does not touch.
    clearance_weight: float = 0.0  # Against matter just in front of a camera, in an unbounded scene.

    def __post_init__(self) -> None:
        require(
            isinstance(self.losses, list | tuple) and all(map(callable, self.losses)),
            f"Training.losses is {self.losses!r}. Give a list of functions, as in [@mine].",
        )
        object.__setattr__(self, "losses", tuple(self.losses))
        require_at_least(self, 1, "steps", "batch_size", "occupancy_every")
        require_at_least(self, 1, "log_every", "checkpoint_every", "steps_per_dispatch")
        require_at_least(self, 0, "seed", "warmup_steps", "crop_steps", "constant_steps", "dense_steps")
        require_at_least(self, 0, "coarse_weight", "depth_weight", "sparsity_weight", "distortion_weight")
        require_at_least(self, 0, "preview_every", "collapse_patience", "adam_beta2", "smoothness_weight")
        require_positive(self, "learning_rate", "decay", "adam_epsilon", "clip_gradients")
        for name in ("crop_fraction", "background_rate"):
            require(0 < getattr(self, name) <= 1, f"Training.{name} is {getattr(self, name)}. Set it in (0, 1].")
        require_at_least(self, 0, "weight_decay", "decay_from", "points_weight", "clearance_weight")
        require_positive(self, "exposure_rate", "pose_rate")
        for name in ("adam_beta2", "decay_from"):
            require(getattr(self, name) < 1, f"Training.{name} is {getattr(self, name)}. Set it below 1.")
        require(max(self.seed, self.steps) < 2**31, "Training.seed and Training.steps must be below 2**31.")

    def opening(self, steps: int) -> int:
        """The step at which an opening phase of this nominal length ends."""
        return min(steps, self.steps // 10)

    def rate(self, step: Array) -> Array:
        done = jnp.maximum(step / self.steps - self.decay_from, 0) / (1 - self.decay_from)
        rate = self.learning_rate * self.decay**done
        if warmup := self.opening(self.warmup_steps):
            rate *= 0.01 + 0.99 * jnp.sin(jnp.pi / 2 * jnp.minimum(step / warmup, 1))  # Mip-NeRF's ramp.
        return jnp.asarray(rate)
