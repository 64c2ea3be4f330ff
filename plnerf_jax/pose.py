"""Turns a folder of photos into a scene that can be trained on. Needs the "colmap" extra."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from plnerf_jax.posing.colmap import pose_photos
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.scenes.settings import Data
from plnerf_jax.system import cli


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("plnerf_jax.pose", __doc__)
    parser.add_argument("--photos", required=True, type=Path, metavar="DIR")
    parser.add_argument("--out_dir", required=True, type=Path, metavar="SCENE")
    parser.add_argument("--sequential", action="store_true", default=None, help="for the frames of a video; faster")
    flags = parser.parse(argv)
    pose_photos(flags.photos, flags.out_dir, flags.sequential)
    scene = load_scene(Data(str(flags.out_dir)))
    print(scene.describe(), *scene.notes, sep="\n")
    scene_flag = shlex.quote(f"--data_dir={flags.out_dir}")
    print(f"Next: python -m plnerf_jax.train --gin_configs=capture.gin {scene_flag} --minutes=30 --view")


if __name__ == "__main__":
    cli.run(main, accelerators="none")
