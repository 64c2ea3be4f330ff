"""The error that quadrature alone makes in a pixel, against a dense integral of the same field.

The field is tabulated once along each ray, so finely that interpolating the table stands in for querying it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from plnerf_jax.evaluation.ray_study import RULES, SAMPLERS
from plnerf_jax.rendering.nodes import Nodes, Pass
from plnerf_jax.rendering.resampling import resample
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.volume.compositing import composite
from plnerf_jax.volume.lastaxis import merge
from plnerf_jax.volume.rules import Rule

EVEN = "evenly spaced"  # In place of a sampler's name: one pass of stratified samples.


class Table(NamedTuple):
    """A field at evenly spaced points of some rays, from near to far inclusive."""

    near: Float[np.ndarray, "rays"]
    far: Float[np.ndarray, "rays"]
    values: Float[np.ndarray, "rays points 4"]  # Density, then colour.
    background: Float[np.ndarray, "3"]


class Errors(NamedTuple):
    """Each ray's, as a mean over its colour channels."""

    squared: Float[np.ndarray, "rays"]  # With each sample in the middle of its stratum, as images are rendered.
    variance: Float[np.ndarray, "rays"]  # With the samples jittered, as in training.


def integral(table: Table, opaque_far: bool) -> Float[np.ndarray, "rays 3"]:
    """The pixels in float64, by the trapezium rule. It shares no code with the rules that it judges."""
    pixels = []
    for near, far, values in zip(*table[:3], strict=True):
        means = (values[1:].astype(float) + values[:-1]) / 2
        light = np.exp(-np.cumsum(np.r_[0, means[:, 0]]) * max(float(far) - float(near), 0) / len(means))
        pixels.append(-np.diff(light) @ means[:, 1:] + light[-1] * (values[-1, 1:] if opaque_far else table.background))
    return np.array(pixels)


def errors(
    table: Table, truth: Float[np.ndarray, "rays 3"], opaque_far: bool, sampler: str, queries: int, draws: int
) -> dict[str, Errors]:
    """For each rule, with the same random numbers. A sampler draws half of the queries from a pass of the rest."""
    offsets = np.random.default_rng(queries).random((1 + draws, len(truth), queries), np.float32)
    offsets[0] = 0.5
    drawn = [_pixels(table, each, opaque_far, sampler) for each in offsets]
    pixels = {name: np.array([each[name] for each in drawn], float) for name in RULES}
    return {
        name: Errors(((found[0] - truth) ** 2).mean(axis=-1), found[1:].var(axis=0, ddof=1).mean(axis=-1))
        for name, found in pixels.items()
    }


@functools.partial(jax.jit, static_argnums=(2, 3))
def _pixels(table: Table, offsets: Float[Array, "rays n"], opaque_far: bool, sampler: str) -> dict[str, Array]:
    near, far, values, background = map(jnp.asarray, table)
    length, last = jnp.maximum(far - near, 0)[:, None], values.shape[1] - 1

    def stratified(offsets: Array) -> Array:
        return (jnp.arange(offsets.shape[1]) + offsets) / offsets.shape[1]

    def render(s: Array, rule: Rule) -> Pass:
        position = jnp.clip((s - near[:, None]) / jnp.maximum(length, 1e-12), 0, 1) * last
        i, ray = jnp.minimum(position.astype(int), last - 1), jnp.arange(len(s))[:, None]
        found = values[ray, i] + (position - i)[..., None] * (values[ray, i + 1] - values[ray, i])
        nodes = Nodes.around(s, near, far, clear_ends=True, opaque_far=opaque_far)
        tau = nodes.densities(found[..., 0])
        pixel = composite(nodes.s, tau, nodes.colours(found[..., 1:]), rule, background)
        return Pass(pixel.rgb, pixel.opacity, pixel.weights, nodes.s, tau, nodes.s)

    def pixel(rule: Rule) -> Array:
        first, second = jnp.split(offsets, [offsets.shape[1] // (1 if sampler == EVEN else 2)], axis=1)
        s = near[:, None] + length * stratified(first)
        if sampler != EVEN:
            s = merge(s, resample(Renderer(rule, SAMPLERS[sampler]), render(s, rule), stratified(second), centre=True))
        return render(s, rule).rgb

    return {name: pixel(rule) for name, (rule, _) in RULES.items()}
