"""The colour network for the page: without the units that never fire, and written out in GLSL."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from plnerf_jax.fields.base import Params, Samples
from plnerf_jax.fields.encoding import encode
from plnerf_jax.geometry.cameras import unit
from plnerf_jax.rendering.baked_density import BLOCK
from plnerf_jax.runs.run import Run
from plnerf_jax.runs.web.packing import padded

_POINTS = 2**16


def narrowed(run: Run) -> Run:
    """A baked run with no weights out of the units that fire nowhere in its voxels, seen from any direction."""
    voxels: Any = run.occupancy
    params, random = jax.tree.map(np.asarray, run.params["fine"]), np.random.default_rng(0)
    if not len(blocks := np.argwhere(np.asarray(voxels.grid) > 0)):
        return run
    corners = random.choice(blocks, _POINTS)
    points = voxels.box[0] + (corners + random.random(corners.shape)) * BLOCK * voxels.lattice.spacing
    first, *later = _layers(params)
    field: Any = run.model.field
    # A ray's features are faded by its cone and averaged along it, so they are smaller than those of a point.
    shrunk = np.repeat(random.random((_POINTS, field.levels)), field.features, axis=1) ** 0.5
    inputs = _inputs(field, params, points, shrunk, unit(random.normal(size=points.shape)))
    sums = np.asarray(inputs) @ first["kernel"] + first["bias"]
    for layer in later:
        layer["kernel"] = layer["kernel"] * (sums > 0).any(axis=0)[:, None]
        sums = np.maximum(sums, 0) @ layer["kernel"] + layer["bias"]
    return dataclasses.replace(run, params=run.params | {"fine": params})


@functools.partial(jax.jit, static_argnums=0)
def _inputs(field: Any, params: Params, points: Array, shrunk: Array, views: Array) -> Array:
    features = field.apply_method("geometry", params, Samples(points))[1] * shrunk
    return jnp.concatenate([features, encode(views, field.view_octaves)], axis=-1)


def _layers(params: Params) -> list[Any]:
    trunk = params.get("trunk", {})
    return [params["hidden"], *(trunk[f"layer_{i}"] for i in range(len(trunk))), params["rgb"]]


def source(field: Any, params: Params) -> str:
    """The body of `network` in shader/deferred.glsl. It has a variable for each four values, and no array or loop.

    Weights are literals, which a shader in software reads several times as fast as uniforms.
    """
    layers, lines = _layers(params), []
    features, views = np.split(np.asarray(layers[0]["kernel"]), [field.levels * field.features])
    kernel = np.vstack([in_groups(features, field.features), views])
    waves = ["view", *(f"{wave}({2.0**k} * view)" for k in range(field.view_octaves) for wave in ("sin", "cos"))]
    parts = [f"{wave}.{axis}" for wave in waves for axis in "xyz"] + ["0.0"] * (-len(views) % 4)
    values = [f"mean[{j}]" for j in range((len(kernel) - len(views)) // 4)]
    values += [f"vec4({', '.join(four)})" for four in np.reshape(parts, (-1, 4))]
    for n, layer in enumerate(layers):
        after = np.asarray(layers[n + 1]["kernel"]) if n + 1 < len(layers) else np.eye(3)
        used = after.any(axis=1) | (not after.any())
        lines += [f"vec4 x{n}_{j} = {f'max({value}, 0.0)' if n else value};" for j, value in enumerate(values)]
        matrices = padded(padded(kernel[:, used], 0), 1).reshape(len(values), 4, -1, 4).transpose(2, 0, 1, 3)
        values = [
            _literal("vec4", bias) + "".join(f"\n + {_literal('mat4', one)} * x{n}_{j}" for j, one in enumerate(row))
            for bias, row in zip(padded(layer["bias"][used], 0).reshape(-1, 4), matrices, strict=True)
        ]
        kernel = after[used]
    return "\n".join([*lines, f"return ({values[0]}).rgb;"])


def in_groups(kernel: np.ndarray, size: int) -> np.ndarray:
    """A kernel whose inputs come so many at a time, with each such group padded to whole `vec4`s."""
    return padded(np.reshape(kernel, (-1, size, kernel.shape[1])), 1).reshape(-1, kernel.shape[1])


def _literal(kind: str, values: np.ndarray) -> str:
    return f"{kind}({','.join(f'{x:.5g}' for x in values.ravel())})"
