"""The loss and the training step."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from plnerf_jax.fields.base import Params
from plnerf_jax.kernels.budgets import Budget
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.system.devices import AXIS
from plnerf_jax.training import objective, optimisers, photos, rows
from plnerf_jax.training.batches import Batch, Overview
from plnerf_jax.training.ray_batches import RayBatch, over_blocks, ray_batch
from plnerf_jax.training.settings import Training, is_on
from plnerf_jax.training.sharding import Sharding
from plnerf_jax.training.sparse_tables import SparseTables


class State(NamedTuple):
    params: Params
    optimiser: Any  # The optimiser's state, such as Adam's moments.
    occupancy: Occupancy | None


class Metrics(NamedTuple):
    """Means over a batch: each loss term by name, the final pass's squared error, and each pass's opacity."""

    terms: dict[str, Float[Array, ""]]
    mse: Float[Array, ""]
    opacity: Float[Array, "passes"]  # Without that of an opaque far end.
    errors: Float[Array, "rays"] | None = None  # Each ray's discounted squared error, for `Training.error_sampling`.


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


def loss_fn(
    params: Params,
    batch: RayBatch,
    model: Model,
    training: Training,
    occupancy: Occupancy | None = None,
    regularise: bool = True,
) -> tuple[Float[Array, ""], Metrics]:
    """The loss of a batch of rays, and its metrics. It is pure, so `jax.grad` and `jax.jit` apply.

    Without `regularise`, it leaves out the terms that depend on the parameters alone.
    """
    rays = photos.refined_rays(params, batch, model.space)
    passes = model.render(params, rays, batch.keys, occupancy, batch.shared.progress)
    passes = photos.with_exposure(passes, params, batch.pixels.view, batch.pixels.rgba, model.space)

    inputs = objective.Inputs.of(passes, rays, params, batch, model, training)
    terms = {name: batch.mean(values) for name, values in objective.evaluate(inputs).items()}
    if regularise:
        terms |= objective.regulariser_values(params, batch.shared.progress, batch.shared.pixel_count, model, training)

    errors = ((passes[-1].rgb - inputs.target) ** 2).mean(axis=-1)
    opacity = [(one.weights[:, :-1] if model.opaque_far else one.weights).sum(axis=-1) for one in passes]
    each = jnp.where(batch.weight > 0, inputs.robust_weights**2 * errors, 0.0) if training.error_sampling else None
    return sum(terms.values(), jnp.zeros(())), Metrics(terms, batch.mean(errors), batch.mean(jnp.stack(opacity)), each)


def train_step(
    state: State,
    pixels: Batch,
    step: Array,
    overview: Overview,
    factors: Params,
    model: Model,
    training: Training,
    deal: bool = False,
    budget: Budget | None = None,
    active: Array | bool = True,
) -> tuple[State, Stats]:
    """One step on this device's share of a batch. It runs under `pmap`, as `dispatch.compiled_loop` arranges.

    `factors` multiply each parameter's learning rate. With `deal`, each device may keep only its own levels of a sparse
    table up to date, as `Trainer` allows. With a `budget`, the samples that survive skipping go into arrays of a fixed
    size. If those overflow, or a gradient is not finite, or the step is not `active`, the state is returned unchanged.
    """
    batch = ray_batch(pixels, step, overview, model, training, AXIS)
    plain = functools.partial(loss_fn, model=model, training=training, occupancy=state.occupancy, regularise=False)
    tables = SparseTables.of(model, training, deal)

    def loss(params: Params, block: RayBatch) -> Any:
        (value, metrics), needed = budget.run(plain, params, block) if budget else (plain(params, block), jnp.zeros(0))
        return value, (metrics, jnp.broadcast_to(needed, (len(block.weight), len(needed))))

    def gradient(params: Params, block: RayBatch) -> Any:
        grads, sampled, (metrics, needed) = tables.gradient(loss, params, block)
        return (grads, metrics._replace(errors=None)), ((sampled, metrics.errors), needed)

    size = model.rays_within(budget, training=True)
    size += -size % rows.ROW if is_on(training.planarity_weight) else 0  # So that no block ends within a row.
    (grads, metrics), (of_each_ray, needed) = over_blocks(gradient, state.params, batch, size)

    # Rays are weighted by their share of the whole batch, so a sum over devices is the batch's mean.
    sharding = Sharding.of(model, training, state.params)
    grads, metrics = sharding.sum_over_devices(grads, metrics)
    sampled, errors = jax.lax.all_gather(of_each_ray, AXIS, tiled=True)
    count, dense = overview.pixel_count, tables.with_dense_regularisers()
    grads = objective.add_regularisers(grads, state.params, step, count, model, dense, sharding.own)

    def update(grads: Params, moments: Any, params: Params) -> tuple[Params, Any]:
        updates, moments = optimisers.scheduled(training, factors, step).update(grads, moments, params)
        return optax.apply_updates(params, updates), moments

    total = jnp.asarray(sum(metrics.terms.values()))
    finite = sharding.finite(total, grads, model.networks, sampled)
    stats = Stats(total, metrics.mse, metrics.opacity, finite, metrics.terms, errors)
    applies = finite.all() & active
    shares: tuple[float, ...] = ()
    if budget:
        of_samples = jax.lax.pmax(needed.max(axis=0), AXIS)
        needed = jnp.concatenate([of_samples, sharding.shares_touched(grads)])
        stats = stats._replace(needed=needed, overflowed=active & budget.overflows(needed))
        applies, shares = applies & ~budget.overflows(needed), budget.first(len(needed))[len(of_samples) :]
    update_others = functools.partial(sharding.apply, optimisers.only_if(applies, update), grads, shares=shares)
    params, moments = tables.apply(update_others, sampled, state.optimiser, state.params, factors, step, count, applies)
    return State(params, moments, state.occupancy), stats
