"""What `check` says of real scenes, as they are and with each of the usual mistakes put into their cameras.

python -m experiments.benchmarks.alignment --data_dir=SCENE [--data_dir=ANOTHER]
"""

import dataclasses
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from plnerf_jax.checks.checking import checked_scene
from plnerf_jax.geometry.cameras import FLIP_AXES, Camera, inverted
from plnerf_jax.scenes.loading import read_capture
from plnerf_jax.scenes.settings import Data
from plnerf_jax.system import cli
from plnerf_jax.system.files import write_json


def swapped(cameras: list[Camera]) -> list[Camera]:
    a, b = len(cameras) // 4, len(cameras) // 4 + max(2, len(cameras) // 3)
    other = {a: b, b: a}
    return [camera.moved(cameras[other.get(i, i)].camera_to_world) for i, camera in enumerate(cameras)]


def zoomed(factor: float) -> Callable[[list[Camera]], list[Camera]]:
    return lambda cameras: [dataclasses.replace(c, fx=factor * c.fx, fy=factor * c.fy) for c in cameras]


MISTAKES: dict[str, Callable[[list[Camera]], list[Camera]]] = {
    "axes flipped": lambda cameras: [c.moved(c.camera_to_world * FLIP_AXES) for c in cameras],
    "poses inverted": lambda cameras: [c.moved(inverted(c.camera_to_world)) for c in cameras],
    "two photos swapped": swapped,
    "focal length 20% long": zoomed(1.2),
    "focal length 20% short": zoomed(0.8),
}


def write(folder: Path, photos: Sequence[str], cameras: Sequence[Camera]) -> None:
    frames = [
        {"file_path": photo, "transform_matrix": c.camera_to_world.tolist(), "w": c.width, "h": c.height}
        | {"fl_x": c.fx, "fl_y": c.fy, "cx": c.cx, "cy": c.cy}
        | {term: getattr(c.lens, term) for term in ("k1", "k2", "p1", "p2")}
        for photo, c in zip(photos, cameras, strict=True)
    ]
    write_json(folder / "transforms.json", {"frames": frames})


def say(title: str, folder: Path, every_photo: bool) -> None:
    start = time.perf_counter()
    scene = checked_scene(Data(str(folder)), every_photo)
    pixels = "null" if scene.alignment_px is None else f"{scene.alignment_px:.2f}"
    print(
        f"{title}, {'check' if every_photo else 'train'}: {pixels} px, {time.perf_counter() - start:.1f} s", flush=True
    )
    for note in scene.notes:
        print(f"    {note}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("experiments.benchmarks.alignment", __doc__)
    parser.add_argument("--data_dir", type=Path, action="append", required=True)
    for folder in parser.parse(argv).data_dir:
        for every_photo in (False, True):
            say(folder.name, folder, every_photo)
        frames = read_capture(Data(str(folder.resolve()))).frames
        for name, mistake in MISTAKES.items():
            with tempfile.TemporaryDirectory() as scratch:
                write(
                    Path(scratch), [frame.photo.name for frame in frames], mistake([frame.camera for frame in frames])
                )
                say(f"  {name}", Path(scratch), every_photo=mistake is swapped or len(frames) <= 60)


if __name__ == "__main__":
    cli.run(main)
