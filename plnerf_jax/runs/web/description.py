"""A baked run as the page needs it: the shader with its constants and its colour network, and the grid of distances."""

import shlex
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from plnerf_jax.fields.base import exp
from plnerf_jax.fields.feature_grid import FeatureGrid
from plnerf_jax.rendering import baked_density, marching
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.strategies import baked, deferred
from plnerf_jax.runs.run import Run
from plnerf_jax.runs.web import network, packing
from plnerf_jax.runs.web.packing import padded
from plnerf_jax.system.errors import require
from plnerf_jax.volume import built_in, sampling

_MOST_LAYERS = 6  # A deeper network sees its input again.
_MOVING_QUANTILES, _MOVING_STEP = 4, 2.0


class Description(NamedTuple):
    scene: dict[str, Any]  # For the page's script.
    blocks: dict[str, list[str]]  # Each table's, as text.


def check_exportable(run: Run) -> None:
    """Refuses a model that the shader does not mirror, with a command that trains one that it does."""
    field: Any = run.model.field
    strategy = run.config.strategy if run.is_baked else run.model.strategy
    scene = f" --data_dir={shlex.quote(run.config.data.dir)}" if run.config.data.dir else ""
    preset = "instant_capture.gin" if run.config.training.fit_exposure else "instant.gin"
    remedy = (
        f"To train a run that can be exported: python -m plnerf_jax.train --gin_configs={preset}{scene} --minutes=10"
    )
    require(
        type(field) is FeatureGrid and type(strategy) is deferred.Deferred,
        f"The page renders only the fast model, and this run is a {type(field).__name__} under @{strategy.name}. "
        f"{remedy}",
    )
    for lacking, setting in (
        (field.activation is not exp, "another FeatureGrid.activation than @exp"),
        (field.depth > _MOST_LAYERS, f"a FeatureGrid.depth over {_MOST_LAYERS}"),
        (field.table_levels().sizes.sum() * -(-field.features // 4) > packing.MOST_TEXELS, "so large a table"),
    ):
        require(not lacking, f"The page cannot render a run with {setting}. {remedy}")


def described(run: Run, depth_range: tuple[float, float]) -> Description:
    """All of a baked run but what `packing.fitted` gives.

    `depth_range` has the distances, in the input's units, that the ends of the colour map stand for.
    """
    model, params, settings = run.model, run.params["fine"], _settings(run.model)
    field: Any = model.field
    voxels: Any = run.occupancy
    constants = _of_space(model) | {
        "OPAQUE_FAR": model.opaque_far,
        "CENTRE_BINS": model.renderer.centre_bins,
        "DARK": marching.DARK,
        "CLEAR": marching.CLEAR,
        "CURVED": baked_density.CURVED,
        "MOST_RATIO": baked.MOST_RATIO,
        "VOXELS_LOW": tuple(voxels.box[0]),
        "VOXELS_HIGH": tuple(voxels.box[1]),
        "VOXELS": voxels.lattice.cells,
        "SPACING": voxels.lattice.spacing,
        "RAW_LIMITS": tuple(voxels.limits),
        "BODY_CENTRED": field.body_centred,
        "TEXELS_IN_ROW": -(-field.features // 4),
        "GROUPS": field.levels * -(-field.features // 4),
        "DENSITY_BIAS": float(params["density"]["bias"][0]),
        "DENSITY_CAP": float(params.get("cap", 1e4)),
        "DEPTH_RANGE": tuple(model.space.scale * distance for distance in depth_range),
    }
    parts = ["#version 300 es\nprecision highp float;\nprecision highp int;\n/* RULE */"]
    parts += [f"const {_type(value)} {name} = {_literal(value)};" for name, value in constants.items()]
    parts += [read(f"shader/{name}.glsl") for name in ("space", "volume", "marching", "tables", "deferred")]
    shader = (
        "\n".join(parts).replace("/* LEVELS */", _levels(run)).replace("/* NETWORK */", network.source(field, params))
    )
    scene = {
        "shader": shader,
        "constants": {name: constants[name] for name in ("ISOLATED", "MIDDLE", "TEXELS_IN_ROW")},
        "scale": model.space.scale,
        "rows": len(params["table"]),
        "grid": voxels.grid.shape,
        "settings": settings,
        "rules": [rule.__name__ for rule in built_in.RULES],
        "moving": {
            "quantiles": min(settings["quantiles"], _MOVING_QUANTILES),
            "step": max(settings["step"], _MOVING_STEP),
        },
    }
    distances = np.maximum(-np.asarray(voxels.grid), 0).astype(np.uint8)
    return Description(scene, {"grid": [packing.as_text(distances.tobytes())]})


def read(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _settings(model: Model) -> dict[str, Any]:
    """Those that script/shading.js takes."""
    renderer = model.renderer
    for lacking, setting, value in (
        (renderer.quadrature not in built_in.RULES, "quadrature", "@midpoint"),
        (renderer.sampler not in (sampling.surrogate, sampling.precise), "sampler", "@precise"),
        (renderer.jitter_tests, "jitter_tests", "False"),
    ):
        require(
            not lacking,
            f"The page's shader lacks this run's Renderer.{setting}. To export it with another, add "
            f"--gin_bindings='Renderer.{setting} = {value}'.",
        )
    sampler = "precise" if renderer.sampler is sampling.precise else "surrogate"
    marched = {name: getattr(model.strategy, name) for name in ("step", "quantiles", "reweight")}
    return {"rule": renderer.quadrature.__name__, "sampler": sampler} | marched


def _of_space(model: Model) -> dict[str, Any]:
    space, (low, high) = model.space, np.array(model.space.field_box)
    return {
        "FORWARD": space.kind == "forward",
        "UNBOUNDED": space.kind == "unbounded",
        "ISOLATED": space.isolated,
        "AXIAL": space.axial,
        "ROAMING": space.roaming,
        "ROAMING_FROM": space.roaming_from,
        "NEAR": float(space.near * space.scale),
        "FAR": float(space.far * space.scale),
        "KNEE": float(space.knee),
        "NDC_ZOOM": space.ndc_zoom,
        "BOX_LOW": tuple(low),
        "BOX_HIGH": tuple(high),
        "MIDDLE": tuple((low + high) / 2),
        "HALF_SIDES": tuple((high - low) / 4),  # Of the box outside which an unbounded scene is contracted.
        "CONE_LIMIT": tuple(model.cone_limit or (1e9, 1.0)),
        "BACKGROUND": space.background,
    }


def _levels(run: Run) -> str:
    """A statement of shader/tables.glsl for each four features of each level."""
    field: Any = run.model.field
    levels, params, lines = field.table_levels(), run.params["fine"], []
    opened = np.clip(0.5 * field.levels * (1 + float(params["opened"])) - np.arange(field.levels), 0, 1)
    ranges = padded(127 * packing.units(run) * (opened * field.level_weights())[:, None], 1).reshape(
        field.levels, -1, 4
    )
    kernel = network.in_groups(params["density"]["kernel"], field.features).reshape(ranges.shape)
    for index, (level, texel) in enumerate(np.ndindex(ranges.shape[:2])):
        mask = 0 if levels.dense[level] else 2**levels.table_bits - 1
        strides = ", ".join(f"{stride}u" for stride in levels.strides[level])
        first = levels.sizes[:level].sum() * ranges.shape[1] + texel
        lines += [
            f"features[{index}] = {_literal(tuple(ranges[level, texel]))} * unfaded(cone.w / {levels.spacings[level]})",
            f"  * blended(point * {_literal(levels.lattices[level].cells)}, uvec3({strides}), {mask}u, {first}u,",
            f"    heldIndices[{index}], heldTexels[{index}]);",
            f"raw += dot(features[{index}], {_literal(tuple(kernel[level, texel]))});",
        ]
    return "\n  ".join(lines)


def _type(value: Any) -> str:
    """In GLSL, where a tuple is a vector."""
    return f"vec{len(value)}" if isinstance(value, tuple) else type(value).__name__


def _literal(value: Any) -> str:
    if isinstance(value, tuple):
        return f"{_type(value)}({', '.join(repr(float(part)) for part in value)})"
    return repr(value).lower()
