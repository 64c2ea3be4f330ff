"""The `Training` settings that have no effect, and with the other parts' rules, all that training ignores."""

import dataclasses
from collections.abc import Iterator

import jax

from plnerf_jax.evaluation import ignored as of_evaluation
from plnerf_jax.evaluation.settings import Evaluation
from plnerf_jax.fields import Field
from plnerf_jax.fields import ignored as of_fields
from plnerf_jax.kernels import shards
from plnerf_jax.rendering import ignored as of_rendering
from plnerf_jax.rendering import strategies
from plnerf_jax.rendering.model import Model
from plnerf_jax.scenes import ignored as of_scenes
from plnerf_jax.scenes.scene import Scene
from plnerf_jax.scenes.settings import Data
from plnerf_jax.system.errors import Ignored, without_effect
from plnerf_jax.training import objective, optimisers, traced
from plnerf_jax.training.fast.sparse_tables import SparseTables
from plnerf_jax.training.groups import Groups
from plnerf_jax.training.settings import Training

# A strategy that draws no samples still does for the depth loss.
USED_BY_DEPTH_LOSS = ("Renderer.sampler", "Renderer.num_fine")


def in_training(
    model: Model, training: Training, data: Data, evaluation: Evaluation, scene: Scene | None, asked_for_lazy: bool
) -> dict[str, str]:
    """For each setting that training ignores or cuts short, the rest of a sentence that says so."""
    rules = [*of_rendering.by_settings(model), *of_fields.by_layers(model.field), *of_fields.by_settings(model.field)]
    rules += [*by_settings(model, training), *of_evaluation.by_settings(evaluation), *of_scenes.by_settings(data)]
    if scene:
        rules += [*of_scenes.by_scene(data, scene), *by_scene(model, training, scene, asked_for_lazy)]
    return cut_short(training) | _less_those_of_depth(without_effect(rules), training)


def unused_settings(field: Field, strategy: strategies.Strategy, training: Training) -> dict[str, str]:
    """The settings that mean nothing for this field, each with the reason.

    Those of the field's usual strategy always count as used, so that a preset can be given another.
    """
    usual = strategies.usual(field).unused_settings
    unused = {name: reason for name, reason in strategy.unused_settings.items() if name in usual}
    return _less_those_of_depth(field.unused_settings | unused, training)


def _less_those_of_depth(reasons: dict[str, str], training: Training) -> dict[str, str]:
    return {name: why for name, why in reasons.items() if not (training.depth_weight and name in USED_BY_DEPTH_LOSS)}


def by_settings(model: Model, training: Training) -> Iterator[Ignored]:
    renderer, field = model.renderer, model.field
    yield not renderer.skip, "Training.dense_steps Training.occupancy_every", "Renderer.skip is False"
    first_update = renderer.skipping.next_update(0, training.phase_end(training.dense_steps), training.occupancy_every)
    yield first_update >= training.steps, "Training.occupancy_every", "the run ends before the first update"
    yield not training.depth_weight, "Training.depth_centred Training.depth_over_all_rays", "Training.depth_weight is 0"
    yield not training.smoothness_weight, "Grid.colour_smoothness", "Training.smoothness_weight is 0"
    yield not training.planarity_weight, "Training.planarity_revision", "Training.planarity_weight is 0"
    yield not training.clearance_weight, "Training.relative_clearance", "Training.clearance_weight is 0"
    yield not training.distortion_weight, "Training.phase_in_distortion", "Training.distortion_weight is 0"
    yield not training.fit_exposure, "Training.exposure_rate", "Training.fit_exposure is False"
    yield not training.refine_poses, "Training.pose_rate", "Training.refine_poses is False"
    yield not training.phase_end(training.crop_steps), "Training.crop_fraction", "Training.crop_steps is 0"
    yield training.crop_fraction == 1, "Training.crop_steps", "Training.crop_fraction is 1"
    yield not field.sized_for(100, 1e6), "Training.size_from_photos", f"{type(field).__name__} has no sizes to choose"
    untrained = "Training.crop_steps Training.crop_fraction Training.constant_steps FeatureGrid.capped_until"
    untrained += " FeatureGrid.opened_by HashGrid.opened_by proposal.annealed_by deferred.annealed_by"
    untrained += " multinerf.anneal_slope"
    yield training.init_from, untrained, "Training.init_from gives trained weights"
    yield training.decay == 1, "Training.decay_from", "Training.decay is 1"
    yield model.strategy.warming_up(renderer) == renderer, "Training.constant_steps", "the rule is constant anyway"
    yield not field.lazy_parameters, "Training.lazy_tables", f"{type(field).__name__} has no table to update by rows"
    regularised = training.smoothness_weight or objective.has_own_regulariser(model, training)
    yield regularised, "Training.lazy_tables", "a regulariser, such as Training.smoothness_weight, touches every row"
    yield training.error_sampling, "Training.background_rate", "Training.error_sampling decides which pixels are drawn"
    yield (
        training.gradient_samples and not SparseTables.of(model, training),
        "Training.gradient_samples",
        "it needs a hash grid that is queried once along a ray, as under @deferred, and no optimiser or regulariser "
        "of your own",
    )
    yield not traced.calls_users_code(model, training), "Data.extras", "no loss in Training.losses is there to read it"
    yield "interlevel" not in model.strategy.loss_terms(), "Training.interlevel_weight", "the strategy has no proposal"
    # What is learnt for each photo keeps Adam and its schedule, whatever trains the networks.
    no_adam = not (training.fit_exposure or training.refine_poses or training.robust_threshold)
    adams = "Training.weight_decay Training.lazy_tables" + " Training.adam_beta2 Training.adam_epsilon" * no_adam
    yield callable(training.optimiser), adams, "it is a setting of the built-in Adam, which Training.optimiser replaces"
    rates = "Training.learning_rate" + " Training.decay Training.decay_from Training.warmup_steps" * no_adam
    yield optimisers.has_own_rate(training), rates, "Training.optimiser has a learning rate of its own"


def by_scene(model: Model, training: Training, scene: Scene, asked_for_lazy: bool) -> Iterator[Ignored]:
    """`asked_for_lazy` is whether the user, and no preset, set `Training.lazy_tables`."""
    space, views = scene.space, [view for part in scene.splits.values() for view in part]
    yield (
        space.kind != "unbounded",
        "Training.clearance_weight Training.relative_clearance",
        "the scene is not unbounded",
    )
    no_points = all(view.frame.points is None for view in views)
    yield no_points and not training.depth_weight, "Training.points_weight", "the scene has no 3D points"
    yield (
        asked_for_lazy and _has_only_small_tables(dataclasses.replace(model, space=space)),
        "Training.lazy_tables",
        f"a table of under {shards.LARGE} numbers is updated whole",
    )
    opaque_far = model.strategy.opaque_far(model.renderer, space)
    yield not space.isolated or opaque_far, "Training.random_background", "no background shows in this scene"
    yield space.backdrop, "Training.random_background", "the photos' backdrop is opaque"
    yield (
        training.background_rate < 1 and all(view.rgba()[..., 3].all() for view in views[:: 1 + len(views) // 3]),
        "Training.background_rate",
        "the photos have no transparent pixels",
    )


def cut_short(training: Training) -> dict[str, str]:
    """For each phase or size that is cut short, the rest of a sentence that says so."""
    cut = {
        f"Training.{name}": f"is cut to {training.phase_end(steps)}, a tenth of the run"
        for name in ("warmup_steps", "crop_steps", "constant_steps", "dense_steps")
        if training.phase_end(steps := getattr(training, name)) < steps
    }
    if (rays := Groups.of(training).rays) < training.batch_size:
        cut["Training.batch_size"] = f"is cut to {rays}, which is whole patches"
    return cut


def _has_only_small_tables(model: Model) -> bool:
    model = model.at_stage(len(model.field.stage_starts()))
    params = jax.eval_shape(model.init, jax.random.key(0))["fine"]
    sizes = [params[name].size for name in model.field.lazy_parameters if name in params]
    return bool(sizes) and max(sizes) < shards.LARGE
