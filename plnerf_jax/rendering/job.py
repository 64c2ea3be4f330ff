"""What a strategy works with."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from plnerf_jax.fields.base import Field, Params, Places
from plnerf_jax.geometry.rays import Rays
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering import marching, resampling, shading
from plnerf_jax.rendering.nodes import Nodes, Pass
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.volume.compositing import weights


def uniform(keys: Array, stream: int, count: int) -> Float[Array, "rays count"]:
    """Numbers in [0, 1) for each ray. Each use of a ray's key has its own `stream`."""
    return jax.vmap(lambda key: jax.random.uniform(jax.random.fold_in(key, stream), (count,)))(keys)


@dataclasses.dataclass(frozen=True)
class Job:
    """A flat batch of rays on its way through a field, with all that a strategy can do to them."""

    field: Field
    renderer: Renderer
    space: Space
    rays: Rays
    keys: Array | None  # One for each ray. Without them, nothing is random.
    occupancy: Occupancy | None
    hidden_from: Float[Array, "rays"]  # No light comes from beyond this parameter.
    opaque_far: bool
    progress: Array | float = 1.0  # The share of the run that is done.
    expected_end: Float[Array, "rays"] | None = None  # Where an earlier pass ran out of light. It only saves time.

    def after(self, coarse: Pass) -> "Job":
        """The job for a later pass."""
        ends = jnp.where(marching.lit(coarse.s, coarse.tau, self.renderer.quadrature), coarse.s, -jnp.inf).max(axis=1)
        return dataclasses.replace(self, expected_end=jax.lax.stop_gradient(ends))

    def uniform(self, stream: int, count: int) -> Float[Array, "rays count"]:
        """Random numbers in [0, 1), or 0.5 without keys. Each use takes a `stream` of its own, from 0 to 8."""
        if self.keys is None:
            return jnp.full((len(self.rays.near), count), 0.5)
        return uniform(self.keys, stream, count)

    def strata(self, stream: int, count: int) -> Float[Array, "rays count"]:
        """A number in each of `count` equal parts of [0, 1]."""
        return (jnp.arange(count) + self.uniform(stream, count)) / count

    def along(self, fractions: Float[Array, "rays n"]) -> Float[Array, "rays n"]:
        """The parameters at these fractions of the way from near to far."""
        return self.rays.near[:, None] + fractions * (self.rays.far - self.rays.near)[:, None]

    def resample(self, coarse: Pass, u: Float[Array, "rays k"], centre: bool = False) -> Float[Array, "rays k"]:
        """The sampler's draws from a pass, with no gradient. `centre` puts each bin where the rule reads it."""
        return resampling.resample(self.renderer, coarse, u, centre)

    def alive(self, places: Places, starts: Float[Array, "rays n"]) -> Bool[Array, "rays n"] | None:
        """The places worth asking about, or None for all. An opaque far end needs the last one's colour."""
        if self.occupancy is None:
            return None
        occupied = self.occupancy.occupied(places.points, self.space.field_box, self.space.isolated)
        # The first place past the light's end counts, since a surface may lie wholly between it and the one before.
        before = jnp.pad(starts[:, :-1], ((0, 0), (1, 0)), constant_values=-jnp.inf)
        alive = occupied & (before <= self.hidden_from[:, None])
        return alive.at[:, -1].set(True) if self.opaque_far else alive

    def noise(self, stream: int, count: int) -> Float[Array, "rays count"]:
        if self.keys is None or not self.renderer.noise:
            return jnp.zeros((len(self.rays.near), count))
        draw = jax.vmap(lambda key: jax.random.normal(jax.random.fold_in(key, 100 + stream), (count,)))
        return self.renderer.noise * draw(self.keys)

    def shade(
        self, params: Params, places: Places, alive: Bool[Array, "rays n"] | None, nodes: Nodes, stream: int
    ) -> Pass:
        """Asks the field at `places`, and composites its answers on `nodes`."""
        return shading.shade(self, params, places, alive, nodes, stream)

    def nodes(self, s: Float[Array, "rays n"]) -> Nodes:
        """Point samples, with the ray's ends."""
        return Nodes.around(s, self.rays.near, self.rays.far, clear_ends=True, opaque_far=self.opaque_far)

    def at_points(self, params: Params, s: Float[Array, "rays n"], stream: int = 0) -> Pass:
        """A whole pass: one network's answers at sorted `s`, composited under the rule."""
        places = Places(self.space.points(self.rays, s))
        return self.shade(params, places, self.alive(places, s), self.nodes(s), stream)

    def opacity_at(self, params: Params, s: Float[Array, "rays n"], stream: int = 0) -> Pass:
        """A pass that asks for opacity alone, and so is black."""
        nodes = self.nodes(s)
        tau = nodes.opacities(shading.opacities(self, params, s, nodes, stream))
        w = weights(nodes.s, tau, self.renderer.quadrature)
        return Pass(jnp.zeros((len(s), 3)), w.sum(axis=-1), w, nodes.s, tau, nodes.s)

    def colour_at(
        self, params: Params, s: Float[Array, "rays n"], wanted: Bool[Array, "rays n"] | None = None
    ) -> Float[Array, "rays n 3"]:
        """With skipping, only the `wanted` samples need be evaluated."""
        return shading.colours(self, params, s, wanted)

    def blend(self, colours: Float[Array, "rays n 3"], shares: Float[Array, "rays n"]) -> Float[Array, "rays 3"]:
        """The pixel that has these shares of these colours, and the background for the rest."""
        rest = 1 - shares.sum(axis=-1, keepdims=True)
        return (shares[..., None] * colours).sum(axis=1) + rest * jnp.array(self.space.background)
