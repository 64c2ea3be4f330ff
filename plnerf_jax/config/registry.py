"""The sections and the short names that gin knows."""

import dataclasses
from typing import Any, ClassVar, Literal, TypeVar

from plnerf_jax.config import state
from plnerf_jax.evaluation.settings import Evaluation
from plnerf_jax.fields import DIVeR, FeatureGrid, Field, Grid, HashGrid, MipNeRF, NeRF, base
from plnerf_jax.rendering import strategies
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.scenes.settings import Data
from plnerf_jax.system.errors import require, suggest
from plnerf_jax.training.settings import Training
from plnerf_jax.volume import authors, node_samplers, rules, sampling

Kind = Literal["field", "strategy", "rule", "sampler", "activation", "loss"]
T = TypeVar("T")

# The kind of thing that each setting of that name refers to.
REFERENCES: dict[str, Kind] = {
    "field": "field",
    "strategy": "strategy",
    "quadrature": "rule",
    "sampler": "sampler",
    "activation": "activation",
    "losses": "loss",
}

_registered: dict[Kind, dict[str, Any]] = {kind: {} for kind in REFERENCES.values()}


@dataclasses.dataclass(frozen=True)
class ModelSettings:
    """Which field is trained, and the precision of its matrix products."""

    field: type[Field] = NeRF  # @NeRF, @MipNeRF, @DIVeR, @Grid, @HashGrid, @FeatureGrid, or your own.
    # The type of the inputs to the networks' matrix products. Parameters and the maths along a ray stay float32.
    dtype: Literal["float32", "bfloat16"] = "float32"
    # How far those products may round float32 inputs. None takes the device's default, which keeps 10 bits of
    # mantissa on a recent GPU, 7 on a TPU and all on a CPU. 'highest' keeps all everywhere.
    precision: Literal["bfloat16", "tensorfloat32", "highest"] | None = None
    # Keep the activations between layers, and their gradients, in bfloat16. It is for @NeRF, @MipNeRF and @DIVeR.
    mixed_precision: bool = False

    name: ClassVar[str] = "Model"  # In gin.


def section_name(section: type) -> str:
    """What gin files call a class of settings."""
    return getattr(section, "name", None) or section.__name__


SECTIONS: dict[str, type] = {section_name(cls): cls for cls in (ModelSettings, Renderer, Training, Data, Evaluation)}


def register(kind: Kind, thing: T) -> T:
    """Gives a field, strategy, rule, sampler, activation or loss its short name in gin, even if that was taken."""
    require(kind in _registered, f"Cannot register a {kind!r}. {suggest(kind, _registered)}")
    name = thing.__name__  # type: ignore[attr-defined]
    name = getattr(thing, "name", name) if kind == "strategy" else name
    _registered[kind][name] = state.adopt(thing, name, thing.__module__ or "__main__", alias=True).wrapped
    return thing


def registered(kind: Kind) -> dict[str, Any]:
    return _registered[kind]


_BUILT_IN: dict[Kind, Any] = {
    "field": (NeRF, MipNeRF, DIVeR, Grid, HashGrid, FeatureGrid),
    "strategy": strategies.BUILT_IN.values(),
    "rule": (
        rules.constant,
        rules.midpoint,
        rules.linear,
        rules.linear_colour,
        rules.linear_emission,
        rules.linear_left,
    ),
    "sampler": (sampling.surrogate, sampling.precise, node_samplers.histogram, node_samplers.l0, authors.clamped),
    "activation": (base.relu, base.softplus, base.sharp_softplus, base.exp),
}
for _name, _section in SECTIONS.items():
    state.adopt(_section, _name, _section.__module__, alias=True)
for _kind, _things in _BUILT_IN.items():
    for _thing in _things:
        register(_kind, _thing)
