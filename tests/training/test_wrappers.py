"""Each wrapper in `training/fast`, against the plain step that it wraps.

Sparse tables are another optimiser, so `test_sparse_tables.py` holds their gradient and their update apart.
"""

import dataclasses
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from plnerf_jax import config
from plnerf_jax.kernels import shards
from plnerf_jax.kernels.compaction import Capacity
from plnerf_jax.kernels.sparse import sparse_map
from plnerf_jax.rendering import Model
from plnerf_jax.system import devices
from plnerf_jax.training import Metrics, RayBatch, State, Training, regulariser, step, train_step
from plnerf_jax.training.batches import Shared
from plnerf_jax.training.fast.plan import Plan
from tests.helpers import Balls

RAYS, TABLES = 600, (("fine", "table"),)
MODEL = Model(Balls()).with_renderer(num_fine=0, block_size=RAYS)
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


def stepped(plan=None, training=SETTINGS, loss=loss):
    """The parameters, Adam's moments and the stats after one step on two devices."""
    plan = plan or Plan(MODEL)
    layout = shards if plan.sharded else shards.Replicated

    def run(rows, kept):
        batch = RayBatch(rows, kept, None, jnp.full(len(rows), 1 / RAYS), Shared(0, None, 1.0, None, step=jnp.int32(0)))
        params = jax.tree.map(jnp.asarray, PARAMS)
        state = State(params, layout.own(ADAM.init(params)), None)
        state, stats = train_step(state, batch, MODEL, training, plan=plan)
        return (
            state.params,
            layout.whole(state.optimiser, ADAM.init(params)),
            stats._replace(needed=None, overflowed=None),
        )

    with mock.patch.object(step, "loss_fn", loss):
        return devices.unreplicate(jax.pmap(run, devices.AXIS)(ROWS.reshape(2, -1), KEPT.reshape(2, -1)))


def assert_close(found, expected):
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-6), found, expected)


@pytest.fixture(scope="module")
def expected():
    return stepped()


def test_the_plain_step_is_jax_grad_and_optax_on_the_whole_batch(expected):
    def by_hand(params):
        errors = ((KEPT[:, None] * jnp.tanh(params["fine"]["table"][ROWS] + params["fine"]["bias"]) - 0.5) ** 2).mean(1)
        return errors.mean(), errors

    grads, errors = jax.jit(jax.grad(by_hand, has_aux=True))(PARAMS)
    changes, moments = jax.jit(ADAM.update)(grads, ADAM.init(PARAMS))
    params = optax.apply_updates(PARAMS, jax.tree.map(lambda x: -0.1 * x, changes))
    assert_close((*expected[:2], expected[2].errors), (params, moments, errors))


def with_capacity(table, samples):
    return Plan(MODEL.with_renderer(block_size=150), sharded=True, lazy=TABLES, capacity=Capacity((table, samples)))


@pytest.mark.parametrize(
    "plan",
    [
        pytest.param(Plan(MODEL.with_renderer(block_size=7)), id="blocks"),
        pytest.param(Plan(MODEL, sharded=True), id="shards"),
        pytest.param(Plan(MODEL, sharded=True, lazy=TABLES), id="lazy rows"),
        pytest.param(with_capacity(0.5, 0.5), id="capacities, around all of them"),
    ],
)
def test_a_wrapped_step_is_the_plain_one(plan, expected, monkeypatch):
    monkeypatch.setattr(shards, "LARGE", 100)
    assert_close(stepped(plan), expected)


@pytest.mark.parametrize("shares", [(0.05, 0.5), (0.5, 0.1)])
def test_a_step_that_overflows_either_capacity_changes_nothing(shares, monkeypatch):
    monkeypatch.setattr(shards, "LARGE", 100)
    params, moments, *_ = stepped(with_capacity(*shares))
    jax.tree.map(np.testing.assert_array_equal, (params, moments), (PARAMS, ADAM.init(PARAMS)))


def test_a_regulariser_counts_once_however_many_devices_there_are(monkeypatch):
    def penalty(params):
        return 0.01 * (params["fine"]["table"] ** 2).sum()

    def with_penalty(params, batch, **_):
        value, metrics = loss(params, batch)
        return value + batch.weight.sum() * penalty(params), metrics

    training = dataclasses.replace(SETTINGS, losses=[regulariser(lambda inputs: penalty(inputs.params))])
    found = stepped(training=training)
    assert_close(found, stepped(loss=with_penalty))
    monkeypatch.setattr(shards, "LARGE", 100)
    assert_close(stepped(Plan(MODEL, sharded=True), training), found)


@pytest.mark.parametrize("preset", ["blender_linear.gin", "llff_constant.gin", "depth_linear.gin"])
def test_on_a_card_the_papers_presets_meet_no_wrapper(preset, monkeypatch):
    monkeypatch.setenv("PLNERF_CARD", "H100")
    settings = config.load(preset)
    plan, plain = Plan.of(Model(settings.field, settings.renderer), settings.training, Capacity()), object()
    batch = RayBatch(None, None, None, np.ones(settings.training.batch_size), None)
    assert plan.wrapped(plain, batch, settings.training, None, None) is plain is plan.counted(plain)
