"""The names that a gin file can refer to with @."""

import dataclasses
from typing import Any, Literal, TypeVar

from plnerf_jax.errors import require, suggest
from plnerf_jax.evaluation.settings import Evaluation
from plnerf_jax.fields import DIVeR, Field, Grid, MipNeRF, NeRF, base
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.scenes.settings import Data
from plnerf_jax.training.settings import Training
from plnerf_jax.volume.rules import constant, linear
from plnerf_jax.volume.sampling import precise, surrogate

Kind = Literal["field", "rule", "sampler", "activation"]
T = TypeVar("T")

# The kind of thing that each setting of that name refers to.
REFERENCES: dict[str, Kind] = {
    "field": "field",
    "quadrature": "rule",
    "sampler": "sampler",
    "activation": "activation",
}

_registered: dict[Kind, dict[str, Any]] = {kind: {} for kind in REFERENCES.values()}


@dataclasses.dataclass(frozen=True)
class Model:
    field: type[Field] = NeRF
    dtype: Literal["float32", "bfloat16"] = "float32"  # Of the networks' matrix products; ray maths stays float32.


SECTIONS: dict[str, type] = {section.__name__: section for section in (Model, Renderer, Training, Data, Evaluation)}


def register(kind: Kind, thing: T) -> T:
    """Makes a field class, rule, sampler or activation available to gin under its `__name__`."""
    require(kind in _registered, f"Cannot register a {kind!r}. {suggest(kind, _registered)}")
    _registered[kind][thing.__name__] = thing  # type: ignore[attr-defined]
    return thing


def registered(kind: Kind) -> dict[str, Any]:
    return _registered[kind]


for _field in (NeRF, MipNeRF, DIVeR, Grid):
    register("field", _field)
for _rule in (constant, linear):
    register("rule", _rule)
for _sampler in (surrogate, precise):
    register("sampler", _sampler)
for _activation in (base.relu, base.softplus, base.sharp_softplus, base.exp):
    register("activation", _activation)
