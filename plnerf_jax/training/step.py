"""The training step: gradients summed over blocks of rays and over devices, then Adam."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from plnerf_jax.devices import AXIS
from plnerf_jax.fields.base import Params
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.rendering.passes import uniform
from plnerf_jax.training import losses
from plnerf_jax.training.batches import Batch, Overview
from plnerf_jax.training.settings import Training

_PRIOR_EVERY = 4  # The smoothness prior touches every cell, so it is applied this rarely and this many times as hard.


class State(NamedTuple):
    params: Params
    optimiser: Any
    occupancy: Occupancy | None


class Stats(NamedTuple):
    loss: Float[Array, "..."]
    mse: Float[Array, "..."]  # Of the final pass.
    matter: Float[Array, "... passes"]  # The mean share of light that each pass stops, short of an opaque far end.
    finite: Bool[Array, "... networks"]  # Whether the loss and that network's gradient were.


def optimiser(training: Training) -> optax.GradientTransformation:
    """Adam's direction. The step applies the learning rate, so that a new stage's optimiser keeps the schedule."""
    clip = optax.clip(training.clip_gradients) if training.clip_gradients else optax.identity()
    return optax.chain(clip, optax.scale_by_adam(b2=training.adam_beta2, eps=training.adam_epsilon))


def gradients(
    model: Model, training: Training, state: State, overview: Overview, batch: Batch, step: Array
) -> tuple[Params, tuple[Array, Array, Array]]:
    """The whole batch's gradient, and its loss, error and matter, from this device's share. Runs under `pmap`."""
    count = len(batch.view)
    # A key for each ray of the whole batch, so that neither devices nor blocks change what is drawn.
    key = jax.random.fold_in(jax.random.key(overview.seed), step)
    index = jax.lax.axis_index(AXIS) * count + jnp.arange(count)
    weight = batch.weight / jnp.maximum(jax.lax.psum(batch.weight.sum(), AXIS), 1e-9)
    with_depth = jnp.zeros(count) if batch.distances is None else batch.weight * (batch.distances > 0).any(axis=-1)
    depth_weight = with_depth / jnp.maximum(jax.lax.psum(with_depth.sum(), AXIS), 1e-9)
    rays = model.space.rays(
        overview.cameras, jnp.asarray(batch.view), jnp.asarray(batch.column), jnp.asarray(batch.row)
    )
    inputs = rays, batch.rgba, batch.distances, index

    def block_loss(params: Params, block: Any) -> tuple[Array, tuple[Array, Array, Array]]:
        (rays, rgba, distances, index), weight, depth_weight = block
        keys = jax.vmap(functools.partial(jax.random.fold_in, key))(index)
        passes = model.render(params, rays, keys, state.occupancy)
        usual = behind = jnp.array(model.space.background)
        if training.random_background and model.space.isolated and not model.opaque_far:
            behind = uniform(keys, 51, 3)
        *coarse, per_ray = (losses.photometric(p, rgba, usual, behind) for p in passes)
        per_ray += training.coarse_weight * sum(coarse)
        final = passes[-1]
        error = losses.photometric(final, rgba, usual, usual)
        if training.sparsity_weight:
            per_ray += training.sparsity_weight * losses.sparsity(model, final)
        if training.distortion_weight:
            # Phased in, because at full strength it would fix surfaces wherever they first appear.
            per_ray += training.distortion_weight * (step / training.steps) ** 2 * losses.distortion(final, rays)
        loss = (weight * per_ray).sum()
        if training.depth_weight:
            k = model.renderer.num_fine or model.renderer.num_coarse
            misses = losses.depth(model, final, rays, distances, (jnp.arange(k) + uniform(keys, 50, k)) / k)
            loss += training.depth_weight * (depth_weight * misses).sum()
        stopped = [(p.weights[:, :-1] if model.opaque_far else p.weights).sum(axis=-1) for p in passes]
        return loss, (loss, (weight * error).sum(), (weight * jnp.stack(stopped)).sum(axis=-1))

    size = min(count, model.training_block_size)

    def in_blocks(x: Array, mode: str) -> Array:
        padded = jnp.pad(x, [(0, -count % size)] + [(0, 0)] * (x.ndim - 1), mode=mode)
        return padded.reshape(-1, size, *x.shape[1:])

    def add_block(total: Any, block: Any) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, jax.grad(block_loss, has_aux=True)(state.params, block)), None

    # The last block is filled with copies of a real ray, at weight 0.
    blocks = (
        jax.tree.map(lambda x: in_blocks(x, "edge"), inputs),
        *(in_blocks(w, "constant") for w in (weight, depth_weight)),
    )
    zero = (
        jax.tree.map(jnp.zeros_like, state.params),
        (jnp.zeros(()), jnp.zeros(()), jnp.zeros(model.num_passes)),
    )
    return jax.lax.psum(jax.lax.scan(add_block, zero, blocks)[0], AXIS)


def update(
    model: Model, training: Training, state: State, overview: Overview, factors: Params, batch: Batch, step: Array
) -> tuple[State, Stats]:
    """One step. If anything in it is not finite, the state is returned unchanged."""
    grads, (loss, mse, matter) = gradients(model, training, state, overview, batch, step)
    if training.smoothness_weight:
        # A prior counts for less the more pixels there are to overrule it.
        strength = _PRIOR_EVERY * training.smoothness_weight / overview.pixel_count
        prior = jax.grad(lambda params: strength * sum(map(model.field.roughness, params.values())))
        grads = jax.lax.cond(
            step % _PRIOR_EVERY == 0, lambda g: jax.tree.map(jnp.add, g, prior(state.params)), lambda g: g, grads
        )
    # Squares, because Adam's second moment must not overflow either.
    squares = [sum(jnp.vdot(g, g) for g in jax.tree.leaves(grads[name])) for name in model.networks]
    finite = jnp.isfinite(loss + jnp.stack(squares))
    directions, moments = optimiser(training).update(grads, state.optimiser)
    rate = training.rate(step)
    stepped = jax.tree.map(lambda p, factor, d: p - rate * factor * d, state.params, factors, directions), moments
    params, moments = jax.tree.map(functools.partial(jnp.where, finite.all()), stepped, (state.params, state.optimiser))
    return State(params, moments, state.occupancy), Stats(loss, mse, matter, finite)


@functools.lru_cache(maxsize=4)
def compiled_steps(model: Model, training: Training) -> Callable[..., tuple[State, Stats]]:
    """A `pmap` of (state, overview, batches, first step, count) that takes `count` steps in one dispatch.

    `batches` always has `steps_per_dispatch` entries, so one program serves any count, and how steps are
    grouped does not change their results.
    """

    def steps(state: State, overview: Overview, batches: Batch, first: Array, count: Array) -> tuple[State, Stats]:
        factors = jax.tree.map_with_path(
            lambda path, _: model.field.rate_factor(path[1].key, overview.coverage), state.params
        )

        def one(i: Array, carry: tuple[State, Stats]) -> tuple[State, Stats]:
            state, stats = update(
                model, training, carry[0], overview, factors, jax.tree.map(lambda x: x[i], batches), first + i
            )
            return state, jax.tree.map(lambda history, value: history.at[i].set(value), carry[1], stats)

        n = len(batches.view)
        blank = Stats(
            jnp.zeros(n),
            jnp.zeros(n),
            jnp.zeros((n, model.num_passes)),
            jnp.ones((n, len(model.networks)), bool),
        )
        return jax.lax.fori_loop(0, count, one, (state, blank))

    return jax.pmap(steps, axis_name=AXIS, donate_argnums=0)
