"""Positional encodings, in float32 and without matrix products, so that accelerators keep their precision."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# 2π in three parts, the first two so short that multiplying them by a count of turns is exact (Cody and Waite).
_TURN = (6.28125, 0.001934051513671875, 2 * math.pi - 6.28125 - 0.001934051513671875)
_TAYLOR = [(-1) ** n / math.factorial(2 * n + 1) for n in range(9)]
_MOST_BLUR = 30.0  # This keeps an integrated encoding clear of denormal numbers, which slow a CPU's matrix products.


def encode(x: Float[Array, "... 3"], octaves: int, lowest: float = 1.0) -> Float[Array, "... 3+6*octaves"]:
    """NeRF's encoding: x, then for each k from 0 the sines and the cosines of 2^k `lowest` x."""
    axis, frequency, phase = _channels(octaves)
    scaled = _spread(x, np.r_[0:3, axis]) * np.r_[np.ones(3, np.float32), np.float32(lowest) * frequency]
    waves = sine(scaled, np.r_[np.zeros(3, np.float32), phase])
    return jnp.where(np.arange(3 + 6 * octaves) < 3, scaled, waves)


def encode_gaussian(
    mean: Float[Array, "... 3"], variance: Float[Array, "... 3"], octaves: int
) -> Float[Array, "... 6*octaves"]:
    """Mip-NeRF's integrated encoding: the expectation of those sines and cosines under a Gaussian."""
    axis, frequency, phase = _channels(octaves)
    blur = jnp.minimum(0.5 * _spread(variance, axis) * frequency**2, _MOST_BLUR)
    return sine(_spread(mean, axis) * frequency, phase) * jnp.exp(-blur)


def encode_gaussian_along(
    axes: Float[np.ndarray, "k 3"],
    octaves: int,
    mean: Float[Array, "... 3"],
    variance: Float[Array, "... 3"],
    covariance: Float[Array, "... 3"],
) -> Float[Array, "... 2*k*octaves"]:
    """The same for the Gaussian's projections on any `axes`, as in Mip-NeRF 360. `covariance` is xy, yz and zx."""
    axis, frequency, phase = _channels(octaves, len(axes))
    waves = axes[axis] * frequency[:, None]

    def dot(x: Array, rows: np.ndarray) -> Array:
        return jnp.asarray(sum(x[..., i, None] * rows[:, i].astype(np.float32) for i in range(3)))

    blur = dot(variance, waves**2 / 2) + dot(covariance, waves * np.roll(waves, -1, axis=1))
    return sine(dot(mean, waves), phase) * jnp.exp(-jnp.clip(blur, 0.0, _MOST_BLUR))


@functools.partial(jax.jit, inline=True)  # So that its forty operations are traced once for each shape.
def sine(x: Array, turns: np.ndarray | float = 0.0) -> Array:
    """sin(x + 2π turns), within 1e-6 for |x| up to 1e4.

    On a CPU, `jnp.sin` is a library call for each number, and would cost as much as a small network.
    """
    whole = jnp.round(x * (0.5 / math.pi) + turns) - turns
    for part in _TURN:
        x = x - whole * part
    x = jnp.clip(x, -3.2, 3.2)  # Only inputs too large for float32 to tell their phase reach this.
    total = jnp.zeros_like(x)
    for coefficient in reversed(_TAYLOR):
        total = total * (x * x) + coefficient
    return x * total


def _channels(octaves: int, axes: int = 3) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    octave, is_cosine, axis = np.indices((octaves, 2, axes)).reshape(3, -1)
    return axis, (2.0**octave).astype(np.float32), (is_cosine / 4).astype(np.float32)


def _spread(x: Float[Array, "... 3"], axis: np.ndarray) -> Array:
    """x[..., axis], as selects that vectorise."""
    return jnp.where(axis == 0, x[..., 0:1], jnp.where(axis == 1, x[..., 1:2], x[..., 2:3]))
