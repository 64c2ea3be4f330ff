"""Learning each photo's exposure and white balance (`Training.fit_exposure`), as a gain for each channel."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from plnerf_jax.fields.base import Params
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering.exposure import exposed
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.training.capture.parameters import PHOTOS


def log_gains(params: Params) -> Float[Array, "views 3"] | None:
    """With a mean of zero, so that the field has the colours of the average photo."""
    found = params.get(PHOTOS, {}).get("log_gain")
    return None if found is None else found - found.mean(axis=0)


def with_exposure(passes: list[Pass], params: Params, view: Any, rgba: Any, space: Space) -> list[Pass]:
    """The passes with the exposure of each ray's photo, if exposures are learnt."""
    gains = log_gains(params)
    if gains is None:
        return passes

    def photograph(rendered: Pass) -> Pass:
        rgb = exposed(rendered.rgb, rendered.opacity, jnp.exp(gains[view % len(gains)]), jnp.array(space.background))
        # A photo's white says only that the light was at least that strong.
        return rendered._replace(rgb=jnp.where(rgba[:, :3] == 255, jax.lax.min(rgb, 1.0), rgb))

    return [photograph(rendered) for rendered in passes]
