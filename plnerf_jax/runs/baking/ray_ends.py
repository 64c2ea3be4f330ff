"""Where a run's training rays end. Only there is its density baked."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from plnerf_jax.geometry.rays import Rays
from plnerf_jax.kernels.sparse import sparse_map
from plnerf_jax.rendering.context import uniform
from plnerf_jax.rendering.model import Model
from plnerf_jax.runs.trained import Trained
from plnerf_jax.system import devices
from plnerf_jax.volume.sampling import at_optical_depths

_HAZE_DEPTH = 4.0  # Density is left out as haze if a whole ray of it would have less optical depth than this.
_HAZE_SHARE = 0.05  # Haze also has at most half the density in which this share of the rays end, so smoke is kept.
_DRAWS = 6  # For each ray.
_RAYS_AT_ONCE = 2048  # On each device, unless a few blocks have more.


class Ends(NamedTuple):
    """Points of the field's frame that are drawn from where rays end."""

    points: Float[np.ndarray, "n 3"]
    radii: Float[np.ndarray, "n"]  # Of the pixel's cone there.
    faint: float  # The highest density that is left out as haze. No point here lies in it.


def drawn(run: Trained, count: int, progress: Callable[[float], None]) -> Ends:
    """From this many random rays of the training cameras. They are the same on any devices."""
    cameras, random = [run.refined(camera) for camera in run.cameras], np.random.default_rng(0)
    view, seeds = (random.integers(most, size=count, dtype=np.int32) for most in (len(cameras), 2**31))
    sizes = np.array([(camera.width, camera.height) for camera in cameras])
    pixel = (random.random((count, 2)) * sizes[view] - 0.5).astype(np.float32)
    state = devices.share((run.params, run.occupancy, run.model.space.camera_table(cameras)))
    each = min(max(_RAYS_AT_ONCE, 8 * run.model.block_size), 2**16, count)
    found = devices.map_rows(compiled_ends(run.model), state, (view, pixel, seeds), each, progress)
    points, radii, tau, lengths = found
    faint = _HAZE_DEPTH / float(lengths.mean())
    if (tau > 0).any():
        faint = min(faint, float(np.quantile(tau[tau > 0], _HAZE_SHARE)) / 2)
    return Ends(points[tau > faint], radii[tau > faint], faint)


@functools.lru_cache(maxsize=4)
def compiled_ends(model: Model) -> Callable[..., tuple[Array, ...]]:
    """A `pmap` that gives draws from each ray's weights, their cones' radii, their densities, and the ray's length.

    A draw that passes through the scene has no density.
    """
    space, model = model.space, model.with_renderer(noise=0.0)

    def block(state: Any, inputs: tuple[Rays, Array]) -> tuple[Array, Array, Array]:
        (params, occupancy), (rays, seeds) = state, inputs
        keys = jax.vmap(jax.random.key)(seeds)
        final = model.render(params, rays, keys, occupancy)[-1]
        u = (jnp.arange(_DRAWS) + uniform(keys, 50, 1)) / _DRAWS
        x = at_optical_depths(final.s, final.tau, -jnp.log1p(-u), model.renderer.quadrature)
        s = model.strategy.positions(final, x)
        tau = model.strategy.to_density(model.field, jax.vmap(jnp.interp)(x, final.s, final.tau))
        opacity = (final.weights[:, :-1] if model.opaque_far else final.weights).sum(axis=-1, keepdims=True)
        return space.points(rays, s), space.footprints(rays, s), jnp.where(u < opacity, tau, 0.0)

    def ends(state: Any, view: Array, pixel: Array, seeds: Array) -> tuple[Array, ...]:
        params, occupancy, cameras = state
        rays = space.rays(cameras, view, pixel[:, 0], pixel[:, 1]).of_photo(view)
        wanted = model.may_hit(params, rays, occupancy)
        return *sparse_map(block, (params, occupancy), (rays, seeds), wanted, model.block_size), rays.far - rays.near

    return jax.pmap(ends, devices.AXIS)
