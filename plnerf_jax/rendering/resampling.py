"""Drawing fine samples from the weights of a coarse pass."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from plnerf_jax.kernels.tables import materialised
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.volume.lastaxis import max_blur
from plnerf_jax.volume.rules import interval_means


def resample(renderer: Renderer, coarse: Pass, u: Float[Array, "rays k"], centre: bool) -> Float[Array, "rays k"]:
    s, tau, mass = jax.lax.stop_gradient((coarse.s, coarse.tau, coarse.weights))
    mass = max_blur(mass) if renderer.resample_blur else mass
    mass = jnp.where(jnp.diff(s) > 0, mass + renderer.resample_padding, 0.0)
    s, tau, mass = materialised((centred_bins(renderer, s) if centre else s, tau, mass))
    return materialised(renderer.sampler(s, tau, u, renderer.quadrature, mass=mass))


def centred_bins(renderer: Renderer, s: Float[Array, "rays n"]) -> Float[Array, "rays n"]:
    """The intervals, each moved so that it ends half its width past where the rule reads it.

    Under the left-end rule a ray ends only after its first opaque sample, so exact samples all fall behind the
    surface. NeRF makes up for that with this shift. Rules that read an interval at its centre are not moved.
    """
    if getattr(renderer.sampler, "centred", False):
        return s
    ends = interval_means(s, renderer.quadrature) + 0.5 * jnp.diff(s)
    return jnp.concatenate([s[:, :1], ends], axis=-1)
