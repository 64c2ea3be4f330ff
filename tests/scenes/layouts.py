"""The capture of `captures.py` in further layouts. Each has depth 5 along the axis, if it has depth."""

import json

import numpy as np
from PIL import Image

from plnerf_jax.geometry.cameras import FLIP_AXES
from tests.scenes import captures
from tests.scenes.captures import CAMERAS, NAMES, PHOTOS, write_photos

POSES = [np.vstack([camera.camera_to_world * FLIP_AXES, [0, 0, 0, 1]]) for camera in CAMERAS]


def intrinsics(shift=0.0):
    return np.array([[44.8, 0, 16 + shift, 0], [0, 44.8, 12 + shift, 0], [0, 0, 1, 0], [0, 0, 0, 1]])


def save(path, matrix):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, matrix)


def save_depth(path, value, shape=(24, 32)):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.full(shape, value, np.uint16)).save(path)


def neus(folder):
    (captures.dtu(folder) / "cameras.npz").rename(folder / "cameras_sphere.npz")
    return folder


def monosdf(folder, before_crop=np.eye(4)):  # noqa: B008
    write_photos(folder, [f"{i:06d}_rgb.png" for i in range(9)])
    k = before_crop @ intrinsics(-0.5)
    np.savez(folder / "cameras.npz", **{f"world_mat_{i}": k @ np.linalg.inv(pose) for i, pose in enumerate(POSES)})
    return folder


def monosdf_cropped(folder):
    """From column 200 of photos 1200 high, so each pixel was 50."""
    return monosdf(folder, np.array([[50, 0, 224.5, 0], [0, 50, 24.5, 0], [0, 0, 1, 0], [0, 0, 0, 1]]))


def nsvf(folder):
    stems = [f"{int(i > 6)}_{i:04d}" for i in range(9)]
    write_photos(folder / "rgb", [f"{stem}.png" for stem in stems])
    for stem, pose in zip(stems, POSES, strict=True):
        save(folder / "pose" / f"{stem}.txt", pose)
    (folder / "intrinsics.txt").write_text("44.8 15.5 11.5 0.\n0. 0. 0.\n0.\n1.\n24 32\n")
    (folder / "bbox.txt").write_text("1 -4 -1 5 0 3 0.4\n")
    return folder


def nsvf_extrinsic(folder):
    for path in sorted((nsvf(folder) / "pose").iterdir()):
        save(folder / "extrinsic" / path.name, np.linalg.inv(np.loadtxt(path)))
        path.unlink()
    save(folder / "intrinsics.txt", intrinsics())
    return folder


def nerf_plus_plus(folder):
    for i, name in enumerate(NAMES):
        split = folder / ("test" if i < 2 else "train")
        save(split / "pose" / f"{i:03d}.txt", POSES[i].reshape(1, 16))
        save(split / "intrinsics" / f"{i:03d}.txt", intrinsics().reshape(1, 16))
        (split / "rgb").mkdir(exist_ok=True)
        Image.fromarray(PHOTOS[i]).save(split / "rgb" / name)
    return folder


def multiscale(folder):
    meta = {}
    for i, level in np.ndindex(9, 2):
        split, focal, w, h = "test" if i < 2 else "train", 44.8 / 2**level, 32 >> level, 24 >> level
        (folder / f"images_{split}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(PHOTOS[i]).resize((w, h)).save(folder / (name := f"images_{split}/{i:03d}_d{level}.png"))
        to_camera = [[1 / focal, 0, -w / 2 / focal], [0, -1 / focal, h / 2 / focal], [0, 0, -1]]
        row = {"file_path": name, "cam2world": (POSES[i] * FLIP_AXES).tolist(), "pix2cam": to_camera}
        for key, value in (row | {"width": w, "height": h, "label": level}).items():
            meta.setdefault(split, {}).setdefault(key, []).append(value)
    (folder / "metadata.json").write_text(json.dumps(meta))
    return folder


def sdfstudio(folder):
    write_photos(folder)
    np.save(folder / "depth.npy", np.full((24, 32), 5.0))
    shared = {"intrinsics": intrinsics().tolist(), "sensor_depth_path": "depth.npy"}
    frames = [shared | {"rgb_path": name, "camtoworld": pose.tolist()} for name, pose in zip(NAMES, POSES, strict=True)]
    meta = {"width": 32, "height": 24, "scene_box": {"aabb": [[1, -4, -1], [5, 0, 3]]}, "frames": frames}
    (folder / "meta_data.json").write_text(json.dumps(meta))
    return folder


def scannet(folder):
    """Its depth sensor is square, and sees more."""
    write_photos(folder / "color", [f"{i}.png" for i in range(9)])
    for i, pose in enumerate(POSES):
        save(folder / "pose" / f"{i}.txt", pose)
        save_depth(folder / "depth" / f"{i}.png", 5000, (20, 20))
    save(folder / "intrinsic" / "intrinsic_color.txt", intrinsics(-0.5))
    save(folder / "intrinsic" / "intrinsic_depth.txt", [[20, 0, 9.5], [0, 20, 9.5], [0, 0, 1]])
    return folder


def replica(folder):
    write_photos(folder / "results", [f"frame{i:06d}.png" for i in range(9)])
    for i in range(9):
        save_depth(folder / "results" / f"depth{i:06d}.png", 20000)
    save(folder / "traj.txt", np.reshape(POSES, (9, 16)))
    camera = {"w": 32, "h": 24, "fx": 44.8, "fy": 44.8, "cx": 15.5, "cy": 11.5, "scale": 4000}
    (folder / "cam_params.json").write_text(json.dumps({"camera": camera}))
    return folder


WRITERS = [
    neus,
    monosdf,
    monosdf_cropped,
    nsvf,
    nsvf_extrinsic,
    nerf_plus_plus,
    multiscale,
    sdfstudio,
    scannet,
    replica,
]
