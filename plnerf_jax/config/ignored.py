"""Warning of settings that have no effect. Each folder's own `ignored.py` says which they are, and why."""

import dataclasses
import logging

from plnerf_jax.config.registry import owner_of, section_name
from plnerf_jax.config.run_config import USED_BY_DEPTH_LOSS, Config
from plnerf_jax.config.state import Binding
from plnerf_jax.evaluation import ignored as evaluation
from plnerf_jax.fields import Field
from plnerf_jax.fields import ignored as fields
from plnerf_jax.rendering import Strategy
from plnerf_jax.rendering import ignored as rendering
from plnerf_jax.rendering.model import Model
from plnerf_jax.scenes import ignored as scenes
from plnerf_jax.scenes.scene import Scene
from plnerf_jax.system.errors import Ignored, require
from plnerf_jax.training import ignored as training

_log = logging.getLogger(__name__)


def warn(config: Config, scene: Scene | None = None) -> Config:
    """Warns of each setting that was changed in vain, and returns `config` with a note not to warn of it again."""
    reasons, settings = in_training(config, scene), config.settings()
    changed = {name: settings[name] for name in reasons if name in settings and not config.is_default(name)}
    new = dict(pair for pair in changed.items() if pair not in config.excused)
    for name, value in new.items():
        _log.warning("%s = %s %s.", name, value, reasons[name])
    # Even a preset's, since one is given for nothing but its rule.
    if (note := rendering.on_rule(_model(config))) and ("Renderer.quadrature", note) not in config.excused:
        _log.warning(note)
        new["Renderer.quadrature"] = note
    return dataclasses.replace(config, excused=config.excused | set(new.items()))


def check_lines(config: Config, settings: list[Binding], warn: bool) -> None:
    """Refuses a line that means nothing for the field. With `warn`, one for another strategy draws a warning."""
    field, strategy, unused = type(config.field).__name__, config.strategy, config.unused_settings()
    lines = [(b, owner_of(b), f"{section_name(owner_of(b))}.{b.setting}") for b in settings]
    for binding, owner, name in lines:
        fits = isinstance(config.field, owner) or not issubclass(owner, Field)
        require(fits, f"In {binding.where}: {name} means nothing here, because Model.field is @{field}. Remove it.")
    for binding, owner, name in lines:
        reason = unused.get(name)
        require(reason is None, f"In {binding.where}: {name} means nothing for {field}, because {reason}. Remove it.")
        if warn and issubclass(owner, Strategy) and not isinstance(strategy, owner) and not binding.general:
            _log.warning("%s has no effect, because the strategy is @%s.", name, strategy.name)


def in_training(config: Config, scene: Scene | None = None) -> dict[str, str]:
    """For each setting that training ignores or cuts short, the rest of a sentence that says so."""
    model, asked_for_lazy = _model(config), ("Training.lazy_tables", "True") in config.chosen
    rules = [*rendering.by_settings(model), *fields.by_layers(model.field), *fields.by_settings(model.field)]
    rules += training.by_settings(model, config.training)
    rules += [*evaluation.by_settings(config.evaluation), *scenes.by_settings(config.data)]
    if scene:
        rules += scenes.by_scene(config.data, scene)
        rules += training.by_scene(model, config.training, scene, asked_for_lazy)
    used = USED_BY_DEPTH_LOSS if config.training.depth_weight else ()
    return training.cut_short(config.training) | {name: why for name, why in _named(rules).items() if name not in used}


def in_rendering(config: Config) -> dict[str, str]:
    """The same for the rendering of a trained run."""
    return _named([*rendering.by_settings(_model(config)), *fields.by_layers(config.field), rendering.AFTER_TRAINING])


def _named(rules: list[Ignored]) -> dict[str, str]:
    return {name: f"has no effect, because {why}" for holds, names, why in rules if holds for name in names.split()}


def _model(config: Config) -> Model:
    return Model(config.field, config.renderer)
