"""Each wrapper in `training/fast`, against the plain step that it wraps.

Sparse tables are another optimiser, so `test_sparse_tables.py` holds their gradient and their update apart.
"""

import functools
from types import SimpleNamespace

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
from plnerf_jax.training import Metrics, RayBatch, Training, regulariser
from plnerf_jax.training.fast import assembly, capacities, lazy_rows
from plnerf_jax.training.fast.blocks import in_blocks
from plnerf_jax.training.fast.regularisers import regularised
from plnerf_jax.training.fast.sharded import sharded
from plnerf_jax.training.ray_batches import Shared
from plnerf_jax.training.step import State, plain, take_step
from plnerf_jax.training.trainer import initial_state
from tests.helpers import Balls

RAYS, TABLES = 600, [("fine", "table")]
ADAM = optax.chain(optax.identity(), optax.scale_by_adam(eps=1e-3), optax.scale(-0.1))
RANDOM = np.random.default_rng(0)
PARAMS = {"fine": {"table": np.float32(RANDOM.normal(size=(400, 4))), "bias": np.float32([0.1, 0.2, 0.3, 0.4])}}
ROWS, KEPT = RANDOM.integers(100, size=RAYS) * 4, RANDOM.random(RAYS) < 0.3


def loss(params, batch):
    """A table lookup for three rays in ten."""
    found = sparse_map(lambda p, row: jnp.tanh(p["table"][row] + p["bias"]), params["fine"], batch.rays, batch.pixels)
    errors = ((found - 0.5) ** 2).mean(axis=-1)
    return batch.mean(errors), Metrics({"error": batch.mean(errors)}, batch.mean(errors), jnp.zeros(1), errors)


def stepped(make, layout=shards.Replicated):
    """The parameters, Adam's moments and the metrics after one step on two devices."""

    def run(rows, kept):
        batch = RayBatch(rows, kept, None, jnp.full(len(rows), 1 / RAYS), Shared(0.0, 0.0, 1.0, None))
        params = jax.tree.map(jnp.asarray, PARAMS)
        state, metrics, finite = take_step(make(), State(params, layout.own(ADAM.init(params)), None), batch, ("fine",))
        return state.params, layout.whole(state.optimiser, ADAM.init(params)), tuple(metrics[:4]), finite

    return devices.unreplicate(jax.pmap(run, devices.AXIS)(ROWS.reshape(2, -1), KEPT.reshape(2, -1)))


def assert_close(found, expected):
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-6), found, expected)


@pytest.fixture(scope="module")
def expected():
    return stepped(lambda: plain(loss, ADAM))


def test_the_plain_step_is_jax_grad_and_optax_on_the_whole_batch(expected):
    def by_hand(params):
        errors = ((KEPT[:, None] * jnp.tanh(params["fine"]["table"][ROWS] + params["fine"]["bias"]) - 0.5) ** 2).mean(1)
        return errors.mean(), errors

    grads, errors = jax.jit(jax.grad(by_hand, has_aux=True))(PARAMS)
    changes, moments = jax.jit(ADAM.update)(grads, ADAM.init(PARAMS))
    assert_close((*expected[:2], expected[2][3]), (optax.apply_updates(PARAMS, changes), moments, errors))


def with_capacity(table, samples):
    budget = Budget((table, samples))
    step = in_blocks(plain(capacities.counting(loss, Budget((samples,))), ADAM), 150)
    step = sharded(lazy_rows.by_rows(step, TABLES, budget))
    return capacities.unless_overflowed(step, budget, functools.partial(lazy_rows.shares_touched, TABLES))


@pytest.mark.parametrize(
    ("make", "layout"),
    [
        pytest.param(lambda: in_blocks(plain(loss, ADAM), 7), shards.Replicated, id="blocks"),
        pytest.param(lambda: sharded(plain(loss, ADAM)), shards, id="shards"),
        pytest.param(lambda: sharded(lazy_rows.by_rows(plain(loss, ADAM), TABLES)), shards, id="lazy rows"),
        pytest.param(lambda: with_capacity(0.5, 0.5), shards, id="capacities, around all of them"),
    ],
)
def test_a_wrapped_step_is_the_plain_one(make, layout, expected, monkeypatch):
    monkeypatch.setattr(shards, "LARGE", 100)
    assert_close(stepped(make, layout), expected)


@pytest.mark.parametrize("shares", [(0.05, 0.5), (0.5, 0.1)])
def test_a_step_that_overflows_either_capacity_changes_nothing(shares, monkeypatch):
    monkeypatch.setattr(shards, "LARGE", 100)
    params, moments, *_ = stepped(lambda: with_capacity(*shares), shards)
    jax.tree.map(np.testing.assert_array_equal, (params, moments), (PARAMS, ADAM.init(PARAMS)))


def test_a_regulariser_counts_once_however_many_devices_there_are(monkeypatch):
    def penalty(params):
        return 0.01 * (params["fine"]["table"] ** 2).sum()

    def with_penalty(params, batch):
        value, metrics = loss(params, batch)
        return value + batch.weight.sum() * penalty(params), metrics

    model = Model(Balls()).with_renderer(num_fine=0)
    training = Training(losses=[regulariser(lambda inputs: penalty(inputs.params))])
    found = stepped(lambda: regularised(plain(loss, ADAM), jnp.int32(0), model, training))
    assert_close(found, stepped(lambda: plain(with_penalty, ADAM)))
    monkeypatch.setattr(shards, "LARGE", 100)
    assert_close(stepped(lambda: regularised(sharded(plain(loss, ADAM)), jnp.int32(0), model, training), shards), found)


@pytest.mark.parametrize("preset", ["blender_linear.gin", "llff_constant.gin", "depth_linear.gin"])
def test_on_a_card_the_papers_presets_meet_no_wrapper(preset, monkeypatch):
    monkeypatch.setenv("PLNERF_CARD", "H100")
    monkeypatch.setattr(assembly, "plain", lambda loss, _: loss.func)
    settings = config.load(preset)
    model, training = Model(settings.field, settings.renderer), settings.training
    state, batch = initial_state.eval_shape(model, training), SimpleNamespace(weight=np.ones(training.batch_size))
    assert assembly.wrapped_step(model, training, state, batch, 0, {}, Budget()) is assembly.loss_fn
