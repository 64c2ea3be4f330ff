"""One small capture, written in each format as that format's own tools would."""

import json

import numpy as np
import pycolmap
from PIL import Image

from plnerf_jax.geometry.cameras import FLIP_AXES
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.scenes.settings import Data
from tests.helpers import ring_of_cameras

CAMERAS = ring_of_cameras(9, radius=7, centre=(3, -2, 1))
PHOTOS = np.random.default_rng(0).integers(0, 256, (9, 24, 32, 3), np.uint8)
NAMES = [f"{i:03d}.png" for i in range(9)]


def load(folder, **settings):
    return load_scene(Data(str(folder), **settings))


def views_of(scene):
    return sorted((view for views in scene.splits.values() for view in views), key=lambda view: view.name)


def assert_is_the_capture(scene, indices=range(9)):
    for view, i in zip(views_of(scene), indices, strict=True):
        found, true = view.camera, CAMERAS[i]
        np.testing.assert_array_equal(view.rgba()[..., :3], PHOTOS[i])
        np.testing.assert_allclose(found.camera_to_world, true.camera_to_world, atol=1e-5)
        np.testing.assert_allclose([found.fx, found.fy, found.cx, found.cy], [true.fx, true.fy, 16, 12], atol=1e-4)


def write_photos(folder, names=NAMES):
    folder.mkdir(parents=True, exist_ok=True)
    for name, photo in zip(names, PHOTOS, strict=True):
        Image.fromarray(photo).save(folder / name, format="PNG")


def world_to_camera(camera):
    return np.linalg.inv(np.vstack([camera.camera_to_world * FLIP_AXES, [0, 0, 0, 1]]))


def edit_json(path, change):
    meta = json.loads(path.read_text())
    change(meta)
    path.write_text(json.dumps(meta))


def transforms(folder, names=NAMES):
    write_photos(folder / "images", names)
    frames = [
        {"file_path": f"images/{name}", "transform_matrix": [*camera.camera_to_world.tolist(), [0, 0, 0, 1]]}
        for name, camera in zip(names, CAMERAS, strict=True)
    ]
    (folder / "transforms.json").write_text(json.dumps({"fl_x": 44.8, "w": 32, "h": 24, "frames": frames}))
    return folder


def llff(folder, factor=1):
    write_photos(folder / ("images" if factor == 1 else f"images_{factor}"))
    rows = []
    for camera in CAMERAS:
        right, up, back, centre = camera.camera_to_world.T
        rows.append([*np.column_stack([-up, right, back, centre, np.array([24, 32, 44.8]) * factor]).ravel(), 5, 9])
    np.save(folder / "poses_bounds.npy", rows)
    return folder


def dtu(folder):
    write_photos(folder / "image", [f"{i:06d}.png" for i in range(9)])
    k = np.array([[44.8, 0, 15.5, 0], [0, 44.8, 11.5, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    sphere = np.array([[2, 0, 0, 3], [0, 2, 0, -2], [0, 0, 2, 1], [0, 0, 0, 1]])
    matrices = {f"world_mat_{i}": 3 * k @ world_to_camera(camera) for i, camera in enumerate(CAMERAS)}
    np.savez(folder / "cameras.npz", **matrices, scale_mat_0=sphere)
    return folder


def mvsnet(folder):
    write_photos(folder / "Rectified" / "scan7_train", [f"rect_{i + 1:03d}_3_r5000.png" for i in range(9)])
    (folder / "Cameras" / "train").mkdir(parents=True)
    for i, camera in enumerate(CAMERAS):
        extrinsic = "\n".join(" ".join(map(str, row)) for row in world_to_camera(camera))
        text = f"extrinsic\n{extrinsic}\n\nintrinsic\n11.2 0 3.875\n0 11.2 2.875\n0 0 1\n\n5.0 0.02\n"
        (folder / "Cameras" / "train" / f"{i:08d}_cam.txt").write_text(text)
    return folder


def colmap_text(folder, names=NAMES, model="sparse/0"):
    """With gaps in the ids, and out of name order."""
    write_photos(folder / "images", names)
    (folder / model).mkdir(parents=True)
    lines = []
    for i in reversed(range(9)):
        pose = pycolmap.Rigid3d(world_to_camera(CAMERAS[i])[:3])
        numbers = " ".join(map(str, [*np.roll(pose.rotation.quat, 1), *pose.translation]))
        lines.append(f"{50 - 3 * i} {numbers} 4 {names[i]}\n16 12 1\n")
    track = " ".join(f"{50 - 3 * i} 0" for i in range(9))
    (folder / model / "cameras.txt").write_text("# Cameras\n4 SIMPLE_PINHOLE 32 24 44.8 16 12\n")
    (folder / model / "images.txt").write_text("# Images\n" + "".join(lines), encoding="utf-8")
    (folder / model / "points3D.txt").write_text(f"1 3 -2 1 0 0 0 0.1 {track}\n")
    return folder


def colmap_binary(folder):
    model = colmap_text(folder, model="sparse") / "sparse"
    pycolmap.Reconstruction(str(model)).write_binary(str(model))
    for path in model.glob("*.txt"):
        path.unlink()
    return folder


WRITERS = [transforms, llff, dtu, mvsnet, colmap_text, colmap_binary]
