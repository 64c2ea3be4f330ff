"""Which way is up, and the paths that depend on it. Every capture is turned at random, so no axis is special."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from plnerf_jax.geometry import camera_paths
from plnerf_jax.geometry.cameras import Camera, look_at
from plnerf_jax.geometry.space import Space
from plnerf_jax.geometry.up import find_up

UP, AHEAD = np.array([0, 0, 1.0]), np.array([0, 1.0, 0])
NO_TURN = np.eye(3)
GRID = [np.array([x, y, 0.0]) for x in np.linspace(-2, 2, 5) for y in np.linspace(-1.5, 1.5, 4)]


def around(degrees, height=1.0):
    return [look_at(np.array([4 * np.cos(a), 4 * np.sin(a), height]), np.zeros(3), UP) for a in np.radians(degrees)]


def rolled(poses, degrees):
    turns = Rotation.from_euler("z", np.broadcast_to(degrees, len(poses))[:, None], degrees=True).as_matrix()
    return [np.c_[pose[:, :3] @ turn, pose[:, 3]] for pose, turn in zip(poses, turns, strict=True)]


def cameras_at(poses, turn=NO_TURN):
    jitter = Rotation.from_rotvec(np.random.default_rng(0).normal(0, 0.01, (len(poses), 3))).as_matrix()
    shaken = (turn @ np.c_[pose[:, :3] @ shake, pose[:, 3]] for pose, shake in zip(poses, jitter, strict=True))
    return [Camera(32, 24, 30, 30, 16, 12, pose) for pose in shaken]


CIRCLE = range(0, 360, 15)
STREET = [look_at(at := 2 * i * AHEAD + UP, at + AHEAD - 0.3 * UP, UP) for i in range(20)]
DRONE = [look_at(at + 4 * UP, at, AHEAD) for at in GRID]
# The poses, and which way most of the visible surface faces if the cameras alone cannot tell.
CAPTURES = {
    "a circle": (around(CIRCLE), None),
    "a circle from below": (around(CIRCLE, -6), None),
    "sideways": (rolled(around(CIRCLE), 90), None),
    "sideways the other way": (rolled(around(CIRCLE), -90), None),
    "sideways at eye level": (rolled(around(CIRCLE, 0), -90), UP),
    "sideways on an arc": (rolled(around(range(0, 70, 10)), 90), UP),
    "rolled at random": (rolled(around(CIRCLE, 3), 137.0 * np.arange(24)), UP),
    "a street": (STREET, None),
    "a drone": (DRONE, None),
    "a drone that turns at each row's end": (rolled(DRONE, 180 * (np.arange(20) // 4 % 2)), None),
    "a high drone": ([look_at(at / 4 + 4 * UP, at / 4, AHEAD) for at in GRID], UP),
    "a wall": ([look_at(at := p[[0, 2, 1]] / 10, at + AHEAD, UP) for p in GRID], None),
}


@pytest.mark.parametrize("name", CAPTURES)
def test_up_is_found(name):
    (poses, ground), turn = CAPTURES[name], Rotation.random(rng=len(name)).as_matrix()

    def normals():
        others = Rotation.random(30, rng=0).apply(UP)
        return np.vstack([np.tile(turn @ ground, (70, 1)), others])

    assert find_up(cameras_at(poses, turn), Space(near=2), normals) @ turn @ UP > np.cos(np.radians(3))


@pytest.mark.parametrize("shuffled", [False, True])
def test_down_a_street_the_video_follows_the_cameras(shuffled):
    cameras, space = cameras_at(STREET), Space("unbounded", centre=(0, 19, 1))
    assert not camera_paths.circle_a_subject(cameras, space, UP)
    assert camera_paths.circle_a_subject(cameras_at(around(CIRCLE)), Space("unbounded"), UP)
    order = np.random.default_rng(0).permutation(20) if shuffled else range(20)
    poses = np.array(camera_paths.follow([cameras[i] for i in order], space, 50, UP))
    assert np.abs(poses[:, [0, 2], 3] - [0, 1]).max() < 1e-6 and (poses[:, 1, 2] < -0.9).all()
    steps = np.abs(np.diff(poses[:, 1, 3]))
    assert steps.sum() > 35 and steps.max() < 0.85 and np.abs(poses[:, :, 0] @ UP).max() < 1e-9


def test_a_path_through_keyframes_keeps_their_subject_in_the_middle():
    keyframes = [Camera(32, 24, 30, 30, 16, 12, pose) for pose in around([0, 120, 240])]
    for camera in camera_paths.through(keyframes, 21):
        pixel, depth = camera.project(np.zeros((1, 3)))
        np.testing.assert_allclose([*pixel[0], *depth, camera.centre[2]], [16, 12, 17**0.5, 1], atol=1e-6)
