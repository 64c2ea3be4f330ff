"""A field, a renderer and a space together: everything about a model but its parameters."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from plnerf_jax.devices import on_cpu
from plnerf_jax.fields.base import ConeField, Field, Params, Places, PointField, SplitField, VoxelField
from plnerf_jax.fields.lattice import Lattice
from plnerf_jax.rendering import cones, points, voxels
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.rendering.passes import Job, Pass
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.scenes.space import Rays, Space, clip_to_box
from plnerf_jax.volume.rules import interval_means

_SAMPLING: dict[type[Field], Callable[[Job, Params, Params], list[Pass]]] = {
    PointField: points.coarse_to_fine,
    SplitField: points.opacity_then_colour,
    ConeField: cones.coarse_to_fine,
    VoxelField: voxels.through_voxels,
}
_EXPLORING = 1 / 8  # The share of training rays that are not tightened, so that matter can appear anywhere.


@dataclasses.dataclass(frozen=True)
class Model:
    """Hashable, so it can be a static argument of `jit`. Its methods are pure."""

    field: Field
    renderer: Renderer = Renderer()
    space: Space = Space()

    def __post_init__(self) -> None:
        object.__setattr__(self, "field", self.field.clone(box=self.space.field_box))

    def at_stage(self, stage: int) -> Self:
        return dataclasses.replace(self, field=self.field.clone(stage=stage))

    def with_renderer(self, **changes: Any) -> Self:
        return dataclasses.replace(self, renderer=dataclasses.replace(self.renderer, **changes))

    @property
    def num_passes(self) -> int:
        return 2 if isinstance(self.field, PointField | ConeField) and self.renderer.num_fine else 1

    @property
    def networks(self) -> tuple[str, ...]:
        """The keys of the parameters. The last is the network that makes the final image."""
        return ("coarse", "fine") if self.num_passes == 2 and not self.renderer.shared_network else ("fine",)

    @property
    def counts_voxels(self) -> bool:
        return isinstance(self.field, VoxelField)

    @property
    def opaque_far(self) -> bool:
        wanted = self.space.kind != "bounded" if self.renderer.opaque_far is None else self.renderer.opaque_far
        return wanted and not self.counts_voxels

    @property
    def masked(self) -> bool:
        """Whether the model is defined only in its occupied cells, so that it cannot do without them."""
        return self.counts_voxels and self.field.stage > 0

    @property
    def queries_per_ray(self) -> int:
        """How often the field is asked along a ray, without skipping. For voxels, the most it can be."""
        coarse, fine = self.renderer.num_coarse, self.renderer.num_fine
        if self.counts_voxels:
            return sum(self.occupancy_lattice.cells) - 2
        return coarse + fine + (coarse if isinstance(self.field, PointField) and fine else 0)

    @property
    def block_size(self) -> int:
        """Rays to take at once: few enough to stay in a CPU's cache, or enough to fill an accelerator."""
        if self.renderer.block_size:
            return self.renderer.block_size
        sparse = self.renderer.skip or isinstance(self.field, VoxelField | SplitField)
        samples = (32768 if sparse else 2048) if on_cpu() else 2**20 if sparse else 2**19
        return 2 ** max(0, math.floor(math.log2(samples / self.queries_per_ray)))

    @property
    def training_block_size(self) -> int:
        """A generated grid is made once for each block, so voxel fields train on large ones."""
        return self.renderer.block_size or self.block_size * (8 if self.counts_voxels else 1)

    @property
    def occupancy_lattice(self) -> Lattice:
        return self.field.lattice() or Lattice.over(self.space.field_box, self.renderer.occupancy_resolution)

    def init(self, key: Array) -> Params:
        place = Places(jnp.zeros((1, 3)))
        return {
            name: self.field.init(jax.random.fold_in(key, i), place, jnp.ones((1, 3)))["params"]
            for i, name in enumerate(self.networks)
        }

    def render(
        self, params: Params, rays: Rays, keys: Array | None = None, occupancy: Occupancy | None = None
    ) -> list[Pass]:
        """Each pass over one ray or a batch of any shape. The last is the image.

        With `keys`, one for each ray, samples are jittered as in training.
        """
        batch = jnp.shape(rays.near)
        rays = jax.tree.map(lambda x: jnp.reshape(x, (-1, *jnp.shape(x)[len(batch) :])), rays)
        keys = None if keys is None else keys.reshape(-1)
        if isinstance(self.field, SplitField) and self.space.isolated:
            rays = clip_to_box(rays, self.space.field_box)
        job = Job(self.field, self.renderer, self.space, rays, keys, occupancy, rays.far, self.opaque_far)
        if occupancy is not None and self.renderer.skip:
            job = self._bounded(job, *occupancy.visible_range(rays, self.space))
        sample = next(function for kind, function in _SAMPLING.items() if isinstance(self.field, kind))
        passes = sample(job, params[self.networks[0]], params["fine"])
        return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), passes)

    def distance(self, final: Pass, rays: Rays) -> Float[Array, "..."]:
        """The distance, in the input's units, to where rays end on average. What passes through ends at far."""
        s = (final.weights * interval_means(final.positions, self.renderer.quadrature)).sum(axis=-1)
        s = jnp.clip(s + (1 - final.opacity) * rays.far, rays.near, rays.far)
        return self.space.distances(rays, s[..., None])[..., 0]

    def query(
        self,
        params: Params,
        points: Float[Array, "n 3"],
        views: Float[Array, "n 3"],
        occupancy: Occupancy | None = None,
    ) -> tuple[Float[Array, "n"], Float[Array, "n 3"]]:
        """The final network's opacity and colour at points of the field's frame."""
        places = Places(points)
        field, baked = self.field.baked(params["fine"], places, None)
        tau, rgb = field.ask("__call__", baked, places, views)
        if self.counts_voxels:
            tau = tau / self.occupancy_lattice.spacing
        if occupancy is not None:
            tau = jnp.where(occupancy.occupied(points, self.space.field_box, self.space.isolated), tau, 0.0)
        return tau, rgb

    def survey(self, params: Params, within: Occupancy | None = None) -> Occupancy:
        """The occupancy of the final network. Cells that `within` has as empty stay empty."""
        lattice = self.occupancy_lattice
        count = math.prod(lattice.vertices)
        size = min(count, 4096 if on_cpu() else 2**18)

        def opacity(start: Array) -> Array:
            points = lattice.vertex_points(jnp.minimum(start + jnp.arange(size), count - 1))
            return self.query(params, points, jnp.ones_like(points), within)[0]

        tau = jax.lax.map(opacity, jnp.arange(0, count, size)).ravel()[:count].reshape(lattice.vertices)
        threshold = -math.log1p(-self.renderer.empty_below) / lattice.spacing
        found = Occupancy.of(tau, threshold, margin=1)
        if within is None:
            return found
        centres = (
            lattice.vertex_points(jnp.arange(count)).reshape(*lattice.vertices, 3)[1:, 1:, 1:] - lattice.cell_size / 2
        )
        allowed = within.at(centres, lattice.box, empty_outside=True)
        return Occupancy(jnp.where(allowed < 0, allowed, found.floor))

    def _bounded(self, job: Job, near: Array, far: Array) -> Job:
        rays = job.rays
        if not self.renderer.tighten:
            return dataclasses.replace(job, hidden_from=far)
        loose = far <= near
        if job.keys is not None:
            loose |= job.uniform(9, 1)[:, 0] < _EXPLORING
        if self.opaque_far:  # What stands at the far end is seen unless matter hides it.
            far = rays.far
        near, far = jnp.where(loose, rays.near, near), jnp.where(loose, rays.far, far)
        return dataclasses.replace(job, rays=rays._replace(near=near, far=far), hidden_from=far)
