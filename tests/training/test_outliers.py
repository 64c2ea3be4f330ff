import numpy as np
import pytest
from scipy import ndimage

from plnerf_jax.training.capture import robust as outliers

SIDE = outliers.SIDE


def test_maps_are_read_bilinearly_at_every_scale_of_a_photo():
    random = np.random.default_rng(0)
    maps, view = random.normal(size=(3, SIDE, SIDE, 3)), random.integers(6, size=200)
    position = np.vstack([random.random((198, 2)), [0, 0], [1, 1]])
    where = [view % 3, *(position * (SIDE - 1)).T[::-1]]
    expected = np.column_stack([ndimage.map_coordinates(maps[..., c], where, order=1) for c in range(3)])
    np.testing.assert_allclose(outliers.smoothed(maps, view, position), expected, atol=2e-5)


@pytest.mark.parametrize(
    ("everywhere", "around", "residual", "weight"),
    [
        pytest.param(0, 0.1, 0.1, 0.5, id="at the threshold"),
        pytest.param(0, -0.4, -0.4, 0, id="a passer-by"),
        pytest.param(0, 0.4, 0.0, 1, id="beside a passer-by"),
        pytest.param(0, 0.0, 0.8, 1, id="detail that is missing"),
        pytest.param(0, 0.3, -0.3, 1, id="off the other way"),
        pytest.param(0.4, 0.4, 0.4, 1, id="early, when all is wrong"),
    ],
)
def test_only_a_pixel_that_is_off_with_its_surroundings_is_discounted(everywhere, around, residual, weight):
    maps = np.full((2, SIDE, SIDE, 3), everywhere)
    found = outliers.weights(maps, np.full((1, 3), around), np.full((1, 3), residual), threshold=0.1)
    assert found[0] == pytest.approx(weight, abs=0.02) and found[0] > 0
