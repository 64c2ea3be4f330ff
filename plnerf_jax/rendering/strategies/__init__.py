"""Where along a ray the field is queried, in how many passes, and by which networks. One file for each way."""

from collections.abc import Hashable
from typing import Any

from plnerf_jax.fields.base import Field
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies.authors import Authors
from plnerf_jax.rendering.strategies.baked import Baked
from plnerf_jax.rendering.strategies.base import Strategy
from plnerf_jax.rendering.strategies.cones import Cones
from plnerf_jax.rendering.strategies.deferred import Deferred
from plnerf_jax.rendering.strategies.fixed_step import FixedStep
from plnerf_jax.rendering.strategies.gauss_laguerre import GaussLaguerre
from plnerf_jax.rendering.strategies.hierarchical import Hierarchical
from plnerf_jax.rendering.strategies.multinerf import MultiNeRF
from plnerf_jax.rendering.strategies.proposal import Proposal
from plnerf_jax.rendering.strategies.split import Split
from plnerf_jax.rendering.strategies.voxels import Voxels
from plnerf_jax.system.errors import require

__all__ = [
    "BUILT_IN",
    "Authors",
    "Baked",
    "Cones",
    "Deferred",
    "FixedStep",
    "GaussLaguerre",
    "Hierarchical",
    "MultiNeRF",
    "Proposal",
    "Split",
    "Strategy",
    "Voxels",
    "chosen",
    "usual",
]

BUILT_IN: dict[str, type[Strategy]] = {
    kind.name: kind
    for kind in (
        Hierarchical,
        Proposal,
        Cones,
        MultiNeRF,
        Deferred,
        FixedStep,
        Voxels,
        GaussLaguerre,
        Authors,
        Split,
        Baked,
    )
}


def usual(field: Field) -> Strategy:
    return BUILT_IN[field.usual_strategy]()


def chosen(field: Field, renderer: Renderer) -> Strategy:
    """`Renderer.strategy`, or the field's usual one. Raises `UserError` if it cannot render this field."""
    strategy = usual(field) if renderer.strategy is None else renderer.strategy
    _check(strategy)
    outputs = field.outputs_optical_depth
    fitting = ", ".join(
        f"@{name}" for name, kind in BUILT_IN.items() if kind.needs_optical_depth == outputs and kind is not Baked
    )
    needed, given = ("density", "optical depth") if outputs else ("optical depth", "density")
    require(
        strategy.needs_optical_depth == outputs or isinstance(strategy, Baked),
        f"The strategy @{strategy.name} needs a field's {needed}, but {type(field).__name__} gives {given}, "
        f"so set Renderer.strategy to one that fits: {fitting}.",
    )
    return strategy


def _check(strategy: Any) -> None:
    name = getattr(strategy, "__name__", type(strategy).__name__)
    require(not isinstance(strategy, type), f"Renderer.strategy is the class {name}. Give an instance of it: {name}().")
    require(
        isinstance(strategy, Strategy) and type(strategy).render is not Strategy.render,
        f"{name} is not a complete strategy. Subclass plnerf_jax.rendering.Strategy and define "
        "render(self, context, params); the base class has the rest.",
    )
    require(
        isinstance(strategy, Hashable),
        f"The strategy {name} cannot be hashed. Declare it with @dataclasses.dataclass(frozen=True).",
    )
