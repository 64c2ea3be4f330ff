"""What the ways of sampling a field have in common: asking it, and turning its answers into a pixel."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from plnerf_jax.fields.base import Field, Params, Places
from plnerf_jax.fields.sparse import sparse_map
from plnerf_jax.fields.tables import settled
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.scenes.space import Rays, Space
from plnerf_jax.volume.compositing import composite, weights
from plnerf_jax.volume.rules import interval_means

_WALL = 1e10
_FAINT = 1e-4  # With skipping, a node that adds less than this to its pixel is not asked for its colour.


def uniform(keys: Array, stream: int, count: int) -> Float[Array, "rays count"]:
    """Numbers in [0, 1) for each ray. Each use of a ray's key has its own `stream`."""
    return jax.vmap(lambda key: jax.random.uniform(jax.random.fold_in(key, stream), (count,)))(keys)


class Pass(NamedTuple):
    """One pass along rays. The rule was applied to `s` and `tau`."""

    rgb: Float[Array, "... 3"]
    opacity: Float[Array, "..."]
    weights: Float[Array, "... n-1"]
    s: Float[Array, "... n"]
    tau: Float[Array, "... n"]
    positions: Float[Array, "... n"]  # The nodes as ray parameters: `s` itself, unless that counts voxels.


@dataclasses.dataclass(frozen=True)
class Job:
    """A flat batch of rays on its way through a field."""

    field: Field
    renderer: Renderer
    space: Space
    rays: Rays
    keys: Array | None  # One for each ray. Without them, nothing is random.
    occupancy: Occupancy | None
    hidden_from: Float[Array, "rays"]  # No light comes from beyond this parameter.
    opaque_far: bool

    def uniform(self, stream: int, count: int) -> Float[Array, "rays count"]:
        if self.keys is None:
            return jnp.full((len(self.rays.near), count), 0.5)
        return uniform(self.keys, stream, count)

    def strata(self, stream: int, count: int) -> Float[Array, "rays count"]:
        """A number in each of `count` equal parts of [0, 1]."""
        return (jnp.arange(count) + self.uniform(stream, count)) / count

    def along(self, fractions: Float[Array, "rays n"]) -> Float[Array, "rays n"]:
        return self.rays.near[:, None] + fractions * (self.rays.far - self.rays.near)[:, None]

    def resample(self, coarse: Pass, u: Float[Array, "rays k"], centre: bool = False) -> Float[Array, "rays k"]:
        """Samples drawn from a pass, with no gradient."""
        settings = self.renderer
        s, tau, mass = jax.lax.stop_gradient((coarse.s, coarse.tau, coarse.weights))
        if settings.resample_blur:
            padded = jnp.pad(mass, ((0, 0), (1, 1)), mode="edge")
            mass = 0.5 * (jnp.maximum(padded[:, :-2], mass) + jnp.maximum(mass, padded[:, 2:]))
        mass = jnp.where(jnp.diff(s) > 0, mass + settings.resample_padding, 0.0)
        if centre:  # Under the linear rule, whose values are read at the centres already, this moves nothing.
            ends = interval_means(s, settings.quadrature) + 0.5 * jnp.diff(s)
            s = jnp.concatenate([s[:, :1], ends], axis=-1)
        s, tau, mass = settled((s, tau, mass))
        return settled(settings.sampler(s, tau, u, settings.quadrature, mass=mass))

    def alive(self, places: Places, starts: Float[Array, "rays n"]) -> Bool[Array, "rays n"] | None:
        """The places worth asking about, or None for all. An opaque far end needs the last one's colour."""
        if self.occupancy is None:
            return None
        occupied = self.occupancy.occupied(places.points, self.space.field_box, self.space.isolated)
        alive = occupied & (starts <= self.hidden_from[:, None])
        return alive.at[:, -1].set(True) if self.opaque_far else alive

    def noise(self, stream: int, count: int) -> Float[Array, "rays count"]:
        if self.keys is None or not self.renderer.noise:
            return jnp.zeros((len(self.rays.near), count))
        draw = jax.vmap(lambda key: jax.random.normal(jax.random.fold_in(key, 100 + stream), (count,)))
        return self.renderer.noise * draw(self.keys)

    def shade(
        self, params: Params, places: Places, alive: Bool[Array, "rays n"] | None, nodes: "Nodes", stream: int
    ) -> Pass:
        """Asks the field at `places`, and composites its answers on `nodes`."""
        field, params = self.field.baked(params, places, alive)
        rule, views = self.renderer.quadrature, self.rays.views[:, None]
        noise = self.noise(stream, places.points.shape[1])

        def geometry(params: Params, inputs: Any) -> tuple[Array, Array]:
            places, noise = inputs
            raw, features = field.ask("geometry", params, places)
            return field.activation(raw + noise), features

        def colour(params: Params, inputs: Any) -> Any:
            return field.ask("colour", params, *inputs)

        def both(params: Params, inputs: Any) -> tuple[Array, Array]:
            tau, features = geometry(params, inputs[:2])
            return tau, colour(params, (features, inputs[2]))

        if alive is None:
            tau, rgb = both(params, (places, noise, views))
        else:
            views = jnp.broadcast_to(views, places.points.shape)
            if self.keys is None and self.renderer.skip and field.defers_colour():
                tau, features = sparse_map(geometry, params, (places, noise), alive)
                alive &= nodes.most_weight(weights(nodes.s, nodes.opacities(tau), rule)) > _FAINT
                rgb = sparse_map(colour, params, (features, views), alive)
            else:  # In training, gradients must pass through the features, and faint nodes must be able to grow.
                tau, rgb = sparse_map(both, params, (places, noise, views), alive)
            rgb = _borrow_colour(rgb, alive)
        tau = nodes.opacities(tau)
        pixel = composite(nodes.s, tau, nodes.colours(rgb), rule, jnp.array(self.space.background))
        return Pass(pixel.rgb, pixel.opacity, pixel.weights, nodes.s, tau, nodes.positions)


@dataclasses.dataclass(frozen=True)
class Nodes:
    """A ray's samples with a node added at each end.

    The ends of point samples are clear. Interval samples fill the ray, so their ends repeat their neighbours.
    An opaque far end repeats the last sample at 1e10 times its opacity, and ends at 1e10. That is NeRF's
    endless last interval under the constant rule, and PL-NeRF's last node under the linear one.
    """

    s: Float[Array, "rays nodes"]
    positions: Float[Array, "rays nodes"]
    clear_ends: bool
    opaque_far: bool

    @classmethod
    def around(cls, samples: Array, near: Array, far: Array, clear_ends: bool, opaque_far: bool) -> "Nodes":
        near, far, last = near[:, None], far[:, None], samples[:, -1:]
        ends = [last, jnp.maximum(far, last + 1e-4)] if opaque_far else [jnp.maximum(far, last)]
        s = jnp.concatenate([jnp.minimum(near, samples[:, :1]), samples, *ends], axis=-1)
        return cls(s, s, clear_ends, opaque_far)

    def opacities(self, tau: Float[Array, "rays n"]) -> Float[Array, "rays nodes"]:
        first, last = tau[:, :1], tau[:, -1:]
        kept = 0.0 if self.clear_ends else 1.0
        ends = [_WALL * last, jnp.full_like(last, _WALL)] if self.opaque_far else [kept * last]
        return jnp.concatenate([kept * first, tau, *ends], axis=-1)

    def colours(self, rgb: Float[Array, "rays n 3"]) -> Float[Array, "rays nodes 3"]:
        return jnp.concatenate([rgb[:, :1], rgb, *[rgb[:, -1:]] * (1 + self.opaque_far)], axis=1)

    def most_weight(self, w: Float[Array, "rays nodes-1"]) -> Float[Array, "rays n"]:
        """The weight of the intervals that each sample touches."""
        if self.opaque_far:
            w = jnp.concatenate([w[:, :-2], w[:, -1:]], axis=-1)
        return w[:, :-1] + w[:, 1:]


def _borrow_colour(rgb: Float[Array, "rays n 3"], alive: Bool[Array, "rays n"]) -> Float[Array, "rays n 3"]:
    """Gives a skipped node its living neighbours' colour, since a rule may average it into their intervals."""
    colours = jnp.pad(rgb, ((0, 0), (1, 1), (0, 0)))
    living = jnp.pad(alive.astype(rgb.dtype), ((0, 0), (1, 1)))[..., None]
    borrowed = (colours[:, :-2] + colours[:, 2:]) / jnp.maximum(living[:, :-2] + living[:, 2:], 1)
    return jnp.where(alive[..., None], rgb, borrowed)
