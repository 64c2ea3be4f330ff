"""A sine that vectorises."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# 2π in three parts, the first two so short that multiplying them by a count of turns is exact (Cody and Waite).
_TURN = (6.28125, 0.001934051513671875, 2 * math.pi - 6.28125 - 0.001934051513671875)
_TAYLOR = [(-1) ** n / math.factorial(2 * n + 1) for n in range(9)]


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
