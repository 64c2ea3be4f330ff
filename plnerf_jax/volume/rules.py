"""Quadrature rules. A rule says only what value each interval has at its two ends."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from jax import Array

if TYPE_CHECKING:
    from jaxtyping import Float

Rule = Callable[[Array], tuple[Array, Array]]


def constant(values: Float[Array, "... n"]) -> tuple[Float[Array, "... n-1"], Float[Array, "... n-1"]]:
    """NeRF's rule: an interval keeps the value of its left node."""
    return values[..., :-1], values[..., :-1]


def linear(values: Float[Array, "... n"]) -> tuple[Float[Array, "... n-1"], Float[Array, "... n-1"]]:
    """PL-NeRF's rule: an interval runs straight from its left node's value to its right node's."""
    return values[..., :-1], values[..., 1:]


def interval_means(values: Float[Array, "... n"], rule: Rule) -> Float[Array, "... n-1"]:
    left, right = rule(values)
    return 0.5 * (left + right)
