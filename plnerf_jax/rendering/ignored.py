"""The settings that the strategy, the rule and `Renderer`'s other settings leave without effect."""

from collections.abc import Iterator

from plnerf_jax.fields.ignored import by_layers
from plnerf_jax.rendering.model import Model
from plnerf_jax.system.errors import Ignored, without_effect
from plnerf_jax.volume.rules import CENTRED, linear_colour, linear_emission, linear_left

# skip.gin and mixed_precision.gin are given for these, so a field that gains nothing must say so.
EVEN_IN_A_PRESET = ("Renderer.march", "Model.mixed_precision")
_OF_TRAINING = (
    "rate_factor",
    "annealed_by",
    "anneal_slope",
    "loss",
)  # Among the settings of a strategy with proposals.
_RESAMPLING = "Renderer.centre_bins Renderer.resample_blur Renderer.resample_padding"


def in_rendering(model: Model) -> dict[str, str]:
    """For each setting that changes no picture of a trained run, the rest of a sentence that says so."""
    names = " ".join(["Renderer.noise", *(f"{model.strategy.name}.{name}" for name in _OF_TRAINING)])
    return without_effect([*by_settings(model), *by_layers(model.field), (True, names, "only training uses it")])


def by_settings(model: Model) -> Iterator[Ignored]:
    renderer, strategy, field = model.renderer, model.strategy, model.field
    for name, reason in strategy.ignored_settings(field, renderer).items():
        yield True, name, f"the strategy is @{strategy.name}, and {reason}"
    unskipped = "Renderer.march Renderer.occupancy_resolution"
    unskipped += "" if masks_itself(model) else " Renderer.empty_below Renderer.occupancy_margin"
    yield not renderer.skip, unskipped, "Renderer.skip is False. Set it, or give --skip to render a trained run"
    yield (
        not renderer.num_fine,
        f"{_RESAMPLING} Renderer.sampler Renderer.shared_network Training.coarse_weight",
        "Renderer.num_fine is 0, so there is no second pass",
    )
    yield (
        getattr(renderer.sampler, "centred", False) or renderer.quadrature in CENTRED,
        "Renderer.centre_bins",
        "this rule and sampler centre their bins anyway",
    )


def on_rule(model: Model) -> str | None:
    """A warning if the rule differs from the linear one only in its colour, and the strategy does not ask for that."""
    rule, strategy = model.renderer.quadrature, model.strategy
    if rule not in (linear_colour, linear_emission, linear_left) or strategy.colour_by_rule:
        return None
    return (
        f"Renderer.quadrature = @{rule.__name__} has no effect on colour, because the strategy is @{strategy.name}, "
        "which queries colour at samples of its own. The colours are those of @linear, and only mean depth differs. "
        "To compare these rules, bind another Renderer.strategy."
    )


def masks_itself(model: Model) -> bool:
    """Whether the finished model is defined only in the cells that its training found occupied."""
    return model.strategy.masked(model.field.clone(stage=len(model.field.stage_starts())))
