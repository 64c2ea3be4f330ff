"""Each wrapper in `training/fast`, against the plain step that it wraps.

Sparse tables are another optimiser, so `test_sparse_tables.py` holds their gradient and their update apart.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from plnerf_jax import config
from plnerf_jax.kernels import shards
from plnerf_jax.kernels.budgets import Budget
from plnerf_jax.kernels.sparse import sparse_map
from plnerf_jax.rendering import Model
from plnerf_jax.system import devices
from plnerf_jax.training import Metrics, RayBatch, Training, loss_fn, regulariser
from plnerf_jax.training.fast import capacities, lazy_rows, planned
from plnerf_jax.training.fast.blocks import in_blocks
from plnerf_jax.training.fast.regularisers import regularised
from plnerf_jax.training.fast.sharded import sharded
from plnerf_jax.training.ray_batches import Shared
from plnerf_jax.training.step import Now, Plan, State, take_step
from tests.helpers import Balls

RAYS, TABLES = 600, [("fine", "table")]
SETTINGS = Training(learning_rate=0.1, adam_epsilon=1e-3)
ADAM = optax.chain(optax.identity(), optax.scale_by_adam(eps=1e-3))
RANDOM = np.random.default_rng(0)
PARAMS = {"fine": {"table": np.float32(RANDOM.normal(size=(400, 4))), "bias": np.float32([0.1, 0.2, 0.3, 0.4])}}
ROWS, KEPT = RANDOM.integers(100, size=RAYS) * 4, RANDOM.random(RAYS) < 0.3


def loss(params, batch, **_):
    """A table lookup for three rays in ten."""
    found = sparse_map(lambda p, row: jnp.tanh(p["table"][row] + p["bias"]), params["fine"], batch.rays, batch.pixels)
    errors = ((found - 0.5) ** 2).mean(axis=-1)
    return batch.mean(errors), Metrics({"error": batch.mean(errors)}, batch.mean(errors), jnp.zeros(1), errors)


def wrapped(*wrappers, loss=loss):
    return Plan(loss, ("fine",), wrappers)


def stepped(plan, layout=shards.Replicated, training=SETTINGS):
    """The parameters, Adam's moments and the metrics after one step on two devices."""

    def run(rows, kept):
        batch = RayBatch(rows, kept, None, jnp.full(len(rows), 1 / RAYS), Shared(0.0, 0.0, 1.0, None))
        params = jax.tree.map(jnp.asarray, PARAMS)
        now = Now(jnp.int32(0), training, jax.tree.map(lambda _: 1.0, params), 1.0)
        state, metrics, finite = take_step(plan, now, State(params, layout.own(ADAM.init(params)), None), batch)
        return state.params, layout.whole(state.optimiser, ADAM.init(params)), tuple(metrics[:4]), finite

    return devices.unreplicate(jax.pmap(run, devices.AXIS)(ROWS.reshape(2, -1), KEPT.reshape(2, -1)))


def assert_close(found, expected):
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-6), found, expected)


@pytest.fixture(scope="module")
def expected():
    return stepped(wrapped())


def test_the_plain_step_is_jax_grad_and_optax_on_the_whole_batch(expected):
    def by_hand(params):
        errors = ((KEPT[:, None] * jnp.tanh(params["fine"]["table"][ROWS] + params["fine"]["bias"]) - 0.5) ** 2).mean(1)
        return errors.mean(), errors

    grads, errors = jax.jit(jax.grad(by_hand, has_aux=True))(PARAMS)
    changes, moments = jax.jit(ADAM.update)(grads, ADAM.init(PARAMS))
    params = optax.apply_updates(PARAMS, jax.tree.map(lambda x: -0.1 * x, changes))
    assert_close((*expected[:2], expected[2][3]), (params, moments, errors))


def with_capacity(table, samples):
    budget = Budget((table, samples))
    by_rows = functools.partial(lazy_rows.by_rows, tables=TABLES, budget=budget)
    return capacities.within(wrapped(functools.partial(in_blocks, size=150), by_rows, sharded), budget, TABLES)


@pytest.mark.parametrize(
    ("plan", "layout"),
    [
        pytest.param(wrapped(functools.partial(in_blocks, size=7)), shards.Replicated, id="blocks"),
        pytest.param(wrapped(sharded), shards, id="shards"),
        pytest.param(wrapped(functools.partial(lazy_rows.by_rows, tables=TABLES), sharded), shards, id="lazy rows"),
        pytest.param(with_capacity(0.5, 0.5), shards, id="capacities, around all of them"),
    ],
)
def test_a_wrapped_step_is_the_plain_one(plan, layout, expected, monkeypatch):
    monkeypatch.setattr(shards, "LARGE", 100)
    assert_close(stepped(plan, layout), expected)


@pytest.mark.parametrize("shares", [(0.05, 0.5), (0.5, 0.1)])
def test_a_step_that_overflows_either_capacity_changes_nothing(shares, monkeypatch):
    monkeypatch.setattr(shards, "LARGE", 100)
    params, moments, *_ = stepped(with_capacity(*shares), shards)
    jax.tree.map(np.testing.assert_array_equal, (params, moments), (PARAMS, ADAM.init(PARAMS)))


def test_a_regulariser_counts_once_however_many_devices_there_are(monkeypatch):
    def penalty(params):
        return 0.01 * (params["fine"]["table"] ** 2).sum()

    def with_penalty(params, batch, **_):
        value, metrics = loss(params, batch)
        return value + batch.weight.sum() * penalty(params), metrics

    model = Model(Balls()).with_renderer(num_fine=0)
    training = dataclasses.replace(SETTINGS, losses=[regulariser(lambda inputs: penalty(inputs.params))])
    wrapper = functools.partial(regularised, model=model)
    found = stepped(wrapped(wrapper), training=training)
    assert_close(found, stepped(wrapped(loss=with_penalty)))
    monkeypatch.setattr(shards, "LARGE", 100)
    assert_close(stepped(wrapped(sharded, wrapper), shards, training), found)


@pytest.mark.parametrize("preset", ["blender_linear.gin", "llff_constant.gin", "depth_linear.gin"])
def test_on_a_card_the_papers_presets_meet_no_wrapper(preset, monkeypatch):
    monkeypatch.setenv("PLNERF_CARD", "H100")
    settings = config.load(preset)
    plan = planned(Model(settings.field, settings.renderer), settings.training, settings.training.batch_size, Budget())
    assert (plan.loss.func, plan.wrappers, plan.budget) == (loss_fn, (), None)


def test_the_released_sums_over_blocks_are_those_over_the_batch():
    from plnerf_jax.training.ray_batches import over_blocks, sum_over_blocks

    batch = RayBatch(jnp.arange(5.0), None, None, jnp.full(5, 0.2), None)
    total = sum_over_blocks(lambda scale, block: Metrics({}, 0.0, 0.0, scale * block.mean(block.rays)), 3.0, batch, 2)
    mean, each = over_blocks(lambda scale, block: (block.mean(block.rays), scale * block.rays), 3.0, batch, 2)
    assert_close((total.errors, mean, each), (6.0, 2.0, 3 * np.arange(5)))
