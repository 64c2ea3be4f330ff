"""A trained model as the page needs it: the shader with its constants, the tables, and the colour network."""

import base64
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from plnerf_jax.fields.base import Params, exp
from plnerf_jax.fields.feature_grid import FeatureGrid
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.strategies import deferred, guided
from plnerf_jax.runs.run import Run
from plnerf_jax.runs.web import tables
from plnerf_jax.runs.web.tables import Quantised
from plnerf_jax.system.errors import require
from plnerf_jax.volume import built_in, curves, sampling

_MOST_SAMPLES = 48  # Of the page's slider, unless the run has more. The shader keeps an array of this length.
_GAUSS_POINTS, _DEPTH_COLOURS = 8, 17
_MOST_LAYERS = 6  # A deeper network sees its input again.


class Description(NamedTuple):
    scene: dict[str, Any]  # For the page's script.
    blocks: dict[str, list[str]]  # Each table's, as text.
    run: Run  # It renders what the page should, and a device is checked against it.


def check_exportable(model: Model, training_again: str) -> None:
    """Refuses what the shader does not mirror. `training_again` is a command that trains what it does."""
    field: Any = model.field
    renderer, remedy = model.renderer, f"To train a run that can be exported: {training_again}"
    require(
        type(field) is FeatureGrid and type(model.strategy) is deferred.Deferred,
        f"The page renders only the fast model, and this run is a {type(field).__name__} under @{model.strategy.name}. "
        f"{remedy}",
    )
    for lacking, setting in (
        (field.activation is not exp, "another FeatureGrid.activation than @exp"),
        (field.depth > _MOST_LAYERS, f"a FeatureGrid.depth over {_MOST_LAYERS}"),
        (field.table_levels().sizes.sum() * -(-field.features // 4) > tables.MOST_ROWS, "so large a table"),
        (renderer.skip, "Renderer.skip"),
    ):
        require(not lacking, f"The page cannot render a run with {setting}. {remedy}")
    for lacking, setting, value in (
        (renderer.quadrature not in built_in.RULES, "quadrature", "@linear_colour"),
        (renderer.sampler not in (sampling.surrogate, sampling.precise), "sampler", "@surrogate"),
        (renderer.resample_blur, "resample_blur", "False"),
        (renderer.jitter_tests, "jitter_tests", "False"),
    ):
        require(
            not lacking,
            f"The page's shader lacks this run's Renderer.{setting}. To export it with another, add "
            f"--gin_bindings='Renderer.{setting} = {value}'.",
        )


def described(run: Run, depth_range: tuple[float, float]) -> Description:
    """`depth_range` has the distances, in the input's units, that the ends of the colour map stand for."""
    import matplotlib

    model, params = run.model, run.params

    def table(name: str) -> tuple[np.ndarray, Any]:
        return params[name]["table"], model.modules[name].table_levels()

    features = list(tables.of_features(*table("fine")))
    densities = [*tables.of_densities(*table("first_proposal")), *tables.of_densities(*table("second_proposal"))]
    constants = _of_space(model) | _of_sampling(model) | _of_tables(model.field, params["fine"], features, densities)
    constants["DEPTH_RANGE"] = tuple(model.space.scale * distance for distance in depth_range)
    constants["DEPTH_COLOURS"] = [
        tuple(c[:3]) for c in matplotlib.colormaps["turbo"](np.linspace(0, 1, _DEPTH_COLOURS))
    ]
    source = {name: read(f"shader/{name}.glsl") for name in ("space", "tables", "volume", "deferred")}
    opening = "#version 300 es\nprecision highp float;\nprecision highp int;\n/* RULE */"
    shader = [opening, *(_declared(*pair) for pair in constants.items()), source["space"], source["tables"]]
    shader += [_levels("LEVELS", features), _levels("PROPOSAL_LEVELS", densities)]
    scene = {
        "shader": "\n".join([*shader, source["volume"], "/* NETWORK */", source["deferred"]]),
        "constants": {name: constants[name] for name in ("ISOLATED", "MIDDLE", "MOST_SAMPLES")},
        "scale": model.space.scale,
        "network": _layers(model.field, params["fine"]),
        "settings": {"rule": model.renderer.quadrature.__name__, "samples": _samples(model)},
    }
    blocks = {"features": list(tables.blocks(features)), "densities": list(tables.blocks(densities))}
    return Description(scene, blocks, run)


def read(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _samples(model: Model) -> int:
    assert isinstance(model.strategy, deferred.Deferred)
    return model.renderer.num_fine * model.strategy.image_factor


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


def _of_sampling(model: Model) -> dict[str, Any]:
    renderer, strategy = model.renderer, model.strategy
    assert isinstance(strategy, deferred.Deferred)
    proposed = max(renderer.num_coarse, strategy.num_between)
    return {
        "NUM_COARSE": renderer.num_coarse,
        "NUM_BETWEEN": strategy.num_between,
        "MOST_PROPOSED": proposed,
        "MOST_SAMPLES": max(proposed, _samples(model), _MOST_SAMPLES),
        "OPAQUE_FAR": model.opaque_far,
        "PRECISE": renderer.sampler is sampling.precise,
        "CENTRE_BINS": renderer.centre_bins,
        "PADDING": float(renderer.resample_padding),
        "SPREAD": strategy.spread + (0.5 - strategy.spread) * max(1 - 1 / strategy.annealed_by, 0.0),
        "THINNING": guided.THINNING,
        "LEAD": guided.LEAD,
        "EMPTY": deferred.EMPTY,
        "GAUSS": curves.gauss(_GAUSS_POINTS),
    }


def _of_tables(field: Any, params: Params, features: list[Quantised], densities: list[Quantised]) -> dict[str, Any]:
    return {
        "GROUPS": len(features),
        "BODY_CENTRED": field.body_centred,
        "VIEW_OCTAVES": field.view_octaves,
        "LEVEL_WEIGHT": [float(field.level_weights()[part.level]) for part in features],
        "SPACING": [float(part.of.spacings[part.level]) for part in features],
        "FEATURE_LOW": [tuple(part.low) for part in features],
        "FEATURE_RANGE": [tuple(part.range) for part in features],
        "DENSITY_KERNEL": list(map(tuple, _in_groups(params["density"]["kernel"], field.features).reshape(-1, 4))),
        "DENSITY_BIAS": float(params["density"]["bias"][0]),
        "PROPOSAL_LOW": [float(part.low[0]) for part in densities],
        "PROPOSAL_RANGE": [float(part.range[0]) for part in densities],
    }


def _in_groups(kernel: np.ndarray, size: int) -> np.ndarray:
    """A kernel whose inputs come so many at a time, with each such group padded to whole `vec4`s."""
    return tables.padded(np.reshape(kernel, (-1, size, kernel.shape[1])), 1).reshape(-1, kernel.shape[1])


def _layers(field: Any, params: Params) -> list[dict[str, Any]]:
    """In the layout that script/network.js describes, with inputs and outputs counted in fours."""
    features, views = np.split(np.asarray(params["hidden"]["kernel"]), [field.levels * field.features])
    first = params["hidden"] | {"kernel": np.vstack([_in_groups(features, field.features), _in_groups(views, 3)])}
    layers = []
    for layer in (first, *(params["trunk"][f"layer_{i}"] for i in range(field.depth - 1)), params["rgb"]):
        rows = tables.padded(np.vstack([layer["bias"], tables.padded(layer["kernel"], 0)]), 1)
        weights = base64.b64encode(rows.reshape(len(rows), -1, 4).swapaxes(0, 1).astype("<f4").tobytes()).decode()
        layers.append({"inputs": len(rows) // 4, "outputs": rows.shape[1] // 4, "weights": weights})
    return layers


def _levels(name: str, parts: Sequence[Quantised]) -> str:
    entries, start = [], 0
    for rows, _, _, level, levels in parts:
        mask = 0 if levels.dense[level] else 2**levels.table_bits - 1
        strides = ", ".join(f"{stride}u" for stride in levels.strides[level])
        entries.append(f"Level({_literal(levels.lattices[level].cells)}, uvec3({strides}), {mask}u, {start}u)")
        start += len(rows)
    return f"const Level {name}[] = Level[]({', '.join(entries)});"


def _declared(name: str, value: Any) -> str:
    """A GLSL constant. A tuple is a vector, and a list an array."""
    if isinstance(value, list):
        return f"const {_type(value[0])} {name}[] = {_type(value[0])}[]({', '.join(map(_literal, value))});"
    return f"const {_type(value)} {name} = {_literal(value)};"


def _type(value: Any) -> str:
    return f"vec{len(value)}" if isinstance(value, tuple) else type(value).__name__


def _literal(value: Any) -> str:
    if isinstance(value, tuple):
        return f"{_type(value)}({', '.join(repr(float(part)) for part in value)})"
    return repr(value).lower()
