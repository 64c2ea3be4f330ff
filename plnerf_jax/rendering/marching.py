"""Marching rays through baked density, to the quantiles of where they end.

Rays take even steps, and jump over whole steps where the grid shows that these are empty. Nothing is kept of a ray but
the step in which it passes each quantile, and the sampler then places the quantile there. `t` is length along a ray,
which is its parameter `s` unless space is contracted. Arrays have the rays on their last axis.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from plnerf_jax.geometry.rays import Rays
from plnerf_jax.geometry.space import Space
from plnerf_jax.kernels.sparse import until_finished
from plnerf_jax.rendering.baked_density import BakedDensity, Point, Vectors, by_axis
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.system.tuning import behind_barrier, fusion_barrier
from plnerf_jax.volume.compositing import finite_depths
from plnerf_jax.volume.lastaxis import ratio
from plnerf_jax.volume.rules import read_at

DARK = 1 / 400  # A ray whose transmittance falls below this stops, and counts as opaque.
CLEAR = 1 / 1000  # A ray with less opacity than this counts as empty.
_STEPS_AT_ONCE = 4
_UNIT_STEP: Any = np.array([0, 1], np.float32)


class _Ray(NamedTuple):
    """What stays the same along a ray."""

    origin: Vectors
    direction: Vectors
    end: Float[Array, "rays"]
    u: Float[Array, "k rays"]


class _Marched(NamedTuple):
    """How far a ray has come."""

    t: Float[Array, "rays"]  # Of its next node.
    tau: Float[Array, "rays"]  # At the node before that.
    light: Float[Array, "rays"]  # The transmittance there.
    start: Float[Array, "rays"]  # The last node that all of the light reached.
    opacity: Float[Array, "rays"]  # That of the whole ray, which is taken to be 1 until the ray has been through once.
    ends: Float[Array, "k rays"]  # For each quantile, the end of the step in which the ray passes it.
    lights: Float[Array, "k rays"]  # The transmittance at the start of that step.


@dataclasses.dataclass(frozen=True)
class March:
    """How rays go through baked density."""

    baked: BakedDensity
    density: Callable[[Array], Array]  # From its raw form.
    space: Space
    renderer: Renderer  # For its rule and its sampler.
    step: float  # In voxels.
    opaque_far: bool

    def quantiles(
        self, rays: Rays, u: Float[Array, "rays k"], phase: Float[Array, "rays"]
    ) -> tuple[Float[Array, "rays k"], Float[Array, "rays k"], Float[Array, "rays"]]:
        """The parameters x with F(x) = u F(far), the density at each, and the opacity F(far).

        `u` is sorted, and `phase` is the first step's share of a whole one. What an opaque far end stops lies at far.
        """
        (start, end), u = self.baked.span(rays, self.space), jnp.minimum(u.T, 1 - DARK)
        ray, start = behind_barrier((_Ray(by_axis(rays.origins), by_axis(rays.directions), end, u), start))
        step = self.step * self._point(ray, start).voxel
        if self.space.kind != "unbounded":  # Where steps are all equal, this only saves time.
            clear = self.baked.skipped(self.space, ray.origin, ray.direction, start)
            start += step * jnp.maximum(jnp.floor((clear - start) / step) - 1, 0)
        t, one, each = start + phase * step, jnp.ones_like(start), jnp.zeros_like(u)
        marched = until_finished(self._steps, self._running, ray, _Marched(t, 0 * one, one, t, one, each, each))
        left = 1 - u * marched.opacity
        s, reached = behind_barrier(jnp.maximum(self._placed(ray, marched, left), rays.near)), marched.light <= left
        tau = jnp.where(reached, self._tau(self._point(ray, self.space.stretch(s))), 0.0)
        empty = (marched.light > 1 - CLEAR) & (marched.opacity == 1) & (not self.opaque_far)
        return jnp.where(reached, s, rays.far).T, tau.T, jnp.where(empty, 0.0, marched.opacity)

    def _point(self, ray: _Ray, t: Array) -> Point:
        return self.baked.point(self.space, ray.origin, ray.direction, t)

    @fusion_barrier
    def _tau(self, point: Point) -> Array:
        value = self.baked.value(point)
        return jnp.where(value > 0, self.density(self.baked.raw(value)), 0.0)

    def _width(self, t: Array, step: Array) -> Array:
        """That of the step which ends at `t`, in `s`."""
        return self.space.unstretch(t) - self.space.unstretch(t - step) if self.space.kind == "unbounded" else step

    def _running(self, ray: _Ray, marched: _Marched) -> Bool[Array, "rays"]:
        """A ray whose opacity is known stops at its last quantile."""
        known = self.opaque_far | (marched.opacity < 1)
        return (marched.t < ray.end) & (marched.light > jnp.where(known, 1 - ray.u[-1] * marched.opacity, DARK))

    def _steps(self, ray: _Ray, marched: _Marched) -> _Marched:
        """A few steps. A ray that came through without being opaque starts again, now that its opacity is known."""
        marched = jax.lax.fori_loop(0, _STEPS_AT_ONCE, lambda _, now: self._step(ray, now), marched)
        if self.opaque_far:
            return marched
        again = (marched.t >= ray.end) & (marched.opacity == 1) & (marched.light > DARK) & (marched.light <= 1 - CLEAR)
        return marched._replace(
            t=jnp.where(again, marched.start, marched.t),
            tau=jnp.where(again, 0.0, marched.tau),
            light=jnp.where(again, 1.0, marched.light),
            opacity=jnp.where(again, 1 - marched.light, marched.opacity),
        )

    def _step(self, ray: _Ray, marched: _Marched) -> _Marched:
        t, before, light, start, opacity, ends, lights = marched
        point, running = self._point(ray, t), self._running(ray, marched)
        tau, step = self._tau(point), self.step * point.voxel
        mean = jax.vmap(functools.partial(finite_depths, _UNIT_STEP, rule=self.renderer.quadrature), 1)
        after = light * jnp.exp(-mean(jnp.where(np.array([[True], [False]]), before, tau))[:, 0] * self._width(t, step))
        ahead = light > 1 - ray.u * opacity
        return _Marched(
            jnp.where(running, t + step * (1 + jnp.floor(point.empty / step)), t),
            tau,
            jnp.where(running, after, light),
            jnp.where(light == 1, t - step, start),
            opacity,
            jnp.where(ahead, t, ends),
            jnp.where(ahead, light, lights),
        )

    def _placed(self, ray: _Ray, marched: _Marched, left: Float[Array, "k rays"]) -> Float[Array, "k rays"]:
        """Where in its step each quantile lies, at which this much light is `left`."""
        rule, sampler = self.renderer.quadrature, self.renderer.sampler
        centred = getattr(sampler, "centred", False)  # Such a sampler needs a further node on each side.
        nodes = np.arange(-1 - centred, 1 + centred, dtype=np.float32)
        step = behind_barrier(self.step * self._point(ray, marched.ends).voxel)
        tau = self._tau(self._point(ray, behind_barrier(marched.ends + step * nodes[:, None, None])))
        # The constant rule ends a ray half a step late on average, which NeRF makes up for in this way.
        shift = 0.5 - read_at(rule) if self.renderer.centre_bins and not centred else 0.0

        def place(tau: Float[Array, "nodes"], width: Array, covered: Array) -> Array:
            depths = finite_depths(width * nodes, tau, rule)
            u = ratio(-jnp.expm1(-covered - centred * depths[0]), -jnp.expm1(-depths.sum()), 0.5)
            return sampler(width * nodes, tau, jnp.clip(u, 0, 1)[None], rule)[0] - shift * width

        inputs = self._width(marched.ends, step).ravel(), jnp.log(marched.lights / left).ravel()
        x = jax.vmap(place, (1, 0, 0))(tau.reshape(len(nodes), -1), *behind_barrier(inputs))
        return self.space.unstretch(marched.ends) + x.reshape(left.shape)
