"""The `Training` settings, and the schedules that follow from them."""

import copy
import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, Literal, Self

import jax.numpy as jnp
from jaxtyping import Array

from plnerf_jax.system.errors import require, require_at_least, require_positive


@dataclasses.dataclass(frozen=True)
class Training:
    """The length of a run, its batches, its losses and its optimiser."""

    steps: int = 500_000  # The length of the run. Schedules stretch to it.
    batch_size: int = 1024  # The number of rays in a step, over all devices.
    seed: int = 0  # Decides the initial parameters, the batches and the jitter of samples.
    learning_rate: float = 5e-4  # The learning rate before it decays.
    decay: float = 0.1  # The learning rate decays exponentially, to this share of its value at the last step.
    adam_beta2: float = 0.999  # The decay of Adam's second moment.
    adam_epsilon: float = 1e-8  # Added to the denominator of Adam's update.
    clip_gradients: float | None = None  # Clip each entry of the gradient, or of a sparse table's samples, to this.
    # For this many steps, the learning rate rises from a hundredth of its value. Like the next three opening phases,
    # it is cut to a tenth of a run that is too short for it.
    warmup_steps: int = 0
    crop_steps: int = 0  # For this many steps, rays come only from the middle of each photo.
    constant_steps: int = 0  # For this many steps, the constant rule stands in for `Renderer.quadrature`.
    dense_steps: int = 200  # With `Renderer.skip`, no cell counts as empty for this many steps.
    crop_fraction: float = 0.5  # The share of a photo's width and height that is used during `crop_steps`.
    background_rate: float = 1.0  # How often a transparent pixel away from the object is drawn, relative to others.
    random_background: bool = False  # Put a random colour behind a cut-out object, so that fog cannot pass for it.
    occupancy_every: int = 100  # With `Renderer.skip`, the number of steps between updates of the occupancy grid.
    coarse_weight: float = 1.0  # The weight of the coarse pass's squared error.
    depth_weight: float = 0.0  # The weight of the paper's depth loss. It needs depth maps.
    sparsity_weight: float = 0.0  # The weight of DIVeR's Cauchy penalty on density.
    distortion_weight: float = 0.0  # The weight of Mip-NeRF 360's distortion loss.
    # The weight of the field's regulariser: for `FeatureGrid`, an L2 penalty on its table. It is relative to the
    # squared error summed over all training pixels.
    smoothness_weight: float = 0.0
    log_every: int = 100  # The number of steps between lines of `metrics.jsonl`.
    checkpoint_every: int = 5000  # The number of steps between checkpoints.
    preview_every: int = 5000  # The number of steps between pictures of a validation view. 0 draws none.
    # The most steps in one call of the compiled program. An accelerator takes 5 at most. It changes only the speed.
    steps_per_dispatch: int = 32
    collapse_patience: int = 1000  # Stop if a network renders an empty scene for this many steps. 0 never stops.
    losses: tuple[Callable[..., Array], ...] = ()  # Your own losses, each a function of `training.Inputs`.
    depth_centred: bool = False  # Draw the depth loss's samples from shifted bins, as the constant rule needs.
    depth_over_all_rays: bool = False  # Average the depth loss over all rays, not only those with a true depth.
    # 'adam', 'radam', or a function that returns an optax optimiser, such as @optax.lion.
    optimiser: Literal["adam", "radam"] | Callable[..., Any] = "adam"
    weight_decay: float = 0.0  # Decoupled weight decay, as in AdamW.
    decay_from: float = 0.0  # The fraction of the run for which the learning rate stays flat before it decays.
    one_view: bool = False  # Draw each batch from a single photo.
    fit_exposure: bool = False  # Learn each photo's exposure and white balance.
    refine_poses: bool = False  # Learn a correction to each training photo's pose.
    exposure_rate: float = 0.01  # The initial learning rate of the exposures.
    pose_rate: float = 6e-4  # The initial learning rate of the pose corrections.
    points_weight: float = 0.0  # The weight of a depth loss on the scene's sparse 3D points, which is phased out.
    lazy_tables: bool = False  # Update only those rows of DIVeR's grid that a batch touches, as sparse Adam does.
    clearance_weight: float = 0.0  # The weight of a penalty on floaters near the cameras, in an unbounded scene.
    interlevel_weight: float = 0.01  # The weight of the loss that trains the grids of `@deferred`.
    # Update a `FeatureGrid`'s table from this many samples of each ray, drawn by their gradient, and the proposals'
    # from half as many. A step's cost then does not follow their size. 0 takes a dense gradient and Adam.
    gradient_samples: int = 0
    # The share of rays that are drawn by the recent error of their part of the photo. Weights keep the loss unbiased.
    error_sampling: float = 0.0
    photo_reduction: int = 1  # Train on the photos reduced by this factor. They are still scored at their own size.
    # Choose `steps`, and a `FeatureGrid`'s size, so that the run takes this long on this machine. `config.gin` holds
    # what was chosen in its place.
    minutes: float | None = None
    # The weight of a penalty on depth that bends where the photo is plain. A quarter of the rays are then drawn in rows
    # of four.
    planarity_weight: float = 0.0
    # Discount the parts of a photo whose colour stays further than this from the rendering's, such as a passer-by.
    # Colours run from 0 to 1. None counts all pixels alike.
    robust_threshold: float | None = None
    # Choose a `FeatureGrid`'s sizes and the batch size from the photos and `steps`, except where you gave them.
    # `config.gin` holds what was chosen in its place.
    size_from_photos: bool = False
    # Pairs of a step, and the length of run that schedules follow from that step on. `minutes` adds one each time that
    # it corrects the length. All are stretched so that the last length is `steps`.
    planned_lengths: tuple[tuple[int, int], ...] = ()
    # The form of the planarity loss. 2 measures across the surface, and leaves out rows that cross an outline, so it
    # can take ten times the weight of 1.
    planarity_revision: Literal[1, 2] = 1
    # Shorten the reach of `clearance_weight` for a camera that is nearer to the subject than the others.
    relative_clearance: bool = False
    validate_every: int = 1000  # The number of steps between scores of the validation views, as `val_psnr`. 0 is never.
    init_from: str | None = None  # The folder of another run, whose weights this run starts from.
    # Replace each channel's squared error e² by Charbonnier's sqrt(e² + this²), as Mip-NeRF 360 does.
    charbonnier: float | None = None
    clip_norm: float | None = None  # Scale each network's gradient down to this norm, if it is longer.
    phase_in_distortion: bool = True  # Raise the distortion loss from 0 with the square of the run's progress.
    # Draw rays in squares with this many pixels along a side. Consecutive rays form a square, row by row, and a loss
    # always gets whole ones. The batch is rounded down to whole squares.
    patch_size: int = 1
    # Take this share of the steps, at most a half, through baked density and with four times the rays. It is for the
    # fast model. `minutes` sets it for an object on a CPU, if the run would be short of rays.
    baked_share: float = 0.0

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
        require_at_least(self, 0, "preview_every", "validate_every", "collapse_patience")
        require_at_least(self, 0, "adam_beta2", "smoothness_weight")
        require_positive(self, "learning_rate", "decay", "adam_epsilon", "clip_gradients")
        for name in ("crop_fraction", "background_rate"):
            require(0 < getattr(self, name) <= 1, f"Training.{name} is {getattr(self, name)}. Set it in (0, 1].")
        require_at_least(self, 0, "weight_decay", "decay_from", "points_weight", "clearance_weight")
        require_at_least(self, 0, "interlevel_weight", "gradient_samples", "planarity_weight")
        require_at_least(self, 1, "photo_reduction", "patch_size")
        require(
            (square := self.patch_size**2) <= self.batch_size,
            f"Training.patch_size is {self.patch_size}, so a patch has {square} rays, and Training.batch_size is only "
            f"{self.batch_size}. Raise that to {square} or more, or lower the patch size.",
        )
        require(
            square == 1 or not self.planarity_weight,
            "Training.patch_size draws every ray in a square, and Training.planarity_weight needs some in long rows. "
            "Set Training.planarity_weight = 0.",
        )
        require(0 <= self.baked_share <= 0.5, f"Training.baked_share is {self.baked_share}. Set it from 0 to 0.5.")
        require(self.init_from != "", "Training.init_from is empty. Name a run's folder, or set it to None.")
        require(self.planarity_revision in (1, 2), "Set Training.planarity_revision to 1 or 2.")
        require(0 <= self.error_sampling < 1, f"Training.error_sampling is {self.error_sampling}. Set it in [0, 1).")
        require(
            callable(self.optimiser) or self.optimiser in ("adam", "radam"),
            "Training.optimiser must be 'adam', 'radam', or a function that returns an optax optimiser, such as "
            "optax.lion itself. A config.gin cannot hold one that is already made.",
        )
        require_positive(self, "exposure_rate", "pose_rate", "minutes", "robust_threshold", "charbonnier", "clip_norm")
        require(
            not (self.clip_norm and (self.gradient_samples or self.lazy_tables)),
            "Training.clip_norm needs the whole gradient, which Training.gradient_samples and Training.lazy_tables "
            "never form. Set them to 0 and False, or use Training.clip_gradients.",
        )
        for name in ("adam_beta2", "decay_from"):
            require(getattr(self, name) < 1, f"Training.{name} is {getattr(self, name)}. Set it below 1.")
        require(max(self.seed, self.steps) < 2**31, "Training.seed and Training.steps must be below 2**31.")
        if lengths := self.planned_lengths:
            pairs = itertools.pairwise([*lengths, (lengths[-1][1], 0)])
            require(
                lengths[0][0] == 0 and all(start < end <= length for (start, length), (end, _) in pairs),
                f"Training.planned_lengths is {lengths}. Give rising steps from 0, each with a length that reaches "
                "the next step, or () for none.",
            )

    def plans(self) -> list[tuple[int, int]]:
        """`planned_lengths`, stretched to `steps`."""
        lengths = self.planned_lengths or ((0, self.steps),)
        last = lengths[-1][1]
        return [(start * self.steps // last, max(1, length * self.steps // last)) for start, length in lengths]

    def planned_at(self, step: int) -> Self:
        """The settings that this step is taken under: `steps` is the length that was planned then."""
        length = [length for start, length in self.plans() if start <= step][-1]
        # These two phases only guard an untrained field.
        opening: dict[str, Any] = {"crop_steps": 0, "constant_steps": 0} if self.init_from else {}
        return dataclasses.replace(self, steps=length, planned_lengths=(), **opening)

    def replanned(self, step: int, length: int) -> Self:
        """With another length from this step on, and the same schedules before it."""
        earlier = [plan for plan in self.plans() if plan[0] < step]
        return dataclasses.replace(self, steps=length, planned_lengths=(*earlier, (step, length)))

    def phase_end(self, steps: int) -> int:
        """The step at which an opening phase of this nominal length ends."""
        least: Any = jnp.minimum if isinstance(self.steps, Array) else min
        return least(steps, self.steps // 10)

    def annealing(self, progress: Array) -> Array:
        """The progress that the model's own schedules follow. A warm start's model has annealed already."""
        return jnp.ones_like(progress) if self.init_from else progress

    def rate(self, step: Array) -> Array:
        """The learning rate at this step."""
        done = jnp.maximum(step / self.steps - self.decay_from, 0) / (1 - self.decay_from)
        rate = self.learning_rate * self.decay**done
        if is_on(self.warmup_steps):
            warmup = self.phase_end(self.warmup_steps)
            risen = jnp.where(step < warmup, step / jnp.maximum(warmup, 1), 1)
            rate *= 0.01 + 0.99 * jnp.sin(jnp.pi / 2 * risen)  # Mip-NeRF's ramp.
        return jnp.asarray(rate)


def with_numbers(fixed: Training, numbers: dict[str, Any]) -> Training:
    """The settings with some values replaced by a compiled program's arguments, which were checked as numbers."""
    training = copy.copy(fixed)
    vars(training).update(numbers)
    return training


def is_on(setting: Array | float, off: float = 0) -> bool:
    """Whether a setting differs from the value that turns it off. Only then does `traced` make it an array."""
    return isinstance(setting, Array) or setting != off
