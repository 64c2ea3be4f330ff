import numpy as np
import pytest

from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.scenes.settings import Data
from plnerf_jax.training.batches import Pixels
from plnerf_jax.training.capture import planarity
from plnerf_jax.training.settings import Training
from tests.training.host_drawing import ErrorMap


@pytest.fixture(scope="module")
def views(scene_dir):
    return load_scene(Data(str(scene_dir))).views("train")


def test_a_batch_holds_the_pixels_that_it_names(views):
    pixels = Pixels(views, with_depth=True)
    batch = pixels.draw(3, Training(batch_size=20, background_rate=0.5))
    for view, column, row, rgba, _, distances in zip(*batch[:6], strict=True):
        assert (views[view].rgba()[row, column] == rgba).all()
        assert views[view].distances()[row, column] == distances


@pytest.mark.parametrize("error_sampling", [0, 0.9])
def test_rows_are_found_in_any_part_of_a_batch_and_cover_the_photos(error_sampling, views):
    pixels, training = Pixels(views), Training(batch_size=4096, planarity_weight=1, error_sampling=error_sampling)
    batch = pixels.draw(0, training, slice(6, None), ErrorMap(pixels.sizes, error_sampling) if error_sampling else None)
    found = np.flatnonzero(planarity.starts(*batch[:3], batch.weight > 0))
    assert {*found} >= {*range(10, 4090, 16)} and len(found) < 260
    assert {*batch.column[found]} == {*range(24)} and {*batch.view[found]} == {*range(12)}
    assert not planarity.starts(*batch[:3], np.arange(4090) % 4 > 0).any()


@pytest.mark.parametrize("one_view", [False, True])
def test_rows_and_rays_drawn_by_error_are_weighted_to_an_even_mean(one_view, views):
    training = Training(batch_size=64_000, planarity_weight=1, error_sampling=0.9, one_view=one_view)
    errors, (view, column, row) = ErrorMap(Pixels(views).sizes, 0.9), np.indices((12, 24, 24)).reshape(3, -1)
    errors.record(view, column, row, (column < 8) * (1.0 + view) ** 3)
    errors.update()
    batch = Pixels(views).draw(0, training, errors=errors)
    assert (batch.column < 8).mean() > 0.4 and batch.weight.dtype == np.float32
    assert np.average(batch.column < 8, weights=batch.weight) == pytest.approx(1 / 3, abs=0.01)


def test_hosts_shares_make_up_the_whole_batch(views):
    pixels, training = Pixels(views), Training(batch_size=64)
    halves = [pixels.draw(5, training, share).rgba for share in (slice(0, 32), slice(32, 64))]
    np.testing.assert_array_equal(np.concatenate(halves), pixels.draw(5, training).rgba)
    assert (pixels.draw(6, training).row != pixels.draw(5, training).row).any()


def test_the_crop_covers_the_central_half_and_then_ends(views):
    pixels, training = Pixels(views), Training(crop_steps=500)
    assert set(pixels.draw(499, training).column) == set(range(6, 18))
    assert set(pixels.draw(500, training).row) == set(range(24))


def test_each_scale_has_the_same_total_weight(views):
    batch = Pixels(views, scales=(1, 2, 4)).draw(0, Training(batch_size=200_000))
    totals = np.bincount(batch.view // len(views), batch.weight)
    np.testing.assert_allclose(totals / totals.mean(), 1, atol=0.03)


def test_a_lower_background_rate_draws_more_of_the_object(views):
    even, biased = (Pixels(views).draw(0, Training(batch_size=9000, background_rate=rate)) for rate in (1.0, 0.25))
    assert (even.rgba[:, 3] > 0).mean() + 0.1 < (biased.rgba[:, 3] > 0).mean() < 0.9
