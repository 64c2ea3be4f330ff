"""Marching at a fixed step through the occupied cells, as Instant-NGP and nerfacc do."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from plnerf_jax.fields.base import Field, Params, Samples
from plnerf_jax.geometry.rays import Rays
from plnerf_jax.rendering.context import RenderContext
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies.base import Strategy
from plnerf_jax.rendering.strategies.hooks import WithinBox
from plnerf_jax.system.errors import require
from plnerf_jax.system.tuning import fusion_barrier
from plnerf_jax.volume.sampling import choose_by_mass


@dataclasses.dataclass(frozen=True)
class FixedStep(WithinBox, Strategy):
    """One pass of one network, at even steps through the visible cells of the occupancy grid.

    The grid takes the place of a coarse pass. A ray that would need more than `Renderer.num_coarse` samples takes
    longer steps, so without `Renderer.skip` it has that many from near to far.
    """

    steps_per_cell: float = 2.0  # The number of steps across one cell of the occupancy grid.

    name: ClassVar[str] = "fixed_step"

    def check(self, renderer: Renderer) -> None:
        require(self.steps_per_cell > 0, f"fixed_step.steps_per_cell is {self.steps_per_cell}. Set it above 0.")

    def ignored_settings(self, field: Field, renderer: Renderer) -> dict[str, str]:
        names = "num_fine", "sampler", "shared_network", "centre_bins", "resample_blur", "resample_padding"
        ignored = dict.fromkeys((*(f"Renderer.{name}" for name in names), "Training.coarse_weight"), "it has one pass")
        return ignored | ({} if renderer.skip else {"fixed_step.steps_per_cell": "without skipping there are no cells"})

    def queries_per_ray(self, field: Field, renderer: Renderer) -> int:
        return renderer.num_coarse

    def render(self, context: RenderContext, params: Params) -> list[Pass]:
        rays, count = jax.lax.stop_gradient(context.rays), context.renderer.num_coarse
        start, width, kept = _stretches(context, rays)
        length = width * kept.sum(axis=1, keepdims=True)
        cell = 0.0 if context.occupancy is None else context.renderer.skipping.lattice(context.field).spacing
        step = jnp.maximum(cell / self.steps_per_cell, length / count)

        # The kept stretches are laid end to end, and sampled evenly. Samples that are left over gather at the end.
        covered = (jnp.arange(count) + context.uniform(0, 1)) * step
        s = _within(start, width, kept, jnp.minimum(covered / jnp.maximum(length, 1e-9), 1))

        samples = Samples(context.space.points(context.rays, s))
        if (mask := context.sample_mask(samples, s)) is not None:
            # A sample beside a gap stays empty, or the rule would carry its density across.
            close = jnp.diff(s, prepend=rays.near[:, None], append=rays.far[:, None]) < 1.5 * step
            marched = mask & close[:, :-1] & close[:, 1:] & (covered < length)
            mask = marched.at[:, -1].set(True) if context.opaque_far else marched
        return [context.shade(params["fine"], samples, mask, context.nodes(s), stream=0)]


def _stretches(context: RenderContext, rays: Rays) -> tuple[Array, Array, Float[Array, "rays n"]]:
    """Each ray in equal stretches: where they start, their width, and 1 for those to sample or else 0."""
    if context.occupancy is None:
        return rays.near[:, None], (rays.far - rays.near)[:, None], jnp.ones((len(rays.near), 1))
    start, width, visible = context.occupancy.visible_stretches(rays, context.space, context.renderer.occupancy_margin)
    return start[:, None], width[:, None], _with_neighbours(visible, context.opaque_far)


@fusion_barrier
def _with_neighbours(visible: Bool[Array, "rays n"], opaque_far: bool) -> Float[Array, "rays n"]:
    """1 for the visible stretches and those beside them, so that an empty sample lies on each side."""
    padded = jnp.pad(visible, ((0, 0), (1, 1)))
    kept = padded[:, :-2] | visible | padded[:, 2:]
    return (kept.at[:, -1].set(True) if opaque_far else kept).astype(jnp.float32)


@fusion_barrier
def _within(start: Array, width: Array, kept: Float[Array, "rays n"], u: Float[Array, "rays k"]) -> Array:
    """The ray parameters at these shares `u` of the kept stretches."""
    index, fraction, _ = choose_by_mass(kept, u)
    return start + width * (index + fraction)
