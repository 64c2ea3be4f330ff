"""A field, a renderer and a space together: everything about a model but its parameters."""

import dataclasses
import functools
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from plnerf_jax.fields.base import Field, Params, Samples
from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.geometry.lattice import Lattice
from plnerf_jax.geometry.rays import Rays
from plnerf_jax.geometry.space import Space
from plnerf_jax.kernels.compaction import Capacity
from plnerf_jax.rendering import blocks, queries, strategies
from plnerf_jax.rendering.cone_limit import ConeLimit
from plnerf_jax.rendering.context import RenderContext, overrides
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.system.errors import UserError, require
from plnerf_jax.system.tuning import platform
from plnerf_jax.volume.compositing import interval_distances
from plnerf_jax.volume.sampling import precise

_TRIAL_RAYS = 37  # Unlike any other axis, so that a wrong shape cannot pass for the right one.


@dataclasses.dataclass(frozen=True)
class Model:
    """A field, its renderer's settings and a space: all of a model but its parameters.

    It is hashable, so it can be a static argument of `jit`, and its methods are pure.
    """

    field: Field
    renderer: Renderer = Renderer()
    space: Space = Space()
    cone_limit: ConeLimit | None = None  # The widest cone that a pixel is rendered with. `limited_to` sets it.

    def __post_init__(self) -> None:
        placed = self.field.clone(box=self.space.field_box, training_photos=self.space.training_photos)
        object.__setattr__(self, "field", placed)
        object.__setattr__(self, "_strategy", strategies.chosen(self.field, self.renderer))
        object.__setattr__(self, "_opaque_far", self.strategy.opaque_far(self.renderer, self.space))

    def at_stage(self, stage: int) -> Self:
        """The model at another stage of its field's training."""
        return dataclasses.replace(self, field=self.field.clone(stage=stage))

    def with_renderer(self, **changes: Any) -> Self:
        """The model with these `Renderer` settings replaced."""
        return dataclasses.replace(self, renderer=dataclasses.replace(self.renderer, **changes))

    def limited_to(self, cameras: Sequence[Camera], reduction: int = 1) -> Self:
        """The model for new views, after training on these cameras' photos, reduced by at most this factor.

        A hash grid then keeps the levels that those photos trained, however small or far a view is.
        """
        if self.field.table_levels() is None:
            return self
        limit = ConeLimit.of([camera.reduced(reduction) for camera in cameras], self.space)
        return dataclasses.replace(self, cone_limit=limit)

    @property
    def strategy(self) -> strategies.Strategy:
        """`Renderer.strategy`, or else the field's usual one."""
        return self._strategy  # type: ignore[attr-defined]

    @property
    def modules(self) -> dict[str, Field]:
        """The module behind each key of the parameters. The last is the one that makes the final image."""
        return self.strategy.networks(self.field, self.renderer)

    @property
    def networks(self) -> tuple[str, ...]:
        """The keys of the parameters."""
        return tuple(self.modules)

    @property
    def num_passes(self) -> int:
        """The number of passes that `render` returns."""
        return len(self.trial()[2])

    @property
    def extras(self) -> dict[str, tuple[int, ...]]:
        """The image's extra outputs by name, each with the shape that it has for one ray."""
        return {name: values.shape[1:] for name, values in self.trial()[2][-1].extras.items()}

    @property
    def counts_voxels(self) -> bool:
        """Whether a pass's `s` counts voxels, in place of measuring distance."""
        return self.strategy.needs_optical_depth

    @property
    def opaque_far(self) -> bool:
        """Whether every ray ends at the far plane."""
        return self._opaque_far  # type: ignore[attr-defined]

    @property
    def masked(self) -> bool:
        """Whether the model is defined only in its occupied cells, so that it cannot do without them."""
        return self.strategy.masked(self.field)

    @property
    def queries_per_ray(self) -> int:
        """How often the field is queried along a ray, without skipping. For voxels, the most it can be."""
        return self._queries(of_proposals=False) or self.strategy.queries_per_ray(self.field, self.renderer)

    @property
    def proposal_queries_per_ray(self) -> int:
        """The same for the strategy's other networks, such as a proposal. A coarse copy of the field is the field."""
        return self._queries(of_proposals=True)

    def _queries(self, of_proposals: bool) -> int:
        """0 if they cannot be counted."""
        proposals = [module for module in self.modules.values() if module != self.modules["fine"]]
        params, rays, _ = self.trial()
        keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0), _TRIAL_RAYS))
        total = queries.traced(
            self.trial_render, params, rays, keys, counted=lambda f: (f in proposals) == of_proposals
        )
        return round((total or 0) / _TRIAL_RAYS)

    @property
    def block_size(self) -> int:
        """Rays to take at once: few enough to stay in a CPU's cache, or enough to fill an accelerator."""
        if self.renderer.block_size:
            return self.renderer.block_size
        count = self.strategy.queries_per_ray(self.field, self.renderer)
        cheap = self.strategy.cheap_queries(self.field, self.renderer)
        if not (device := platform()).blocks_in_cache:
            enough = blocks.filling(count, self.field.is_table())
            return min(enough, self.footprint.rays(device.memory)) if self.strategy.trains else enough
        return max(blocks.in_cache(count / self.renderer.skipping.block_factor, cheap), self.strategy.least_block)

    @property
    def training_block_size(self) -> int:
        """The number of rays whose gradient is taken at once. An accelerator takes as many as its memory holds."""
        if self.renderer.block_size:
            return self.renderer.block_size
        if not platform().blocks_in_cache:
            return self.footprint.rays(platform().memory)
        size, several = self.block_size, self.strategy.training_blocks
        if several == 1 or self.field.is_table():
            return size * several
        return min(size * several, max(size, self.footprint.rays_near_cache()))

    def rays_within(self, budget: Capacity | None, training: bool) -> int:
        """The rays in a block, which are more if the `budget` has room for only few of their samples."""
        factor = 1 if budget is None or self.renderer.block_size else budget.block_factor
        return factor * (self.training_block_size if training else self.block_size)

    @property
    def footprint(self) -> blocks.Footprint:
        """The memory that the parameters take, and that each ray of a block takes in training."""
        return _footprint(self)

    @property
    def occupancy_lattice(self) -> Lattice:
        """The cells of the occupancy grid."""
        return self.renderer.skipping.lattice(self.field)

    def init(self, key: Array) -> Params:
        """New parameters: a dictionary with an entry for each network, such as "coarse" and "fine"."""
        point = Samples(jnp.zeros((1, 3))).of_photo()
        with users_bindings(self):
            return {
                name: module.init(jax.random.fold_in(key, i), point, jnp.ones((1, 3)))["params"]
                for i, (name, module) in enumerate(self.modules.items())
            }

    def trial(self) -> tuple[Params, Rays, list[Pass]]:
        """The shapes of the parameters, of a few rays and of their passes, found without computing anything."""
        return _trial(self)

    def trial_render(self, params: Params, rays: Rays, keys: Array | None = None) -> list[Pass]:
        """`render` for when only shapes are wanted. It needs no occupancy grid or baked density."""
        return self.render(params, rays, keys, self.strategy.trial_occupancy(self.field))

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
        batch, rays = jnp.shape(rays.near), rays.of_photo(rays.photo)
        rays = jax.tree.map(lambda x: jnp.reshape(x, (-1, *jnp.shape(x)[len(batch) :])), rays)
        context = self._context(rays, None if keys is None else keys.reshape(-1), occupancy, progress)
        params = self._in_use(params, progress)
        with users_bindings(self):
            passes = self.strategy.render(context, params)
            _check_passes(passes, context, self.strategy)
        return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), list(passes))

    def _context(
        self, rays: Rays, keys: Array | None, occupancy: Occupancy | None, progress: Array | None
    ) -> RenderContext:
        """The context of a flat batch of rays, each cut to the part that is to be sampled."""
        if self.cone_limit:
            rays = self.cone_limit.applied(rays, self.space)
        if overrides(self.strategy, strategies.Strategy.bounded):
            rays = _with_range(rays, self.strategy.bounded(rays, self.space)).of_photo(rays.photo)
        done = 1.0 if progress is None else progress
        context = RenderContext(
            self.field, self.renderer, self.space, rays, keys, occupancy, rays.far, self.opaque_far, done
        )
        if occupancy is None:
            return context
        chance = context.uniform(9, 1)[:, 0]
        rays, hidden_from = self.renderer.skipping.limit(occupancy, rays, self.space, self.opaque_far, chance)
        return dataclasses.replace(context, rays=rays, hidden_from=hidden_from)

    def _in_use(self, params: Params, progress: Array | None) -> Params:
        """The parameters that the strategy is given."""
        if progress is not None:
            return {
                name: field.at_progress(params[name], progress) if overrides(field, Field.at_progress) else params[name]
                for name, field in self.modules.items()
            }
        # A run with a coarse network of its own can be rendered with a shared one.
        return {name: part for name, part in params.items() if name != "coarse" or name in self.networks}

    def may_hit(self, params: Params, rays: Rays, occupancy: Occupancy | None = None) -> Bool[Array, "rays"]:
        """False for those of a flat batch of rays that can be seen to be empty without rendering them."""
        if self.opaque_far:
            return jnp.ones_like(rays.near, bool)
        inside = self.strategy.bounded(rays, self.space).of_photo(rays.photo)
        hit = inside.near < inside.far
        if occupancy is not None:
            hit &= occupancy.hit_by(rays, self.space, self.renderer.occupancy_margin)
        context = RenderContext(self.field, self.renderer, self.space, inside, None, None, inside.far, False)
        with users_bindings(self):
            return hit & self.strategy.may_hit(context, params)

    def distance(self, final: Pass, rays: Rays) -> Float[Array, "..."]:
        """The distance, in the input's units, to where rays end on average. What passes through ends at far."""
        ends = interval_distances(final.s, final.tau, final.positions, self.strategy.rule_of_passes(self.renderer))
        s = (final.weights * ends).sum(axis=-1)
        s = jnp.clip(s + (1 - final.opacity) * rays.far, rays.near, rays.far)
        return self.space.distances(rays, s[..., None])[..., 0]

    def median_distance(self, final: Pass, rays: Rays) -> Float[Array, "..."]:
        """The distance, in the input's units, by which half of the light has been stopped, or far if less ever is.

        Unlike the mean it lies on a surface, even where a ray sees two.
        """
        half = 0.5 / jnp.maximum(final.opacity[..., None], 0.5)
        x = precise(final.s, final.tau, half, self.strategy.rule_of_passes(self.renderer))
        s = self.strategy.positions(final, x)[..., 0]
        s = jnp.where(final.opacity > 0.5, jnp.clip(s, rays.near, rays.far), rays.far)
        return self.space.distances(rays, s[..., None])[..., 0]

    def query(
        self,
        params: Params,
        points: Float[Array, "... 3"],
        views: Float[Array, "... 3"],
        occupancy: Occupancy | None = None,
    ) -> tuple[Float[Array, "..."], Float[Array, "... 3"]]:
        """The final network's density and colour at points of the field's frame, which belong to no photo.

        `views` broadcast against the points. The gradient of density in the points gives normals.
        """
        samples = Samples(points).of_photo()
        with users_bindings(self):
            field, baked = self.field.baked(params["fine"], samples, None)
            tau, rgb = field.apply_method("__call__", baked, samples, views)
        tau = self.strategy.to_density(self.field, tau)
        if occupancy is not None:
            tau = jnp.where(occupancy.occupied(points, self.space.field_box, self.space.isolated), tau, 0.0)
        return tau, rgb

    def occupancy_grid(self, params: Params, within: Occupancy | None = None, axis: str | None = None) -> Occupancy:
        """The occupancy grid of the final network. Cells that `within` has as empty stay empty.

        Under `pmap`, the devices of `axis` share the work.
        """
        lattice = self.occupancy_lattice
        found = self.renderer.skipping.measure(
            lambda points: self.query(params, points, jnp.ones_like(points), within)[0], lattice, axis
        )
        return found if within is None else found.restricted_to(within, lattice)


def _check_passes(passes: Any, context: RenderContext, strategy: strategies.Strategy) -> None:
    listed = type(passes) in (list, tuple) and passes and all(isinstance(one, Pass) for one in passes)
    if not listed or jnp.shape(passes[-1].rgb) != (len(context.rays.near), 3):
        raise UserError(
            f"The strategy {strategy.name} did not return its passes. End its render with a list of them, "
            'the image last, as in: return [context.at_points(params["fine"], s)].'
        )
    if overrides(context.field, Field.extras) and not passes[-1].extras:
        at = jnp.ones((1, 3))
        require(
            not jax.eval_shape(lambda: context.field.init_with_output(jax.random.key(0), at, method=_extras_at)[0]),
            f"{type(context.field).__name__} has extras, but the last pass of @{strategy.name} lacks them. Make that "
            "pass with context.at_points, context.shade or context.coloured, or choose another strategy.",
        )


def _extras_at(field: Field, point: Array) -> dict[str, Array]:
    return field.extras(field.geometry(Samples(point).of_photo())[1], point)


def is_built_in(part: object) -> bool:
    """Whether a class or a function is this package's, and not a user's."""
    return str(getattr(part, "__module__", "")).startswith("plnerf_jax.")


def users_bindings(model: Model, *more: object) -> AbstractContextManager[None]:
    """Puts the gin bindings of the user's own parts in force. If they and `more` are built in, gin is left alone."""
    field, renderer, scope = model.field, model.renderer, model.renderer.bindings_scope
    parts = type(field), type(model.strategy), field.activation, renderer.quadrature, renderer.sampler, *more
    return nullcontext() if all(map(is_built_in, parts)) and not scope.bindings else scope.in_force()


def _with_range(rays: Rays, clipped: Rays) -> Rays:
    """A range that depends on the ray only moves the samples along it, so its gradient would be noise to a pose."""
    if clipped is rays:
        return rays
    return clipped._replace(near=jax.lax.stop_gradient(clipped.near), far=jax.lax.stop_gradient(clipped.far))


@functools.lru_cache(maxsize=16)
def _trial(model: Model) -> tuple[Params, Rays, list[Pass]]:
    def render(key: Array) -> tuple[Params, Rays, list[Pass]]:
        vectors, numbers = jnp.ones((_TRIAL_RAYS, 3)), jnp.ones(_TRIAL_RAYS)
        params, rays = model.init(key), Rays(*[vectors] * 3, *[numbers] * 4).of_photo(-1)
        return params, rays, model.trial_render(params, rays, jax.random.split(key, _TRIAL_RAYS))

    # Without their sharding, which is that of whichever `pmap` happened to call first.
    shapes = jax.eval_shape(lambda: render(jax.random.key(0)))
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shapes)


@functools.lru_cache(maxsize=16)
def _footprint(model: Model) -> blocks.Footprint:
    return blocks.Footprint.of(model.trial_render, *model.trial()[:2])._replace(workspace=model.field.workspace())
