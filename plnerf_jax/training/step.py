"""The loss and the training step. What makes the step fast wraps it from outside, and is in `fast/`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from plnerf_jax.fields.base import Params
from plnerf_jax.kernels.budgets import Budget
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.system.tuning import platform
from plnerf_jax.training import objective, optimisers
from plnerf_jax.training.capture import exposure, poses
from plnerf_jax.training.capture.parameters import PHOTOS
from plnerf_jax.training.ray_batches import RayBatch, squared_norm, sum_over_devices
from plnerf_jax.training.settings import Training


class State(NamedTuple):
    params: Params
    optimiser: Any  # The optimiser's state, such as Adam's moments.
    occupancy: Occupancy | None


class Metrics(NamedTuple):
    """Means over a batch: each loss term by name, the final pass's squared error, and each pass's opacity."""

    terms: dict[str, Float[Array, ""]]
    mse: Float[Array, ""]
    opacity: Float[Array, "passes"]  # Without that of an opaque far end.
    # Each ray's discounted squared error, for `Training.error_sampling`. It alone is joined over devices, not summed.
    errors: Float[Array, "rays"] | None = None


class Stats(NamedTuple):
    """A step's `Metrics`, with the sum of its terms and whether its gradients were finite."""

    loss: Float[Array, "..."]
    mse: Float[Array, "..."]
    opacity: Float[Array, "... passes"]
    finite: Bool[Array, "... networks"]
    terms: dict[str, Float[Array, "..."]] = {}
    errors: Float[Array, "... rays"] | None = None
    needed: Float[Array, "... calls"] | None = None  # The shares of a `Budget` that it needed, if it had one.
    overflowed: Bool[Array, "..."] | None = None  # Whether that was too much, so that it must be taken again.


class Step(NamedTuple):
    """The two halves of a step. Each wrapper in `fast/` takes such a pair and returns another."""

    # From the parameters and this device's rays, to their part of the batch's gradient and of its `Metrics`.
    gradient: Callable[[Params, RayBatch], tuple[Params, Any]]
    # From the gradient, the optimiser's state, the parameters and whether to change them, to new parameters and state.
    update: Callable[[Params, Any, Params, Array], tuple[Params, Any]]


class Now(NamedTuple):
    """Where a run stands. All of it may be arrays of the compiled program."""

    step: Int[Array, ""]  # The number of steps taken.
    training: Training
    factors: Params  # What multiplies each parameter's learning rate.
    pixel_count: Any  # The number of pixels in all training photos.


class Plan(NamedTuple):
    """What is decided once for a model's step, before it is traced. `fast.planned` adds the wrappers."""

    loss: Callable[..., tuple[Array, Any]]  # `loss_fn`, with the model and its losses.
    networks: tuple[str, ...]
    wrappers: tuple[Callable[[Step, Now], Step], ...] = ()  # From the inside out.
    budget: Budget | None = None  # The capacities that a step can overflow, if it has any.


def plain_plan(model: Model, training: Training) -> Plan:
    losses = objective.terms(model, training)
    return Plan(functools.partial(loss_fn, model=model, regularise=False, losses=losses), model.networks)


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

    Without `regularise`, it leaves out the terms that depend on the parameters alone. The trainer calls it so, and adds
    their gradient apart, so its logged loss has only the terms on rays. Those are the `losses`, by default all in use.
    """
    of_photos = PHOTOS in params  # Whether poses or exposures may be learnt, as they are not in the paper.
    rays = poses.refined_rays(params, batch, model.space) if of_photos else batch.rays
    passes = model.render(params, rays, batch.keys, occupancy, batch.shared.progress)
    if of_photos:
        passes = exposure.with_exposure(passes, params, batch.pixels.view, batch.pixels.rgba, model.space)

    inputs = objective.Inputs.of(passes, rays, params, batch, model, training)
    terms = {name: batch.mean(values) for name, values in objective.evaluate(inputs, losses).items()}
    if regularise:
        terms |= objective.regulariser_values(params, batch.shared.progress, batch.shared.pixel_count, model, training)

    errors = ((passes[-1].rgb - inputs.target) ** 2).mean(axis=-1)
    opacity = [(one.weights[:, :-1] if model.opaque_far else one.weights).sum(axis=-1) for one in passes]
    each = jnp.where(batch.weight > 0, inputs.robust_weights**2 * errors, 0.0) if training.error_sampling else None
    return sum(terms.values(), jnp.zeros(())), Metrics(terms, batch.mean(errors), batch.mean(jnp.stack(opacity)), each)


def plain(loss: Callable[[Params, RayBatch], tuple[Array, Any]], optimiser: optax.GradientTransformation) -> Step:
    """`jax.grad` of a loss such as `loss_fn`, and an optax update."""

    def update(grads: Params, moments: Any, params: Params, wanted: Array) -> tuple[Params, Any]:
        def updated(old: tuple[Params, Any]) -> tuple[Params, Any]:
            changes, moments = optimiser.update(grads, old[1], old[0])
            return optax.apply_updates(old[0], changes), moments

        return platform().only_if(wanted, updated, (params, moments))

    return Step(jax.grad(loss, has_aux=True), update)


def take_step(
    plan: Plan, now: Now, state: State, batch: RayBatch, wanted: Array | bool = True
) -> tuple[State, Any, Bool[Array, "networks"]]:
    """One step on this device's share of a batch, under `pmap`. Gives the state, the metrics and what was finite.

    The state is unchanged unless the step is `wanted`, and the loss and each network's gradient are finite.
    """
    loss = functools.partial(plan.loss, training=now.training, occupancy=state.occupancy)
    step = plain(loss, optimisers.scheduled(now.training, now.factors, now.step))
    for wrapper in plan.wrappers:
        step = wrapper(step, now)
    grads, metrics = step.gradient(state.params, batch)
    grads, metrics = sum_over_devices((grads, metrics))  # Rays are weighted so that this sum is the batch's mean.
    squares = jnp.stack([squared_norm((grads[name], grads.get(PHOTOS))) for name in plan.networks])
    finite = jnp.isfinite(sum(metrics.terms.values()) + squares)  # Adam's second moment needs the square.
    params, moments = step.update(grads, state.optimiser, state.params, finite.all() & wanted)
    return State(params, moments, state.occupancy), metrics, finite
