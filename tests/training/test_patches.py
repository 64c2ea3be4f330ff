"""`Training.patch_size`, and regularisers that render rays of their own."""

import dataclasses
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from plnerf_jax import runs, training
from plnerf_jax.fields import NeRF
from plnerf_jax.rendering import Model
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.scenes.settings import Data
from plnerf_jax.system.errors import UserError
from plnerf_jax.training import Pixels, Training, checking, objective
from plnerf_jax.training.groups import Groups, pixel_in_patch
from plnerf_jax.training.trainer import Trainer
from tests.helpers import GRID, HASH_GRID, rays_at_origin, sparse_config, tiny_config
from tests.training.test_drawing import learnt
from tests.training.test_step import parts


@pytest.fixture(scope="module")
def pixels(scene_dir):
    return Pixels(load_scene(Data(str(scene_dir))).views("train")[:3], scales=(1, 2))


def assert_squares(batch, side):
    at = np.array(batch[:3]).reshape(3, -1, side, side)
    row, column = np.indices((side, side))
    assert (at - at[..., :1, :1] == np.array([0 * row, column, row])[:, None]).all()


@pytest.mark.parametrize(("width", "height", "side"), [(13, 9, 4), (7, 5, 5), (8, 20, 8)])
def test_over_all_middles_every_pixel_has_the_same_weight_and_edges_are_not_rare(width, height, side):
    column, row, place = np.indices((width, height, side**2)).reshape(3, -1)
    draw = jax.jit(pixel_in_patch, static_argnums=2)
    (_, column, row), weight = draw(np.array([0 * row, column, row]), place, side, np.array([[width, height]]), 1.0)
    totals = np.zeros((width, height))
    np.add.at(totals, (column, row), weight)
    np.testing.assert_allclose(totals, side**2, rtol=1e-5)
    assert weight.max() <= 4


@pytest.mark.parametrize("one_view", [False, True])
def test_patches_drawn_by_error_are_squares_and_weighted_to_an_even_mean(one_view, pixels):
    settings = Training(batch_size=500_010, patch_size=5, error_sampling=0.9, one_view=one_view)
    batch = pixels.draw(0, settings, errors=learnt(pixels, 0.9))
    assert len(batch.view) == 500_000 and len({*batch.view[::25]}) == (1 if one_view else 6)
    assert_squares(batch, 5)
    across = (batch.column + 0.5) / pixels.sizes[batch.view, 0]
    assert (across < 1 / 3).mean() > 0.4
    for share in (1 / 12, 1 / 3):
        assert np.average(across < share, weights=batch.weight) == pytest.approx(share, rel=0.05)
    if not one_view:
        np.testing.assert_allclose(np.bincount(batch.view, batch.weight) / batch.weight.sum(), 1 / 6, rtol=0.1)


def test_patches_keep_to_the_crop_where_they_fit_it_and_follow_the_background_rate(pixels):
    settings = Training(batch_size=64_000, patch_size=8, crop_steps=1, background_rate=0.1)
    cropped, whole = (pixels.draw(step, settings) for step in (0, 1))
    assert_squares(cropped, 8)
    assert {*cropped.row[cropped.view < 3]} == {*range(6, 18)} and {*cropped.row[cropped.view > 2]} == {*range(2, 10)}
    even = pixels.draw(1, dataclasses.replace(settings, background_rate=0.9))
    assert {*whole.row} == {*range(24)} and (whole.rgba[:, 3] > 0).mean() > (even.rgba[:, 3] > 0).mean() + 0.03


@pytest.mark.parametrize("settings", [{"patch_size": 3}, {"patch_size": 10}, {"planarity_weight": 1}])
def test_no_device_or_block_divides_a_group(settings):
    groups = Groups.of(Training(batch_size=130, **settings))
    inside, place, _ = jax.jit(groups.places)(np.arange(groups.rays))
    assert inside.sum() == groups.number * groups.size
    for size in (*map(groups.share, range(1, 9)), *map(groups.block, (1, 7, 64))):
        assert not np.asarray(place)[::size].any()
    assert all(groups.share(devices) * devices >= groups.rays for devices in range(1, 9))


@pytest.mark.parametrize(
    ("bindings", "said"),
    [
        (["Training.patch_size = 12"], "a patch has 144 rays.* Raise that to 144"),
        (["Training.patch_size = 8", "Data.scales = (1, 4)"], "is trained on at 6×6. Lower it to 6"),
        (["Training.patch_size = 2", "Training.planarity_weight = 0.1"], "Set Training.planarity_weight = 0"),
    ],
)
def test_what_cannot_be_drawn_is_refused_before_training(bindings, said, scene_dir, tmp_path, no_training):
    with pytest.raises(UserError, match=said):
        runs.train(tiny_config(scene_dir, *bindings), tmp_path)


def contrast(inputs):
    """Its gradient is not finite if all the rays of a patch are one."""
    return inputs.patches(inputs.passes[-1].rgb - inputs.target + inputs.rays.views).std(axis=(1, 2)).mean(axis=-1)


@training.regulariser
def unseen(inputs):
    """An odd number of rays, from cameras that are moved at random."""
    cameras = inputs.cameras.replace(poses=inputs.cameras.poses.at[..., 3].add(jax.random.normal(inputs.key, (3,))))
    view, at = jnp.indices((3, 5))
    final = inputs.render(inputs.model.space.rays(cameras, view, 10 + at, 10 + view))[-1]
    return (jnp.diff(final.rgb, axis=1) ** 2).sum() + final.opacity.mean()


def test_a_patch_with_a_masked_pixel_has_no_value():
    settings = Training(batch_size=8, patch_size=2)
    drawn = training.batches.Batch(*[None] * 4, np.array([1, 1, 1, 1, 1, 0, 1, 1]), None)
    known = {"pixels": drawn, "training": settings, "model": Model(NeRF())}
    inputs = objective.Inputs._make(map(known.get, objective.Inputs._fields))
    inputs = inputs._replace(rays=rays_at_origin(8))
    assert objective.evaluate(inputs, {"x": lambda _: jnp.array([3.0, 5.0])})["x"].tolist() == [3] * 4 + [0] * 4


@pytest.mark.parametrize("preset", ["mipnerf_linear.gin", "diver_linear.gin", GRID, HASH_GRID, "instant.gin"])
@pytest.mark.slow
def test_every_field_takes_a_loss_on_patches_and_a_regulariser_that_renders(preset, scene_dir):
    model, settings, pixels = parts(tiny_config(scene_dir, "Training.patch_size = 4", preset=preset))
    checking.check(model, dataclasses.replace(settings, losses=[contrast, unseen]), pixels)
    with pytest.raises(UserError, match="Set Training.patch_size"):
        checking.check(model, dataclasses.replace(settings, losses=[contrast], patch_size=1), pixels)


@pytest.mark.slow
def test_devices_and_blocks_give_the_plain_gradient_of_both(scene_dir):
    """Five patches, so that a device is filled up, and blocks of two, so that a block is."""
    bindings = "Training.patch_size = 3", "Training.batch_size = 50", "Renderer.block_size = 20", "Renderer.skip = True"
    model, settings, pixels = parts(sparse_config(scene_dir, *bindings, "Training.smoothness_weight = 0"))
    settings = dataclasses.replace(settings, losses=[contrast, unseen])
    trainer, overview = Trainer(model, settings, pixels), pixels.overview(model.space, settings.seed)
    first = trainer.snapshot()
    stats = trainer.advance(1)
    after = trainer.snapshot().state

    @jax.jit
    def plain(params, drawn, step):
        batch = training.ray_batch(drawn, step, overview, model, settings)
        return jax.grad(training.loss_fn, has_aux=True)(params, batch, model, settings, first.state.occupancy)

    drawn = pixels.draw(0, settings, errors=SimpleNamespace(arrays=first.errors))
    grads, metrics = plain(first.state.params, drawn, 0)
    assert stats.terms["contrast"][0] == pytest.approx(float(metrics.terms["contrast"]), rel=1e-5)
    for found, true in zip(jax.tree.leaves(after.optimiser[1].mu), jax.tree.leaves(grads), strict=True):
        np.testing.assert_allclose(10 * found, true, atol=1e-4 * np.abs(true).max())
    now, later = (float(plain(after.params, drawn, step)[1].terms["unseen"]) for step in (0, 1))
    assert trainer.regularisers()["unseen"] == pytest.approx(now, rel=1e-5) != later
