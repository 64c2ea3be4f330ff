"""The optional methods of a strategy, with their defaults."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

from jaxtyping import Array, Bool, Float

from plnerf_jax.fields.base import Field, Params
from plnerf_jax.geometry.rays import Rays, clip_to_box
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering.context import RenderContext
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.volume.rules import Rule, constant

MARCHES_NO_TABLE = {"Renderer.march": "it reads a table as fast as it could skip it"}


class StrategyHooks:
    """The optional members that every `Strategy` inherits."""

    needs_optical_depth: ClassVar[bool] = False  # True if it renders fields that output optical depth, not density.
    trains: ClassVar[bool] = True  # False if it can only render a trained run.
    coarse_images: ClassVar[bool] = True  # False if the passes before the last have no colour to train.
    colour_by_rule: ClassVar[bool] = True  # False if it takes only density from the rule, and places colour itself.
    defers_shading: ClassVar[bool] = False  # True if it averages features along a ray, and shades their mean.
    straight_rays: ClassVar[bool] = False  # True if it cannot work in contracted space.
    least_block: ClassVar[int] = 1  # The fewest rays that a CPU takes at once.
    training_blocks: ClassVar[int] = 1  # The most blocks of rays that training takes at once on a CPU.
    unused_settings: ClassVar[dict[str, str]] = {}  # The settings that mean nothing to it, each with the reason.

    # The ends and the width of its rays.

    def bounded(self, rays: Rays, space: Space) -> Rays:
        """The part of each ray that is sampled."""
        return rays

    def opaque_far(self, renderer: Renderer, space: Space) -> bool:
        """Whether every ray ends at the far plane."""
        return space.kind != "bounded" if renderer.opaque_far is None else renderer.opaque_far

    def on_cones(self, field: Field) -> bool:
        """Whether its samples have `variances`. Baking then queries the field in the same way."""
        return False

    # Its settings.

    def check(self, renderer: Renderer) -> None:
        """Raises `UserError` for impossible settings."""

    def ignored_settings(self, field: Field, renderer: Renderer) -> dict[str, str]:
        """The settings that draw a warning here, each with the reason. By default, `unused_settings`."""
        return self.unused_settings

    def sized_for(self, resolution: float, rays: float) -> dict[str, Any]:
        """The settings, by their gin names, that `Training.minutes` chooses. The arguments are `Field.sized_for`'s."""
        return {}

    # Its training.

    def loss_terms(self) -> dict[str, Callable[[Any], Array]]:
        """The losses that this strategy adds, by name. Each is a function of `training.Inputs`, as any loss is."""
        return {}

    def warming_up(self, renderer: Renderer) -> Renderer:
        """The settings during `Training.constant_steps`."""
        return dataclasses.replace(renderer, quadrature=constant)

    def differentiable_in_rays(self, renderer: Renderer) -> bool:
        """Whether gradients reach the rays. They do not pass through skipping."""
        return not renderer.skip

    # The cost of its queries.

    def queries_per_ray(self, field: Field, renderer: Renderer) -> int:
        """An estimate of how often a network is queried along a ray, by which blocks of rays are sized."""
        return renderer.num_coarse + renderer.num_fine

    def single_queries(self, renderer: Renderer) -> dict[str, int]:
        """The networks that `render` queries in exactly one call, each with its number of samples on a ray.

        Only their tables can be updated sparsely (`Training.gradient_samples`).
        """
        return {}

    def cheap_queries(self, field: Field, renderer: Renderer) -> bool:
        """Whether most queries are skipped or look up a grid, so that large blocks of rays stay in cache."""
        return renderer.skip or field.is_table()

    def trial_occupancy(self, field: Field) -> Any:
        """What stands for the occupancy grid where only shapes are wanted, if it cannot render without one."""
        return None

    def may_hit(self, context: RenderContext, params: Params) -> Bool[Array, "rays"] | bool:
        """False for the rays that a cheap test finds empty. Images give them the background without rendering them."""
        return True

    # For passes whose `s` is not distance, as when a field gives the optical depth of voxels.

    def masked(self, field: Field) -> bool:
        """Whether the model is defined only in its occupied cells, so that it cannot do without them."""
        return False

    def to_density(self, field: Field, outputs: Array) -> Array:
        """The field's outputs as density, which is per unit of length."""
        return outputs

    def obliquity(self, field: Field, directions: Float[Array, "rays 3"]) -> Float[Array, "rays 1"] | float:
        """The optical depth that a ray gathers for each unit of length and of density."""
        return 1.0

    def rule_of_passes(self, renderer: Renderer) -> Rule:
        """The rule by which depth is read from a finished pass."""
        return renderer.quadrature

    def positions(self, rendered: Pass, x: Float[Array, "rays k"]) -> Float[Array, "rays k"]:
        """Distances on the axis of `rendered.s`, as ray parameters."""
        return x


class WithinBox(StrategyHooks):
    """For a strategy that samples only within the field's box, where all outside that is known to be empty."""

    def bounded(self, rays: Rays, space: Space) -> Rays:
        """The part of each ray that is inside the box, or all of it if the scene goes on outside."""
        return clip_to_box(rays, space.field_box) if space.isolated else rays
