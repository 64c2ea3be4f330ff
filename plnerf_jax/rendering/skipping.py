"""Skipping empty and occluded space. The renderer and the trainer leave every decision about it to `Skipping`."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from plnerf_jax.fields.base import Field, Params, Shading
from plnerf_jax.geometry.lattice import Lattice
from plnerf_jax.geometry.rays import Rays
from plnerf_jax.geometry.space import Space
from plnerf_jax.kernels.sparse import sparse_map
from plnerf_jax.rendering import queries
from plnerf_jax.rendering.early_stopping import march
from plnerf_jax.rendering.nodes import Nodes
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.rendering.queries import Queries
from plnerf_jax.system.tuning import platform
from plnerf_jax.volume.compositing import weights
from plnerf_jax.volume.rules import Rule

_FAINT = 1e-4  # In a rendered image, a sample with less weight than this is not queried for its colour.
_EXPLORING = 1 / 8  # The share of training rays that are not tightened, so that density can appear anywhere.

Mask = Bool[Array, "rays n"]


@dataclasses.dataclass(frozen=True)
class Skipping:
    """How a model saves queries. `Renderer.skipping` makes it from the settings named in the comments."""

    enabled: bool  # Renderer.skip
    stop_early: bool  # Renderer.march
    tighten: bool
    empty_below: float
    resolution: int  # Renderer.occupancy_resolution
    rule: Rule  # Renderer.quadrature, by which transmittance is computed.
    margin: int  # Renderer.occupancy_margin

    @property
    def block_factor(self) -> int:
        """Multiplies the rays in a CPU's block, so that each round of early stopping has enough samples left."""
        return 8 if self.stop_early else 1

    def lattice(self, field: Field) -> Lattice:
        """The cells of the occupancy grid: the field's own, if it has any."""
        return field.lattice() or Lattice.over(field.box, self.resolution)

    def next_update(self, step: int, first: int, every: int) -> int:
        """The first step, from `step` on, before which training updates the occupancy grid. -1 if it never does."""
        return math.ceil(max(step, first, 1) / every) * every if self.enabled else -1

    def measure(self, density: Callable[[Array], Array], lattice: Lattice, axis: str | None) -> Occupancy:
        """The occupancy grid of a function from points to density. Under `pmap`, the devices of `axis` share it."""
        count = math.prod(lattice.vertices)
        size = min(count, platform().vertices_at_once)

        def chunk(start: Array) -> Array:
            return density(lattice.vertex_points(jnp.minimum(start + jnp.arange(size), count - 1)))

        if axis is None:
            tau = jax.lax.map(chunk, jnp.arange(0, count, size))
        else:
            starts = jnp.arange(0, count, size * jax.lax.psum(1, axis)) + size * jax.lax.axis_index(axis)
            tau = jax.lax.all_gather(jax.lax.map(chunk, starts), axis, axis=1)
        threshold = -math.log1p(-self.empty_below) / lattice.spacing
        return Occupancy.of(tau.ravel()[:count].reshape(lattice.vertices), threshold, self.margin)

    def limit(
        self, grid: Occupancy, rays: Rays, space: Space, opaque_far: bool, chance: Float[Array, "rays"]
    ) -> tuple[Rays, Float[Array, "rays"]]:
        """The rays to sample, and the parameter from which each is occluded. `chance` is uniform in [0, 1]."""
        if not self.enabled or (self.stop_early and not self.tighten):  # Then the samples show what is occluded.
            return rays, rays.far
        near, far = grid.visible_range(rays, space, self.margin)
        if not self.tighten:
            return rays, far
        whole = (far <= near) | (chance < _EXPLORING)
        far = rays.far if opaque_far else far  # An opaque far end is part of the scene.
        near, far = jax.lax.stop_gradient((jnp.where(whole, rays.near, near), jnp.where(whole, rays.far, far)))
        return rays._replace(near=near, far=far), far

    def query(
        self, field: Field, params: Params, at: Queries, mask: Mask, nodes: Nodes, end: Array | None, training: bool
    ) -> tuple[Float[Array, "rays n"], Shading]:
        """Density and shading where `mask` is true. `end` is where each ray is expected to end, if that is known."""
        both, at = functools.partial(queries.density_and_shading, field), at.in_rows()
        if self.stop_early:
            (tau, shading), mask = march(both, params, at, mask, nodes, self.rule, end)
        elif self.enabled and field.defers_colour() and not training:
            tau, features = sparse_map(functools.partial(queries.density_and_features, field), params, at, mask)
            mask &= nodes.most_weight(weights(nodes.s, nodes.densities(tau), self.rule)) > _FAINT
            shading = sparse_map(lambda p, x: field.shaded(p, *x), params, (features, at.views), mask)
        else:  # In training, gradients must pass through the features, and faint samples must be able to grow.
            tau, shading = sparse_map(both, params, at, mask)
        return tau, jax.tree.map(lambda x: _borrow_colour(jnp.atleast_3d(x), mask).reshape(x.shape), shading)

    def query_density(
        self, field: Field, params: Params, at: Queries, mask: Mask, nodes: Nodes, end: Array | None
    ) -> Float[Array, "rays n"]:
        """The same for density alone. A table is read as fast as the occupancy grid, so it is read everywhere."""
        density = functools.partial(queries.density, field)
        if field.is_table():
            return density(params, at) if self.tighten else jnp.where(mask, density(params, at), 0.0)
        if not self.stop_early:
            return sparse_map(density, params, at.in_rows(), mask)
        return march(lambda *inputs: (density(*inputs), None), params, at.in_rows(), mask, nodes, self.rule, end)[0][0]

    def query_shading(self, field: Field, params: Params, at: Queries, mask: Mask) -> Shading:
        """The same for shading alone."""
        shading = functools.partial(queries.shading, field)
        return shading(params, at) if field.is_table() else sparse_map(shading, params, at.in_rows(), mask)


def _borrow_colour(rgb: Float[Array, "rays n c"], mask: Mask) -> Float[Array, "rays n c"]:
    """Gives a skipped sample its evaluated neighbours' colour, since a rule may average it into their intervals."""
    colours = jnp.pad(rgb, ((0, 0), (1, 1), (0, 0)))
    evaluated = jnp.pad(mask.astype(rgb.dtype), ((0, 0), (1, 1)))[..., None]
    borrowed = (colours[:, :-2] + colours[:, 2:]) / jnp.maximum(evaluated[:, :-2] + evaluated[:, 2:], 1)
    return jnp.where(mask[..., None], rgb, borrowed)
