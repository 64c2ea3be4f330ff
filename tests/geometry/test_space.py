import json
import shutil

import numpy as np
import pytest

from plnerf_jax.geometry.cameras import look_at
from plnerf_jax.scenes import builtin
from plnerf_jax.system.errors import UserError
from tests.scenes import captures
from tests.scenes.captures import edit_json, load


def forward_facing(folder):
    def change(meta):
        for i, frame in enumerate(meta["frames"]):
            centre = np.array([100 + i % 3, 50.0, i // 3])
            frame["transform_matrix"] = look_at(centre, np.array([101, 70.0, 1]), np.array([0, 0, 1.0])).tolist()

    edit_json(captures.transforms(folder) / "transforms.json", change)
    return folder


@pytest.mark.parametrize(
    ("write", "kind"), [(captures.dtu, "bounded"), (captures.transforms, "unbounded"), (forward_facing, "forward")]
)
def test_points_along_a_ray_are_the_inputs_points_at_those_distances(write, kind, tmp_path):
    scene = load(write(tmp_path))
    space, camera = scene.space, scene.views("train")[0].camera
    row, column = np.array([0, 12, 23]), np.array([0, 9, 31])
    rays = space.rays(space.camera_table([camera]), 0 * row, column, row)
    s = rays.near[:, None] + np.linspace(0, 0.95, 9) * (rays.far - rays.near)[:, None]
    distances = np.asarray(space.distances(rays, s))
    true = camera.centre + distances[..., None] * camera.directions()[row, column][:, None]

    assert space.kind == kind and (np.diff(distances) > 0).all()
    np.testing.assert_allclose(space.points(rays, s), space.to_field(space.normalise(true)), atol=1e-4)
    np.testing.assert_allclose(space.parameters(rays, distances), s, atol=1e-4)
    np.testing.assert_allclose(distances[1, 0], space.near, rtol=0.05)
    if kind != "bounded":
        low, high = np.array(space.field_box)
        assert (np.abs(space.points(rays, s) - (low + high) / 2) < 0.51 * (high - low)).all()


def test_the_box_holds_the_object_and_follows_a_change_of_frame(scene_dir, tmp_path):
    def move(meta):
        for frame in meta["frames"]:
            for row, shift in zip(frame["transform_matrix"], (1e6, -30, 5), strict=False):
                row[3] = 100 * row[3] + shift

    moved = shutil.copytree(scene_dir, tmp_path / "moved")
    for path in moved.glob("*.json"):
        edit_json(path, move)
    a, b, (low, high) = load(scene_dir).space, load(moved).space, builtin.surface().bounds
    assert (a.near, a.far, a.scale, a.background) == (2, 6, 1, (1, 1, 1))
    assert (a.box[0] < low).all() and (high < a.box[1]).all()
    np.testing.assert_allclose([b.near, b.far], [200, 600])
    np.testing.assert_allclose(b.box, 100 * np.array(a.box) + (1e6, -30, 5), atol=1e-3)


def test_settings_win_and_are_checked_against_the_scene(scene_dir):
    space = load(scene_dir, near=1.0, box=((0, 0, 0), (1, 2, 1)), background=(0, 1, 0)).space
    assert (space.near, space.far, space.box, space.background) == (1, 6, ((0, 0, 0), (1, 2, 1)), (0, 1, 0))
    with pytest.raises(UserError, match=r"Data.near \(7\) is not less than Data.far \(6\)"):
        load(scene_dir, near=7.0)
    with pytest.raises(UserError, match="NDC allows"):
        load(scene_dir, kind="forward")


def test_close_ups_get_the_papers_near_plane(tmp_path):
    builtin.write_scene(tmp_path, (0.5, 1.0), size=24, views=(("train", 12),))
    poses = np.array(
        [f["transform_matrix"] for f in json.loads((tmp_path / "transforms_train.json").read_text())["frames"]]
    )
    distances = np.linalg.norm(poses[:, :3, 3], axis=1)
    assert 2 <= distances.min() < 2.5 and 3.5 < distances.max() <= 4
    assert load(tmp_path).space.near == 0.5
