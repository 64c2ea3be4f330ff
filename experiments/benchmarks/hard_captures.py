"""Scenes for instant_capture.gin: spoilt copies of a real one, and three captures of the built-in objects in a room.

python -m experiments.benchmarks.hard_captures --out_dir=DIR [--data_dir=SCENE --downscale=K]
"""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from scipy.spatial.transform import Rotation

from plnerf_jax import config
from plnerf_jax.geometry.cameras import Camera, look_at, unit
from plnerf_jax.scenes.builtin.tracer import trace
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.system import cli
from plnerf_jax.system.files import write_json

GAMMA = 2.2
UP = np.array([0.0, 0.0, 1.0])
ROOM = np.array([[-7.0, -5.0, -1.0], [7.0, 5.0, 4.0]])


def write(folder: Path, cameras: Sequence[Camera], photos: Sequence[np.ndarray], stops: np.ndarray) -> None:
    (folder / "images").mkdir(parents=True, exist_ok=True)
    frames = []
    for i, (camera, photo) in enumerate(zip(cameras, photos, strict=True)):
        name, exposed = f"images/{i:04d}.png", np.clip(photo * 2 ** (stops[i] / GAMMA), 0, 1)
        Image.fromarray(np.uint8(np.rint(255 * exposed))).save(folder / name)
        lens = {term: getattr(camera.lens, term) for term in ("k1", "k2", "p1", "p2")}
        sizes = {"w": camera.width, "h": camera.height, "fl_x": camera.fx, "fl_y": camera.fy}
        place = {"cx": camera.cx, "cy": camera.cy, "transform_matrix": camera.camera_to_world.tolist()}
        frames.append({"file_path": name} | sizes | place | lens)
    write_json(folder / "transforms.json", {"frames": frames})


def disturbed(camera: Camera, degrees: float, distance: float, random: np.random.Generator) -> Camera:
    """Turned and moved by just these amounts, each in a random direction."""
    axis, step = unit(random.normal(size=(2, 3)))
    axes = Rotation.from_rotvec(np.radians(degrees) * axis).as_matrix() @ camera.camera_to_world[:, :3]
    return camera.moved(np.column_stack([axes, camera.centre + distance * step]))


def spoil(data_dir: str, downscale: float | None, out: Path) -> None:
    """A clean copy; one with each photo up to a stop off; and one whose training poses are 1° and 1% off."""
    scene, random = (
        load_scene(config.load([], f"Data.dir = {data_dir!r}\nData.downscale = {downscale}").data),
        np.random.default_rng(0),
    )
    views = sorted((view for split in scene.splits.values() for view in split), key=lambda view: view.name)
    cameras, photos = [view.camera for view in views], [view.rgba()[..., :3] / 255 for view in views]
    size = np.ptp([camera.centre for camera in cameras], axis=0).max()
    shaken = [disturbed(camera, 1, 0.01 * size, random) if i % 8 else camera for i, camera in enumerate(cameras)]
    write(out / "clean", cameras, photos, np.zeros(len(views)))
    write(out / "exposure", cameras, photos, random.uniform(-1, 1, len(views)))
    write(out / "poses", shaken, photos, np.zeros(len(views)))


def photograph(camera: Camera) -> np.ndarray:
    """The built-in objects, in a room whose walls have a pattern at several scales."""
    directions = camera.resized(2 * camera.width, 2 * camera.height).directions().reshape(-1, 3)
    colour, distance = map(np.asarray, trace(np.float32(camera.centre), directions))
    to_wall = ((ROOM[:, None] - camera.centre) / np.where(directions == 0, 1e-9, directions)).max(axis=0).min(axis=1)
    points, random = camera.centre + to_wall[:, None] * directions, np.random.default_rng(0)
    waves = [np.sin(points @ random.normal(size=(3, 3)) * k + random.uniform(0, 7, 3)) for k in (0.4, 1, 2, 4)]
    wall = 0.45 + 0.12 * waves[0] + 0.1 * np.sign(waves[1]) + 0.08 * waves[2] + 0.05 * np.sign(waves[3][:, :1])
    colour = np.where((distance > 0)[:, None] & (distance < to_wall)[:, None], colour, wall)
    return colour.reshape(camera.height, 2, camera.width, 2, 3).mean(axis=(1, 3))


def stage(out: Path) -> None:
    random = np.random.default_rng(0)

    def along(count: int, centre: Callable, target: Callable, focal: float) -> list[Camera]:
        poses = [look_at(np.array(centre(t)), np.array(target(t)), UP) for t in np.linspace(0, 2 * np.pi, count, False)]
        return [Camera(128, 96, focal, focal, 64, 48, pose) for pose in poses]

    def path(t: float) -> tuple[float, float, float]:
        return 4.5 * np.cos(t), 2.8 * np.sin(t), 0.8 + 0.1 * np.sin(9 * t)

    walk = along(160, path, lambda t: np.add(path(t + 0.6), (1.5 * np.sin(5 * t), 1.5 * np.cos(7 * t), -0.3)), 90)
    write(out / "walk", walk, [photograph(c) for c in walk], 0.3 * np.sin(np.arange(160) / 14))

    ring = along(64, lambda t: (3.5 * np.cos(2 * t), 3.5 * np.sin(2 * t), 1.6 + np.cos(t)), lambda t: (0, 0, 0), 140)
    drift = 0.6 * np.sin(np.arange(64) / 5) + random.normal(0, 0.1, 64)
    write(out / "object", ring, [photograph(c) for c in ring], drift)

    video = along(
        72,
        lambda t: (3.5 * np.cos(t / 2), 3.5 * np.sin(t / 2), 1.5 + 0.2 * np.sin(3 * t)),
        lambda t: (0.2 * np.sin(4 * t), 0, 0),
        130,
    )
    frames = [ndimage.gaussian_filter(photograph(c), (0, random.uniform(0, 1), 0)) for c in video]
    noisy = [frame + random.normal(0, 0.01, frame.shape) for frame in frames]
    write(out / "video", [disturbed(c, 0.1, 0.005, random) for c in video], noisy, 0.4 * np.sin(np.arange(72) / 9))


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("experiments.benchmarks.hard_captures", __doc__)
    parser.add_argument("--out_dir", type=Path, required=True)
    parser.add_argument("--data_dir", help="a real capture, with every 8th view held out; without it, the room")
    parser.add_argument("--downscale", type=float)
    flags = parser.parse(argv)
    if flags.data_dir:
        spoil(flags.data_dir, flags.downscale, flags.out_dir)
    else:
        stage(flags.out_dir)


if __name__ == "__main__":
    cli.run(main)
