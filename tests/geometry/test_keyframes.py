"""Paths through keyframes."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from plnerf_jax.geometry.camera_paths import through, with_angle
from plnerf_jax.geometry.cameras import look_at

PLACES = np.array([[4, 0, 0.2], [-1, 2, 3.5], [-2, -3, -1], [1, -2, 3]])
TARGETS = {"one subject": np.zeros((4, 3)), "no subject": np.array([[9, 1, 0], [0, 9, -4], [-9, 0, 4], [1, -2.1, 0]])}
TILT = Rotation.from_rotvec([1.1, -0.4, 0.3]).as_matrix()
UP = TILT[:, 2]


def keyframes(targets, order=range(4)):
    return [with_angle(look_at(TILT @ PLACES[i], TILT @ targets[i], UP), 32, 24, 0.6 + 0.1 * i) for i in order]


def poses(cameras):
    return np.array([camera.camera_to_world for camera in cameras])


@pytest.mark.parametrize("targets", TARGETS.values(), ids=TARGETS)
def test_level_keyframes_at_different_heights_give_a_level_and_unbroken_path_through_them(targets):
    path = poses(through(given := keyframes(targets), 3 * 40 + 1, UP))
    np.testing.assert_allclose(path[::40], poses(given), atol=1e-9)
    assert np.abs(path[:, :, 0] @ UP).max() < 1e-9 and (path[:, :, 1] @ UP > 0).all()
    assert np.abs(np.diff(path[:, :, :3], axis=0)).max() < 0.12


@pytest.mark.parametrize("targets", TARGETS.values(), ids=TARGETS)
@pytest.mark.parametrize("order", [(0, 0), (0, 0, 1), (0, 1, 1), (0, 1, 1, 2), (0, 1, 2, 2, 2, 3)])
def test_equal_keyframes_hold_still(targets, order):
    path = through(given := keyframes(targets, order), 10 * (len(order) - 1) + 1, UP)
    for i in np.flatnonzero(np.diff(order) == 0):
        for camera in path[10 * i : 10 * i + 11]:
            np.testing.assert_allclose(camera.camera_to_world, given[i].camera_to_world, atol=1e-9)
            assert camera.fy == pytest.approx(given[i].fy)


def test_a_short_move_after_a_long_one_does_not_overshoot():
    given = [with_angle(look_at(np.array([x, 0, 0]), np.array([x, 1, 0]), UP), 32, 24, 1) for x in (0, 5, 5.1, 9)]
    assert (np.diff([camera.centre[0] for camera in through(given, 100, UP)]) > 0).all()


@pytest.mark.parametrize("pitch", [0, 1e-7, np.pi])
def test_keyframes_that_look_straight_down_or_up_or_are_rolled_are_passed_through(pitch):
    turns = Rotation.from_euler("ZXZ", [[0.3, 1.2, 0], [2, pitch, 0], [-2.9, 1.5, 0.5]]).as_matrix()
    given = [
        with_angle(TILT @ np.column_stack([turn, at]), 32, 24, 1) for turn, at in zip(turns, PLACES[:3], strict=True)
    ]
    path = poses(through(given, 21, UP))
    np.testing.assert_allclose(path[::10], poses(given), atol=1e-9)
    assert np.abs(path[:11, :, 0] @ UP).max() < 1e-9
