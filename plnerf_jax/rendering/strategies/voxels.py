"""Sampling once in each voxel that a ray crosses, as in DIVeR."""

import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from plnerf_jax.fields.base import Field, Params, Samples
from plnerf_jax.geometry.lattice import Lattice
from plnerf_jax.geometry.rays import Rays, clip_to_box
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering.context import RenderContext
from plnerf_jax.rendering.nodes import Nodes, Pass
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies.base import Strategy
from plnerf_jax.system.errors import UserError
from plnerf_jax.volume.lastaxis import merge
from plnerf_jax.volume.rules import interval_means

SLIVER = 1e-4  # A segment shorter than this many cells is a rounding error at an edge or corner.


def crossings(rays: Rays, lattice: Lattice) -> Float[Array, "rays edges"]:
    """Where each ray enters the lattice, crosses each of its planes, and leaves, in order.

    Planes that it does not cross within the lattice repeat the entry or the exit.
    """
    rays = clip_to_box(rays, lattice.box)
    near, far = rays.near[:, None], rays.far[:, None]

    def along(axis: int) -> Array:
        origin, direction = rays.origins[:, axis, None], rays.directions[:, axis, None]
        count = lattice.cells[axis]
        index = jnp.where(direction < 0, jnp.arange(count - 1, 0, -1), jnp.arange(1, count))
        planes = lattice.box[0][axis] + index * float(lattice.cell_size[axis])
        parallel = jnp.abs(direction) < 1e-12
        return jnp.clip(jnp.where(parallel, far, (planes - origin) / jnp.where(parallel, 1.0, direction)), near, far)

    return jnp.concatenate([near, functools.reduce(merge, map(along, range(3))), far], axis=-1)


@dataclasses.dataclass(frozen=True)
class Voxels(Strategy):
    """One sample in each voxel that a ray crosses, as in DIVeR.

    The field gives optical depths, so the rule is applied along an axis on which every segment has width 1.
    Dividing by the true lengths would give a sliver at a voxel's corner a huge density, which the linear rule
    would spread over its neighbours. From the field's second stage on, voxels that the first left empty are no
    part of the model.
    """

    name: ClassVar[str] = "voxels"
    needs_optical_depth: ClassVar[bool] = True
    straight_rays: ClassVar[bool] = True
    training_blocks: ClassVar[int] = 8  # A generated grid is made once for each block.
    unused_settings: ClassVar[dict[str, str]] = {
        f"Renderer.{name}": "it integrates every voxel that a ray crosses, and draws no samples"
        for name in (
            *("num_coarse", "num_fine", "sampler", "shared_network", "tighten"),
            *("centre_bins", "resample_blur", "resample_padding"),
        )
    } | {
        "Renderer.opaque_far": "it ends at the edge of its grid",
        "Training.coarse_weight": "it has one network, and no coarse image",
    }

    def ignored_settings(self, field: Field, renderer: Renderer) -> dict[str, str]:
        return self.unused_settings | {"Renderer.jitter_tests": "it draws no samples"}

    def queries_per_ray(self, field: Field, renderer: Renderer) -> int:
        return sum(_lattice(field).cells) - 2

    def opaque_far(self, renderer: Renderer, space: Space) -> bool:
        return False

    def differentiable_in_rays(self, renderer: Renderer) -> bool:
        return False

    def masked(self, field: Field) -> bool:
        return field.stage > 0

    def to_density(self, field: Field, outputs: Array) -> Array:
        return outputs / _lattice(field).spacing

    def obliquity(self, field: Field, directions: Float[Array, "rays 3"]) -> Float[Array, "rays 1"]:
        """A voxel gives its whole optical depth however little of it is crossed, and an oblique ray crosses more."""
        return jnp.abs(directions).sum(axis=-1, keepdims=True)

    def positions(self, rendered: Pass, x: Float[Array, "rays k"]) -> Float[Array, "rays k"]:
        return jax.vmap(jnp.interp)(x, rendered.s, rendered.positions)

    def render(self, context: RenderContext, params: Params) -> list[Pass]:
        rays, rule, lattice = context.rays, context.renderer.quadrature, _lattice(context.field)
        edges = crossings(rays, lattice)
        lengths = jnp.diff(edges)
        samples = Samples(
            context.space.points(rays, edges[:, :-1] + lengths / 2),
            spans=lengths[..., None] * rays.directions[:, None],
        )
        mask = lengths > SLIVER * lattice.spacing
        if (occupied := context.sample_mask(samples, edges[:, :-1])) is not None:
            mask &= occupied

        def nodes(edges: Array) -> Nodes:
            return Nodes.around(
                interval_means(edges, rule), edges[:, 0], edges[:, -1], clear_ends=False, opaque_far=False
            )

        counted = jnp.broadcast_to(jnp.arange(edges.shape[1], dtype=edges.dtype), edges.shape)
        return [
            context.shade(
                params["fine"], samples, mask, dataclasses.replace(nodes(counted), positions=nodes(edges).s), stream=0
            )
        ]


def _lattice(field: Field) -> Lattice:
    lattice = field.lattice()
    if lattice is None:
        raise UserError(
            f"{type(field).__name__} gives the optical depth of voxels, but has none. Define its lattice()."
        )
    return lattice
