"""Trying a run's losses and optimiser on shapes alone, so that a mistake is told before anything is compiled."""

import functools
import inspect
import logging

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from plnerf_jax.fields.base import Params
from plnerf_jax.geometry.cameras import CameraTable
from plnerf_jax.geometry.rays import Rays
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.system.errors import UserError, listing, require
from plnerf_jax.training import optimisers
from plnerf_jax.training.batches import Batch, Pixels, Shared
from plnerf_jax.training.capture import parameters, planarity
from plnerf_jax.training.groups import Groups
from plnerf_jax.training.objective import Inputs, all_losses, evaluate, has_own_regulariser, regulariser_values
from plnerf_jax.training.ray_batches import RayBatch
from plnerf_jax.training.settings import Training

_log = logging.getLogger(__name__)


class _Extras(dict[str, Array]):
    def __missing__(self, name: str) -> Array:
        has = f"only {listing([*map(repr, self)])}" if self else "none"
        raise UserError(
            f"A loss reads the extra {name!r} of its pixels, and Data.extras has {has}. Name the folder of its maps, "
            f"as in Data.extras = {{{name!r}: 'FOLDER'}}."
        )


jax.tree_util.register_pytree_node(_Extras, lambda x: ((dict(x),), None), lambda _, parts: _Extras(*parts))


def against_baked_steps(model: Model, training: Training) -> str | None:
    """What keeps a run from `Training.baked_share`, if anything does. A baked ray has one pass, of a few samples."""
    of_losses = "depth_weight", "sparsity_weight", "planarity_weight", "losses", "refine_poses"
    obstacles = {
        "another model than the fast one": not (model.strategy.defers_shading and model.field.table_levels())
        or model.field.stage_starts(),
        "Renderer.skip": model.renderer.skip,
        "dense updates of the table": not training.gradient_samples or callable(training.optimiser),
    } | {f"Training.{name}": getattr(training, name) for name in of_losses}
    return next((name for name, holds in obstacles.items() if holds), None)


def check(model: Model, training: Training, pixels: Pixels | None = None) -> None:
    """Raises `UserError` unless the strategy, each loss and the optimiser can be used for training."""
    require(
        model.strategy.trains,
        f"The strategy @{model.strategy.name} only renders. Train without it, then give eval or render "
        f"--gin_bindings='Renderer.strategy = @{model.strategy.name}'.",
    )
    require(
        not training.refine_poses or model.strategy.differentiable_in_rays(model.renderer),
        f"Training.refine_poses needs gradients to reach the rays, and under @{model.strategy.name} with these "
        "settings they do not. Set Renderer.skip = False, or refine with instant_capture.gin and train on the "
        "poses that it writes.",
    )
    if training.baked_share and (obstacle := against_baked_steps(model, training)):
        raise UserError(f"Training.baked_share cannot be used with {obstacle}. Set it to 0.")
    if training.planarity_weight and not Groups.of(training).number:
        _log.warning(
            "Training.planarity_weight has no effect, because no row of %d rays fits. Raise Training.batch_size.",
            planarity.ROW,
        )
    if training.gradient_samples and has_own_regulariser(model, training):
        _log.info("A regulariser of yours may touch any row of a table, so tables take a dense gradient and Adam.")
    if pixels:
        pixels.check_patches(training)
    for name, loss in all_losses(model, training).items():
        try:
            inspect.signature(loss).bind(None)
        except TypeError as error:
            raise UserError(
                f"The loss {name} cannot be called with the inputs alone ({error}). Define it as {name}(inputs), "
                "and give each further argument a default or a binding."
            ) from None

    jax.eval_shape(functools.partial(trial_values, model, training, pixels), *model.trial())
    optimisers.check(training, model.trial()[0])


def trial_values(
    model: Model, training: Training, pixels: Pixels | None, params: Params, rays: Rays, passes: list[Pass]
) -> object:
    """Every loss on the results of `Model.trial`, for tracing. With patches, there is one for each ray of those."""
    rays, passes = jax.tree.map(lambda x: jnp.repeat(x, training.patch_size**2, axis=0), (rays, passes))
    count, one = len(rays.near), jnp.ones(())
    rgba, known = jnp.zeros((count, 4), jnp.uint8), pixels.pool.distances if pixels else None
    distances = None if known is None else jnp.ones((count, known.shape[-1]))
    params = params | parameters.initial(training, pixels.photos if pixels else 1)
    keys = jax.random.split(jax.random.key(0), count)
    maps = pixels.pool.extras if pixels else {}
    extras = _Extras({name: jnp.zeros((count, *x.shape[1:]), x.dtype.kind + "4") for name, x in maps.items()})
    drawn = Batch._make((*jnp.zeros((3, count), int), rgba, jnp.ones(count), distances, extras))
    shared = Shared(np.int32(0), CameraTable(jnp.ones((1, 3, 4)), jnp.ones((1, 4)), None), one, np.ones((1, 2), int))
    shared = pixels.overview(model.space, 0) if pixels else shared
    shared = jax.tree.map(jnp.asarray, shared._replace(step=0, progress=one, depth_share=one))
    inputs = Inputs.of(passes, rays, params, RayBatch(rays, drawn, keys, drawn.weight, shared), model, training)
    return evaluate(inputs), regulariser_values(Inputs.without_rays(params, shared, model, training))
