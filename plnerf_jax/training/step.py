"""The loss and the training step. What makes the step fast wraps it from outside, and is in `fast/`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from plnerf_jax.fields.base import Params
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.system.tuning import platform
from plnerf_jax.training import objective, optimisers
from plnerf_jax.training.capture import exposure, poses
from plnerf_jax.training.capture.parameters import PHOTOS
from plnerf_jax.training.fast.plan import Plan
from plnerf_jax.training.ray_batches import RayBatch, squared_norm, sum_over_devices
from plnerf_jax.training.settings import Training
from plnerf_jax.training.state import State, Stats, Step


class Metrics(NamedTuple):
    """Means over a batch: each loss term by name, the final pass's squared error, and each pass's opacity."""

    terms: dict[str, Float[Array, ""]]
    mse: Float[Array, ""]
    opacity: Float[Array, "passes"]  # Without that of an opaque far end.
    # Per-ray squared error times the squared robust weight, for `Training.error_sampling`. All-gathered, not summed.
    errors: Float[Array, "rays"] | None = None


def loss_fn(
    params: Params,
    batch: RayBatch,
    model: Model,
    training: Training,
    occupancy: Occupancy | None = None,
    regularise: bool = True,
    losses: dict[str, objective.Loss] | None = None,
) -> tuple[Float[Array, ""], Metrics]:
    """The loss of a batch of rays, and its metrics. It is pure, so `jax.grad` and `jax.jit` apply.

    Without `regularise`, it leaves out the terms that depend on the parameters alone. `train_step` calls it so, and
    adds their gradient once for the whole batch. `losses` are the terms on rays, by default all in use.
    """
    of_photos = PHOTOS in params  # Whether poses or exposures may be learnt, as they are not in the paper.
    rays = poses.refined_rays(params, batch, model.space) if of_photos else batch.rays
    passes = model.render(params, rays, batch.keys, occupancy, training.annealing(batch.shared.progress))
    if of_photos:
        passes = exposure.with_exposure(passes, params, batch.pixels.view, batch.pixels.rgba, model.space)

    inputs = objective.Inputs.of(passes, rays, params, batch, model, training, occupancy)
    terms = {name: batch.mean(values) for name, values in objective.evaluate(inputs, losses).items()}
    if regularise:
        terms |= objective.regulariser_values(
            objective.Inputs.without_rays(params, batch.shared, model, training, occupancy)
        )

    errors = ((passes[-1].rgb - inputs.target) ** 2).mean(axis=-1)
    opacity = [(one.weights[:, :-1] if model.opaque_far else one.weights).sum(axis=-1) for one in passes]
    each = jnp.where(batch.weight > 0, inputs.robust_weights**2 * errors, 0.0) if training.error_sampling else None
    return sum(terms.values(), jnp.zeros(())), Metrics(terms, batch.mean(errors), batch.mean(jnp.stack(opacity)), each)


def train_step(
    state: State,
    batch: RayBatch,
    model: Model,
    training: Training,
    wanted: Array | bool = True,
    plan: Plan | None = None,
) -> tuple[State, Stats]:
    """One step on this device's share of a batch, under a `pmap` whose axis is named `AXIS`. The trainer runs this too.

    The first `state` is from `first_state`. The update is skipped if `wanted` is False, as for a padding step, or if
    the loss or any gradient is not finite. `plan` selects the wrappers in `fast/`.
    """
    plan = plan or Plan.of(model, training)
    loss = functools.partial(loss_fn, model=model, training=training, occupancy=state.occupancy, regularise=False)
    factors = plan.own_factors(
        optimisers.rate_factors(model, training, state.params, batch.shared.coverage), state.params
    )
    optimiser = optimisers.scheduled(training, factors, batch.shared.step)
    # Without wrappers, these are `jax.grad(loss)` and an optax update. `factors` are learning-rate multipliers.
    gradient, update = plan.wrapped(_plain(plan.counted(loss), optimiser), batch, training, factors, state.occupancy)

    grads, metrics = sum_over_devices(gradient(state.params, batch))  # Rays are weighted so that this is the mean.
    total: Any = sum(metrics.terms.values())
    squares = jnp.stack([squared_norm((grads[name], grads.get(PHOTOS))) for name in model.networks])
    finite = jnp.isfinite(total + squares)  # Squared norms, since a square that overflows would ruin Adam's state.
    if training.clip_norm:
        grads = grads | {name: _shortened(grads[name], training.clip_norm) for name in model.networks}
    params, moments = update(grads, state.optimiser, state.params, finite.all() & wanted)

    stats = Stats(total, metrics.mse, metrics.opacity, finite, metrics.terms, metrics.errors)
    if plan.capacity:
        stats = stats._replace(needed=metrics.needed.value, overflowed=plan.capacity.overflows(metrics.needed.value))
    return State(params, moments, state.occupancy), stats


def _shortened(grads: Params, most: float) -> Params:
    """Scaled down to a norm of `most`. optax's version would see only this device's shard of a large parameter."""
    factor = most / jnp.maximum(jnp.sqrt(squared_norm(grads)), most)
    return jax.tree.map(lambda x: factor * x, grads)


def _plain(loss: Callable[[Params, RayBatch], tuple[Array, Any]], optimiser: optax.GradientTransformation) -> Step:
    """`jax.grad` of a loss such as `loss_fn`, and an optax update."""

    def update(grads: Params, moments: Any, params: Params, wanted: Array) -> tuple[Params, Any]:
        def updated(old: tuple[Params, Any]) -> tuple[Params, Any]:
            changes, moments = optimiser.update(grads, old[1], old[0])
            return optax.apply_updates(old[0], changes), moments

        return platform().only_if(wanted, updated, (params, moments))

    return Step(jax.grad(loss, has_aux=True), update)
