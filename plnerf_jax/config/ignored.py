"""The settings that have no effect where they stand, each with the reason. They draw a warning, never a refusal."""

import dataclasses
import logging
from collections.abc import Iterable, Iterator

import jax

from plnerf_jax.config.registry import section_name
from plnerf_jax.config.run_config import USED_BY_DEPTH_LOSS, Config
from plnerf_jax.kernels import shards
from plnerf_jax.rendering.model import Model
from plnerf_jax.scenes import prepared
from plnerf_jax.scenes.scene import Scene
from plnerf_jax.training import objective, optimisers
from plnerf_jax.training.sparse_tables import SparseTables
from plnerf_jax.volume.rules import CENTRED, linear_colour, linear_emission, linear_left

# Whether the settings have no effect, their names, and why.
Rule = tuple[object, str, str]
_RESAMPLING = "Renderer.centre_bins Renderer.resample_blur Renderer.resample_padding"
_log = logging.getLogger(__name__)


def warn(config: Config, scene: Scene | None = None) -> Config:
    """Warns of each setting that was changed in vain, and returns `config` with a note not to warn of it again."""
    reasons = in_training(config) | (_named(_on_scene(config, scene)) if scene else {})
    settings, defaults = config.settings(), _defaults(config)
    new = {
        name: settings[name]
        for name in reasons
        if name in settings and settings[name] != defaults.get(name) and (name, settings[name]) not in config.excused
    }
    for name, value in new.items():
        _log.warning("%s = %s %s.", name, value, reasons[name])
    # Even a preset's, since one is given for nothing but its rule.
    if (note := on_rule(config)) and ("Renderer.quadrature", note) not in config.excused:
        _log.warning(note)
        new["Renderer.quadrature"] = note
    return dataclasses.replace(config, excused=config.excused | set(new.items()))


def on_rule(config: Config) -> str | None:
    """A warning if the rule differs from the linear one only in its colour, and the strategy does not ask for that."""
    rule, strategy = config.renderer.quadrature, config.strategy
    if rule not in (linear_colour, linear_emission, linear_left) or getattr(strategy, "colour_by_rule", True):
        return None
    return (
        f"Renderer.quadrature = @{rule.__name__} has no effect on colour, because the strategy is @{strategy.name}, "
        "which queries colour at samples of its own. The colours are those of @linear, and only mean depth differs. "
        "To compare these rules, bind another Renderer.strategy."
    )


def in_training(config: Config) -> dict[str, str]:
    """For each setting that training ignores or cuts short, the rest of a sentence that says so."""
    training = config.training
    cut = {
        f"Training.{name}": f"is cut to {training.phase_end(steps)}, a tenth of the run"
        for name in ("warmup_steps", "crop_steps", "constant_steps", "dense_steps")
        if training.phase_end(steps := getattr(training, name)) < steps
    }
    ignored = _named([*_by_renderer(config), *_by_training(config), *_by_data(config)])
    if training.depth_weight:  # Its samples are drawn even where the strategy draws none.
        ignored = {name: why for name, why in ignored.items() if name not in USED_BY_DEPTH_LOSS}
    return cut | ignored


def in_rendering(config: Config) -> dict[str, str]:
    """The same for the rendering of a trained run."""
    names = "Renderer.noise proposal.rate_factor proposal.annealed_by deferred.rate_factor deferred.annealed_by"
    return _named([*_by_renderer(config), (True, names, "only training uses it")])


def _by_renderer(config: Config) -> Iterator[Rule]:
    renderer, strategy, field = config.renderer, config.strategy, config.field
    for name, reason in strategy.ignored_settings(field, renderer).items():
        yield True, name, f"the strategy is @{strategy.name}, and {reason}"
    yield not field.has_mixed_precision, "Model.mixed_precision", f"{type(field).__name__} has no layers that follow it"
    unskipped = "Renderer.march Renderer.occupancy_resolution"
    unskipped += "" if masks_itself(config) else " Renderer.empty_below Renderer.occupancy_margin"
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


def _by_training(config: Config) -> Iterator[Rule]:
    training, renderer, field = config.training, config.renderer, config.field
    for name, reason in field.ignored_settings().items():
        yield True, f"{type(field).__name__}.{name}", reason
    yield not renderer.skip, "Training.dense_steps Training.occupancy_every", "Renderer.skip is False"
    first_update = renderer.skipping.next_update(0, training.phase_end(training.dense_steps), training.occupancy_every)
    yield first_update >= training.steps, "Training.occupancy_every", "the run ends before the first update"
    yield not training.depth_weight, "Training.depth_centred Training.depth_over_all_rays", "Training.depth_weight is 0"
    yield not training.fit_exposure, "Training.exposure_rate", "Training.fit_exposure is False"
    yield not training.refine_poses, "Training.pose_rate", "Training.refine_poses is False"
    yield not training.phase_end(training.crop_steps), "Training.crop_fraction", "Training.crop_steps is 0"
    yield training.crop_fraction == 1, "Training.crop_steps", "Training.crop_fraction is 1"
    yield training.decay == 1, "Training.decay_from", "Training.decay is 1"
    yield config.strategy.warming_up(renderer) == renderer, "Training.constant_steps", "the rule is constant anyway"
    yield not training.smoothness_weight, "Grid.colour_smoothness", "Training.smoothness_weight is 0"
    yield not field.lazy_parameters, "Training.lazy_tables", f"{type(field).__name__} has no table to update by rows"
    model = Model(field, renderer)
    regularised = training.smoothness_weight or objective.has_own_regulariser(model, training)
    yield regularised, "Training.lazy_tables", "a regulariser, such as Training.smoothness_weight, touches every row"
    yield training.error_sampling, "Training.background_rate", "Training.error_sampling decides which pixels are drawn"
    yield (
        training.gradient_samples and not SparseTables.of(model, training).levels,
        "Training.gradient_samples",
        "it needs a hash grid under @deferred, or under @proposal without skipping, and no optimiser or regulariser "
        "of your own",
    )
    yield "interlevel" not in config.strategy.loss_terms(), "Training.interlevel_weight", "the strategy has no proposal"
    # What is learnt for each photo keeps Adam and its schedule, whatever trains the networks.
    no_adam = not (training.fit_exposure or training.refine_poses or training.robust_threshold)
    adams = "Training.weight_decay Training.lazy_tables" + " Training.adam_beta2 Training.adam_epsilon" * no_adam
    yield callable(training.optimiser), adams, "it is a setting of the built-in Adam, which Training.optimiser replaces"
    rates = "Training.learning_rate" + " Training.decay Training.decay_from Training.warmup_steps" * no_adam
    yield optimisers.has_own_rate(training), rates, "Training.optimiser has a learning rate of its own"


def _by_data(config: Config) -> Iterator[Rule]:
    data = config.data
    hosted = data.dir in [prepared.PREFIX + s for s in prepared.HOSTED]
    yield not config.evaluation.lpips, "Evaluation.lpips_weights", "Evaluation.lpips is None. Set it, or give --lpips"
    yield not data.check_cameras, "Data.leave_out_misposed", "Data.check_cameras is False"
    yield data.downscale, "Data.llff_factor", "Data.downscale sets the size"
    yield data.model, "Data.format", "Data.model names a COLMAP model"
    yield data.cut_out_object, "Data.masks", "Data.cut_out_object uses the masks as transparency"
    yield data.dir and not hosted, "Data.download_url", "the scene is not one that is downloaded"
    yield hosted, "Data.format Data.model", "a downloaded scene is read as its makers laid it out"


def _on_scene(config: Config, scene: Scene) -> Iterator[Rule]:
    data, space, views = config.data, scene.space, [view for part in scene.splits.values() for view in part]
    frames, opaque_far = [view.frame for view in views], config.strategy.opaque_far(config.renderer, space)
    yield scene.format != "llff", "Data.llff_factor", "this is not an LLFF scene. Use --downscale"
    yield any(frame.split for frame in frames), "Data.holdout", "the scene lists its own splits"
    yield any(frame.split == "val" for frame in frames), "Data.validation", "the scene has its own validation views"
    yield space.kind != "unbounded", "Data.box_margin Training.clearance_weight", "the scene is not unbounded"
    yield data.box, "Data.box_margin", "Data.box is set"
    yield not scene.masked, "Data.masks", "the scene has no masks of pixels to ignore"
    yield not any(frame.depth for frame in frames), "Data.depth_unit Data.depth_along", "the scene has no depth maps"
    yield (
        all(frame.points is None for frame in frames) and not config.training.depth_weight,
        "Training.points_weight",
        "the scene has no 3D points",
    )
    yield (
        ("Training.lazy_tables", "True") in config.chosen and _has_only_small_tables(config, scene),
        "Training.lazy_tables",
        f"a table of under {shards.LARGE} numbers is updated whole",
    )
    yield not space.isolated or opaque_far, "Training.random_background", "no background shows in this scene"
    yield (
        config.training.background_rate < 1
        and all(view.rgba()[..., 3].all() for view in views[:: 1 + len(views) // 3]),
        "Training.background_rate",
        "the photos have no transparent pixels",
    )


def masks_itself(config: Config) -> bool:
    """Whether the finished model is defined only in the cells that its training found occupied."""
    return config.strategy.masked(config.field.clone(stage=len(config.field.stage_starts())))


def _has_only_small_tables(config: Config, scene: Scene) -> bool:
    model = Model(config.field, config.renderer, scene.space).at_stage(len(config.field.stage_starts()))
    params = jax.eval_shape(model.init, jax.random.key(0))["fine"]
    sizes = [params[name].size for name in model.field.lazy_parameters if name in params]
    return bool(sizes) and max(sizes) < shards.LARGE


def _named(rules: Iterable[Rule]) -> dict[str, str]:
    return {name: f"has no effect, because {why}" for holds, names, why in rules if holds for name in names.split()}


def _defaults(config: Config) -> dict[str, str]:
    """The settings of the same field and strategy, with nothing else changed."""
    parts = config.field, config.strategy
    plain = Config().settings()
    for part in filter(dataclasses.is_dataclass, parts):
        name = section_name(type(part))
        plain |= {f"{name}.{field.name}": repr(field.default) for field in dataclasses.fields(part)}  # type: ignore[arg-type]
    return plain
