import dataclasses
import functools

import jax
import numpy as np
import pytest

from plnerf_jax import config
from plnerf_jax.fields import FeatureGrid, HashGrid
from plnerf_jax.geometry.levels import Levels
from plnerf_jax.kernels.tables import on_slice
from plnerf_jax.runs import loop
from plnerf_jax.system.errors import UserError
from plnerf_jax.training import loss_fn, ray_batch
from plnerf_jax.training.fast import sparse_tables
from plnerf_jax.training.fast.sparse_tables import SampledGradient, SparseTables
from plnerf_jax.training.trainer import Trainer, initial_state
from tests.helpers import HASH_GRID, sparse_config, tiny_config
from tests.training.test_step import parts

BOX = (-1, -1, -1), (1, 1, 2)


def spread(levels, points, values):
    """Each point's values, shared among its corners' rows in float64."""
    index, shares = map(np.asarray, levels.corners(points.reshape(-1, 3), axis=0))
    values = np.asarray(values, float).reshape(index.shape[-1], len(levels.lattices), -1).swapaxes(0, 1)
    return index, shares[..., None] * values


def dense(levels, sampled):
    index, parts = spread(levels, *sampled)
    total = np.zeros((levels.sizes.sum(), parts.shape[-1]))
    np.add.at(total, index, parts)
    return total


@pytest.mark.parametrize("axis", [0, -1])
def test_levels_interpolate_a_linear_function_exactly_and_hash_within_their_own_rows(axis):
    levels, points = Levels.over(BOX, 3, 40, 2, 9), np.random.default_rng(0).uniform(*BOX, (50, 3)).astype(np.float32)
    index, shares = (np.moveaxis(x, 1 if axis == 0 else -1, 0) for x in levels.corners(points, axis))
    lattice = levels.lattices[0]
    steps = np.stack(np.unravel_index(index[0], lattice.vertices, order="F"), axis=-1)
    np.testing.assert_allclose((shares[0][..., None] * (BOX[0] + steps * lattice.cell_size)).sum(0), points, atol=1e-5)
    assert levels.sizes[1] == 512 and levels.sizes[0] <= index[1].min() and index[1].max() < levels.sizes.sum()


def test_a_few_samples_have_the_expected_gradient_of_all():
    random = np.random.default_rng(0)
    points = random.uniform(*BOX, (3, 9, 3)).astype(np.float32)
    gradients = np.float32(random.normal(size=(2, 3, 9, 4)) * random.random((3, 9, 1)) ** 4)
    gradients[:, 1, :4] = gradients[:, 2] = 0
    offsets = (np.arange(20000) + 0.5) / 20000
    draws = jax.vmap(lambda u: sparse_tables.thinned((points, gradients), u + np.zeros((3, 1)), 2))(offsets)
    levels = Levels.over(BOX, 3, 9, 2, 8)
    expected = dense(levels, (points, np.moveaxis(gradients, 0, 2)))
    np.testing.assert_allclose(dense(levels, draws) / len(offsets), expected, atol=2e-4)
    assert np.abs(expected).max() > 0.1


def hash_config(scene_dir, *bindings):
    return tiny_config(scene_dir, "Training.gradient_samples = 16", *bindings, preset=HASH_GRID)


@pytest.mark.parametrize("configured", [sparse_config, hash_config])
@pytest.mark.slow
def test_the_sampled_gradient_is_that_of_the_loss(scene_dir, configured):
    model, training, pixels = parts(configured(scene_dir, "Training.gradient_samples = 24"))
    params, tables = initial_state(model, training).params, SparseTables.of(model, training)
    params["fine"]["table"] *= 300
    batch = ray_batch(pixels.draw(0, training, slice(24)), 3, pixels.overview(model.space, 0), model, training)
    loss = functools.partial(loss_fn, model=model, training=training, regularise=False)
    (expected, _), (others, sampled, _) = jax.jit(
        lambda *given: (jax.grad(loss, has_aux=True)(*given), tables.sampled(jax.grad(loss, has_aux=True), *given))
    )(params, batch)
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-7), others, tables.others(expected))
    assert sampled.keys() == set(model.networks)
    for owner, levels in tables.levels.items():
        wanted = expected[owner][model.modules[owner].table_name].reshape(levels.sizes.sum(), -1)
        assert np.linalg.norm(dense(levels, sampled[owner]) - wanted) < 1e-4 * np.linalg.norm(wanted)


def test_the_update_is_rmsprop_on_the_touched_rows_alone():
    random, levels = np.random.default_rng(1), Levels.over(BOX, 3, 30, 2, 10)
    table, second = random.normal(size=(levels.sizes.sum(), 3)), random.random(levels.sizes.sum()) / 100
    sampled = SampledGradient(
        np.float32(random.uniform(*BOX, (10, 2, 3))), np.float32(random.normal(size=(10, 2, 2, 3)))
    )
    new, new_second = jax.jit(sparse_tables.updated, static_argnums=2)(table, second, levels, sampled, 0.1)
    index, each = spread(levels, *sampled)
    np.add.at(second, index, 0.1 / 64 * (each**2).mean(axis=-1))
    np.testing.assert_allclose(new_second, second, rtol=1e-5)
    np.testing.assert_allclose(new, table - 0.1 * dense(levels, sampled) / np.sqrt(second)[:, None], atol=1e-4)
    assert 0 < (new != np.float32(table)).any(axis=1).sum() <= len(np.unique(index))


def test_the_l2_penalty_balances_the_photos_gradient_where_the_dense_loss_does():
    """With the loss (x - 1)² + l2 x², the minimum is at 1 / (1 + l2), whatever the second moment."""
    table, second, rate, l2 = np.zeros((2, 1)), np.array([0.5, 3.0]), 1e-4, 0.25
    for _ in range(600):
        table = table - 64 * rate * 2 * (table - 1) / np.sqrt(second)[:, None]
        table = np.asarray(sparse_tables.decayed(table, second, rate, l2, 0.0, warm=False)[0])
    np.testing.assert_allclose(table, 0.8, atol=0.005)
    unheld = sparse_tables.decayed(np.ones((1, 1)), np.zeros(1), 0.01, 1e-9, 0.0, warm=False)[0]
    assert abs(unheld) < 1e-5, "No ray holds this row."


@pytest.mark.slow
def test_a_step_that_is_not_finite_leaves_the_tables_alone(scene_dir):
    model, training, pixels = parts(sparse_config(scene_dir))
    trainer = Trainer(model, training, pixels)
    trainer.advance(1)
    before, pixels.pool = trainer.snapshot(), pixels.pool.replace(areas=np.nan * pixels.pool.areas)
    trainer = Trainer(model, training, pixels, before)
    assert not trainer.advance(2).finite.any() and before.state.optimiser["tables"]["fine"].any()
    jax.tree.map(np.testing.assert_array_equal, trainer.snapshot().state, before.state)


def test_a_loss_that_reads_a_table_overrules_a_preset_and_not_the_user(scene_dir):
    def prepared(name, *bindings):
        def loss(inputs):
            return inputs.passes[-1].opacity * jax.tree.leaves(inputs.params["fine"][name])[0].sum()

        settings = config.load("instant.gin", [f"Data.dir = {str(scene_dir)!r}", *bindings])
        settings = dataclasses.replace(settings, training=dataclasses.replace(settings.training, losses=(loss,)))
        model, _, pixels = parts(settings)
        return loop._with_usable_tables(settings, model, pixels).training.gradient_samples

    assert prepared("rgb") > 0 == prepared("table")
    with pytest.raises(UserError, match="needs Training.gradient_samples = 0"):
        prepared("table", "Training.gradient_samples = 2")


def test_every_row_is_decayed_once_in_a_round_of_slices():
    halve = jax.jit(lambda i, due, x: on_slice(lambda x: (x / 2,), i, 8, due, x)[0])
    for rows in (3, 17, 24):
        start = np.ones((rows, 2), np.float32)
        assert (functools.reduce(lambda x, i: halve(i, True, x), range(8), start) == 0.5).all()
        assert (halve(0, False, start) == 1).all()


def test_a_subclass_that_may_read_the_table_itself_gets_a_dense_gradient():
    class Inherits(HashGrid):
        pass

    class Reads(HashGrid):
        def geometry(self, samples):
            return self.table[0, 0] + samples.points[..., 0], samples.points

    assert Inherits().table_levels() and not Reads().table_levels()


def test_a_subclasss_own_regulariser_gets_a_dense_gradient_and_a_warning(scene_dir):
    class Inherits(FeatureGrid):
        pass

    class Overrides(FeatureGrid):
        def regulariser(self, params):
            return abs(params["table"]).sum()

    def is_dense(field, *bindings):
        settings = dataclasses.replace(sparse_config(scene_dir, *bindings), field=field)
        return "Training.gradient_samples" in settings.ignored_settings()

    assert is_dense(Overrides()) and not is_dense(Inherits())
    assert not is_dense(Overrides(), "Training.smoothness_weight = 0")
