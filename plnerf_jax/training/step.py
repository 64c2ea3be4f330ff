"""The training step: gradients summed over blocks of rays and over devices, then Adam."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from plnerf_jax import compat
from plnerf_jax.devices import AXIS
from plnerf_jax.fields.base import Params
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.training import lazy, objective, photos, shards
from plnerf_jax.training.batches import Batch, Overview
from plnerf_jax.training.settings import Training

__getattr__ = compat.forwards(__name__)

Totals = tuple[dict[str, Any], Array, Array]


class State(NamedTuple):
    params: Params
    optimiser: Any
    occupancy: Occupancy | None


class Stats(NamedTuple):
    loss: Float[Array, "..."]
    mse: Float[Array, "..."]  # Of the final pass.
    matter: Float[Array, "... passes"]  # The mean share of light that each pass stops, short of an opaque far end.
    finite: Bool[Array, "... networks"]  # Whether the loss and that network's gradient were.
    terms: dict[str, Float[Array, "..."]] = {}  # They add up to the loss.


def optimiser(training: Training) -> optax.GradientTransformation:
    """Adam's direction. The step applies the learning rate, so that a new stage's optimiser keeps the schedule."""
    clip = optax.clip(training.clip_gradients) if training.clip_gradients else optax.identity()
    adam = optax.scale_by_radam if training.optimiser == "radam" else optax.scale_by_adam
    decay = [optax.add_decayed_weights(training.weight_decay)] if training.weight_decay else []
    return optax.chain(clip, adam(b2=training.adam_beta2, eps=training.adam_epsilon), *decay)


def batch_gradients(
    model: Model, training: Training, state: State, overview: Overview, batch: Batch, step: Array
) -> tuple[Params, Totals]:
    """The whole batch's gradient, and its terms, error and matter, from this device's share. Runs under `pmap`."""
    return jax.lax.psum(_own_gradients(model, training, state, overview, batch, step), AXIS)


def _own_gradients(
    model: Model, training: Training, state: State, overview: Overview, batch: Batch, step: Array
) -> tuple[Params, Totals]:
    count = len(batch.view)
    # A key for each ray of the whole batch, so that neither devices nor blocks change what is drawn.
    key = jax.random.fold_in(jax.random.key(overview.seed), step)
    index = jax.lax.axis_index(AXIS) * count + jnp.arange(count)
    weight = batch.weight / jnp.maximum(jax.lax.psum(batch.weight.sum(), AXIS), 1e-9)
    depth_share = jnp.zeros(())
    if batch.distances is not None:
        depth_share = jax.lax.psum((weight * (batch.distances > 0).any(axis=-1)).sum(), AXIS)
    pixels = jnp.asarray(batch.view), jnp.asarray(batch.column), jnp.asarray(batch.row)
    progress = step / training.steps

    def block_loss(params: Params, block: Any) -> tuple[Array, Totals]:
        (rays, pixels, rgba, distances, index), weight = block
        if training.refine_poses:
            rays = photos.across(model.space.rays(photos.refined(params, overview.cameras), *pixels))
        keys = jax.vmap(functools.partial(jax.random.fold_in, key))(index)
        passes = model.render(params, rays, keys, state.occupancy, progress)
        passes = photos.as_photographed(passes, params, pixels[0], rgba, model.space)
        inputs = objective.Inputs(passes, rays, params, progress, rgba, distances, depth_share, keys, model, training)
        terms = {name: (weight * values).sum() for name, values in objective.evaluate(inputs).items()}
        error = ((passes[-1].rgb - inputs.target) ** 2).mean(axis=-1)
        stopped = [(p.weights[:, :-1] if model.opaque_far else p.weights).sum(axis=-1) for p in passes]
        matter = (weight * jnp.stack(stopped)).sum(axis=-1)
        return sum(terms.values(), jnp.zeros(())), (terms, (weight * error).sum(), matter)

    size = min(count, model.training_block_size)

    def in_blocks(x: Array, mode: str) -> Array:
        padded = jnp.pad(x, [(0, -count % size)] + [(0, 0)] * (x.ndim - 1), mode=mode)
        return padded.reshape(-1, size, *x.shape[1:])

    def add_block(total: Any, block: Any) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, jax.grad(block_loss, has_aux=True)(state.params, block)), None

    # The last block is filled with copies of a real ray, at weight 0.
    per_ray = model.space.rays(overview.cameras, *pixels), pixels, batch.rgba, batch.distances, index
    blocks = jax.tree.map(lambda x: in_blocks(x, "edge"), per_ray), in_blocks(weight, "constant")
    blank = _blank_stats(model, training)
    zero = jax.tree.map(jnp.zeros_like, state.params), (blank.terms, blank.mse, blank.matter)
    return jax.lax.scan(add_block, zero, blocks)[0]


def update(
    model: Model, training: Training, state: State, overview: Overview, factors: Params, batch: Batch, step: Array
) -> tuple[State, Stats]:
    """One step. If anything in it is not finite, the state is returned unchanged."""
    factors = _own_factors(factors, state.params)
    after, stats = _update(model, training, _with_own_moments(state), overview, factors, batch, step)
    return after._replace(optimiser=shards.whole(after.optimiser, state.optimiser)), stats


def _update(
    model: Model, training: Training, state: State, overview: Overview, factors: Params, batch: Batch, step: Array
) -> tuple[State, Stats]:
    """`update`, given this device's shards of the optimiser's state and of the factors."""
    grads, totals = _own_gradients(model, training, state, overview, batch, step)
    # The tables' gradients stay with their devices, and only the rows that were touched are summed.
    tables = _lazy_tables(model, training, state.params)
    params, adam, rate = state.params, state.optimiser[1], training.rate(step)
    rows = {path: lazy.row_squares(grads[path[0]][path[1]]) for path in tables}
    dense, (terms, mse, matter) = shards.summed((_without(grads, tables), totals))
    dense = objective.with_priors(dense, model, training, params, jnp.asarray(overview.pixel_count), step)
    loss = jnp.asarray(sum(terms.values()))
    # Squares, because Adam's second moment must not overflow either.
    parts = [(dense[name], dense.get(photos.KEY)) for name in model.networks]
    squares = [sum(jnp.vdot(g, g) for g in jax.tree.leaves(part)) for part in parts]
    finite = jnp.isfinite(loss + jax.lax.psum(jnp.stack(squares), AXIS) + sum(row.sum() for row in rows.values()))

    def stepped(params: Params, moments: Any) -> tuple[Params, Any]:
        directions, moments = optimiser(training).update(dense, moments, params)
        directions = photos.steadied(directions, params, step / training.steps, training.batch_size)
        scaled = _without(factors, tables)
        return jax.tree.map(lambda p, factor, d: p - rate * factor * d, params, scaled, directions), moments

    rest, mu, nu = (_without(tree, tables) for tree in (params, adam.mu, adam.nu))
    moments = (state.optimiser[0], adam._replace(mu=mu, nu=nu), *state.optimiser[2:])
    # A branch, because on a CPU `where` keeps the whole update from being vectorised.
    own, moments = jax.lax.cond(finite.all(), stepped, lambda *same: same, shards.own(rest), moments)
    after = shards.whole(own, rest), moments[1].mu, moments[1].nu
    for owner, name in tables:
        table, touched = lazy.Table(*(tree[owner][name] for tree in (params, adam.mu, adam.nu))), rows[owner, name] > 0
        arguments = optimiser(training), state.optimiser, rate * factors[owner][name]
        for tree, new in zip(
            after, lazy.updated(table, grads[owner][name], touched & finite.all(), *arguments), strict=True
        ):
            tree[owner][name] = new
    return State(after[0], moments, state.occupancy), Stats(loss, mse, matter, finite, terms)


def _lazy_tables(model: Model, training: Training, params: Params) -> list[tuple[str, str]]:
    """None under a smoothness prior, which touches every row."""
    paths = [
        (owner, name)
        for owner, module in model.modules.items()
        for name in module.lazy_parameters
        if name in params[owner]
    ]
    wanted = training.lazy_tables and not training.smoothness_weight
    return [(owner, name) for owner, name in paths if wanted and params[owner][name].size >= shards.LARGE]


def _without(tree: Params, paths: list[tuple[str, str]]) -> Params:
    return {owner: {name: x for name, x in part.items() if (owner, name) not in paths} for owner, part in tree.items()}


@functools.lru_cache(maxsize=16)
def compiled_steps(model: Model, training: Training, sharded: bool = False) -> Callable[..., tuple[State, Stats]]:
    """A `pmap` of (state, overview, batches, first step, count) that takes `count` steps in one dispatch.

    `batches` always has `steps_per_dispatch` entries, so one program serves any count, and how steps are
    grouped does not change their results. With `sharded`, the optimiser's state comes and goes as `shards.placed`.
    """

    def steps(state: State, overview: Overview, batches: Batch, first: Array, count: Array) -> tuple[State, Stats]:
        def factor(path: Any, _: Array) -> float | Array:
            owner, name = path[0].key, path[1].key
            if owner == photos.KEY:
                return photos.rate_factor(training, name)
            return model.modules[owner].rate_factor(name, overview.coverage)

        factors = _own_factors(jax.tree.map_with_path(factor, state.params), state.params)

        def one(i: Array, carry: tuple[State, Stats]) -> tuple[State, Stats]:
            state, stats = _update(
                model, training, carry[0], overview, factors, jax.tree.map(lambda x: x[i], batches), first + i
            )
            return state, jax.tree.map(lambda history, value: history.at[i].set(value), carry[1], stats)

        blank = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (len(batches.view), *x.shape)), _blank_stats(model, training)
        )
        if sharded:
            return jax.lax.fori_loop(0, count, one, (state, blank))
        after, stats = jax.lax.fori_loop(0, count, one, (_with_own_moments(state), blank))
        return after._replace(optimiser=shards.whole(after.optimiser, state.optimiser)), stats

    return jax.pmap(steps, axis_name=AXIS, donate_argnums=0)


def _with_own_moments(state: State) -> State:
    return state._replace(optimiser=shards.own(state.optimiser))


def _own_factors(factors: Params, params: Params) -> Params:
    return jax.tree.map(lambda x, p: shards.own(jnp.broadcast_to(x, p.shape)) if jnp.ndim(x) else x, factors, params)


def _blank_stats(model: Model, training: Training) -> Stats:
    zero = jnp.zeros(())
    terms = dict.fromkeys(objective.terms(model, training), zero)
    return Stats(zero, zero, jnp.zeros(model.num_passes), jnp.ones(len(model.networks), bool), terms)
