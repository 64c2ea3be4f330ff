"""A field, a renderer and a space together: everything about a model but its parameters."""

import dataclasses
import functools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from plnerf_jax.devices import on_cpu
from plnerf_jax.errors import require
from plnerf_jax.fields.base import Field, Params, Places
from plnerf_jax.geometry.lattice import Lattice
from plnerf_jax.geometry.rays import Rays
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering import strategies
from plnerf_jax.rendering.job import Job
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.volume.compositing import seen

_TRIAL_RAYS = 37  # Unlike any other axis, so that a wrong shape cannot pass for the right one.
_EXPLORING = 1 / 8  # The share of training rays that are not tightened, so that matter can appear anywhere.


@dataclasses.dataclass(frozen=True)
class Model:
    """Hashable, so it can be a static argument of `jit`. Its methods are pure."""

    field: Field
    renderer: Renderer = Renderer()
    space: Space = Space()

    def __post_init__(self) -> None:
        object.__setattr__(self, "field", self.field.clone(box=self.space.field_box))
        strategies.chosen(self.field, self.renderer)

    def at_stage(self, stage: int) -> Self:
        return dataclasses.replace(self, field=self.field.clone(stage=stage))

    def with_renderer(self, **changes: Any) -> Self:
        return dataclasses.replace(self, renderer=dataclasses.replace(self.renderer, **changes))

    @property
    def strategy(self) -> strategies.Strategy:
        return strategies.chosen(self.field, self.renderer)

    @property
    def modules(self) -> dict[str, Field]:
        """The module behind each key of the parameters. The last is the one that makes the final image."""
        return self.strategy.networks(self.field, self.renderer)

    @property
    def networks(self) -> tuple[str, ...]:
        return tuple(self.modules)

    @property
    def num_passes(self) -> int:
        return len(self.trial()[2])

    @property
    def counts_voxels(self) -> bool:
        return self.strategy.takes == "optical depth"

    @property
    def opaque_far(self) -> bool:
        return self.strategy.opaque_far(self.renderer, self.space)

    @property
    def masked(self) -> bool:
        """Whether the model is defined only in its occupied cells, so that it cannot do without them."""
        return self.strategy.masked(self.field)

    @property
    def queries_per_ray(self) -> int:
        """How often the field is asked along a ray, without skipping. For voxels, the most it can be."""
        return self.strategy.queries_per_ray(self.field, self.renderer)

    @property
    def block_size(self) -> int:
        """Rays to take at once: few enough to stay in a CPU's cache, or enough to fill an accelerator."""
        if self.renderer.block_size:
            return self.renderer.block_size
        light = self.strategy.light_queries(self.field, self.renderer)
        samples = (32768 if light else 2048) if on_cpu() else 2**20 if light else 2**19
        if self.renderer.skip and self.renderer.march:  # So that each wave fills its chunks.
            samples *= 8 if on_cpu() else 2
        return 2 ** max(0, math.floor(math.log2(samples / self.queries_per_ray)))

    @property
    def training_block_size(self) -> int:
        return self.renderer.block_size or self.block_size * self.strategy.training_blocks

    @property
    def occupancy_lattice(self) -> Lattice:
        return self.field.lattice() or Lattice.over(self.space.field_box, self.renderer.occupancy_resolution)

    def init(self, key: Array) -> Params:
        place = Places(jnp.zeros((1, 3)))
        with self.renderer.ambient.in_force():
            return {
                name: module.init(jax.random.fold_in(key, i), place, jnp.ones((1, 3)))["params"]
                for i, (name, module) in enumerate(self.modules.items())
            }

    def trial(self) -> tuple[Params, Rays, list[Pass]]:
        """The shapes of the parameters, of a few rays and of their passes, found without computing anything."""
        return _trial(self)

    def render(
        self,
        params: Params,
        rays: Rays,
        keys: Array | None = None,
        occupancy: Occupancy | None = None,
        progress: Array | None = None,
    ) -> list[Pass]:
        """Each pass over one ray or a batch of any shape. The last is the image.

        With `keys`, one for each ray, samples are jittered as in training. `progress`, the share of the run that
        is done, is for the parts that anneal.
        """
        batch = jnp.shape(rays.near)
        rays = jax.tree.map(lambda x: jnp.reshape(x, (-1, *jnp.shape(x)[len(batch) :])), rays)
        keys = None if keys is None else keys.reshape(-1)
        rays = _with_range(rays, self.strategy.bounded(rays, self.space))
        if "coarse" not in self.networks:  # A run's own, which is now rendered with a shared network.
            params = {name: part for name, part in params.items() if name != "coarse"}
        job = Job(self.field, self.renderer, self.space, rays, keys, occupancy, rays.far, self.opaque_far)
        if progress is not None:
            job = dataclasses.replace(job, progress=progress)
            params = {name: module.at_progress(params[name], progress) for name, module in self.modules.items()}
        # A march finds what is hidden from the samples themselves, as a dense render does.
        if occupancy is not None and self.renderer.skip and (self.renderer.tighten or not self.renderer.march):
            job = self._bounded(job, *occupancy.visible_range(rays, self.space))
        with self.renderer.ambient.in_force():
            passes = self.strategy.render(job, params)
        require(
            type(passes) in (list, tuple)
            and passes
            and all(isinstance(one, Pass) for one in passes)
            and jnp.shape(passes[-1].rgb) == (len(rays.near), 3),
            f"The strategy {self.strategy.name} did not return its passes. End its render with a list of them, "
            'the image last, as in: return [job.at_points(params["fine"], s)].',
        )
        return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), list(passes))

    def distance(self, final: Pass, rays: Rays) -> Float[Array, "..."]:
        """The distance, in the input's units, to where rays end on average. What passes through ends at far."""
        s = (final.weights * seen(final.s, final.tau, final.positions, self.renderer.quadrature)).sum(axis=-1)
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
        with self.renderer.ambient.in_force():
            field, baked = self.field.baked(params["fine"], places, None)
            tau, rgb = field.ask("__call__", baked, places, views)
        tau = self.strategy.opacity(self.field, tau)
        if occupancy is not None:
            tau = jnp.where(occupancy.occupied(points, self.space.field_box, self.space.isolated), tau, 0.0)
        return tau, rgb

    def survey(self, params: Params, within: Occupancy | None = None, axis: str | None = None) -> Occupancy:
        """The occupancy of the final network. Cells that `within` has as empty stay empty.

        Under `pmap`, the devices of `axis` share the work.
        """
        lattice = self.occupancy_lattice
        count = math.prod(lattice.vertices)
        size = min(count, 4096 if on_cpu() else 2**18)

        def opacity(start: Array) -> Array:
            points = lattice.vertex_points(jnp.minimum(start + jnp.arange(size), count - 1))
            return self.query(params, points, jnp.ones_like(points), within)[0]

        if axis is None:
            tau = jax.lax.map(opacity, jnp.arange(0, count, size))
        else:
            starts = jnp.arange(0, count, size * jax.lax.psum(1, axis)) + size * jax.lax.axis_index(axis)
            tau = jax.lax.all_gather(jax.lax.map(opacity, starts), axis, axis=1)
        tau = tau.ravel()[:count].reshape(lattice.vertices)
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
        near, far = jax.lax.stop_gradient((jnp.where(loose, rays.near, near), jnp.where(loose, rays.far, far)))
        return dataclasses.replace(job, rays=rays._replace(near=near, far=far), hidden_from=far)


def _with_range(rays: Rays, clipped: Rays) -> Rays:
    """A range that depends on the ray only moves the samples along it, so its gradient would be noise to a pose."""
    if clipped is rays:
        return rays
    return clipped._replace(near=jax.lax.stop_gradient(clipped.near), far=jax.lax.stop_gradient(clipped.far))


@functools.lru_cache(maxsize=16)
def _trial(model: Model) -> tuple[Params, Rays, list[Pass]]:
    def render(key: Array) -> tuple[Params, Rays, list[Pass]]:
        vectors, numbers = jnp.ones((_TRIAL_RAYS, 3)), jnp.ones(_TRIAL_RAYS)
        params, rays = model.init(key), Rays(*[vectors] * 3, *[numbers] * 4)
        return params, rays, model.render(params, rays, jax.random.split(key, _TRIAL_RAYS))

    # Without their sharding, which is that of whichever `pmap` happened to call first.
    shapes = jax.eval_shape(lambda: render(jax.random.key(0)))
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shapes)
