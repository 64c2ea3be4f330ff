"""Turns photos or a video into a scene that can be trained on. Needs the "colmap" extra."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from plnerf_jax.posing.pipeline import MOST_FRAMES, pose_photos
from plnerf_jax.system import cli


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("plnerf_jax.pose", __doc__)
    parser.add_argument("--photos", required=True, type=Path, metavar="FOLDER_OR_VIDEO", help="it is only read")
    parser.add_argument("--out_dir", required=True, type=Path, metavar="SCENE")
    parser.add_argument("--frames", type=int, help=f"the most to take from videos; {MOST_FRAMES} by default")
    parser.add_argument(
        "--sequential", action="store_true", default=None, help="match only neighbours in name order; closes no loop"
    )
    flags = parser.parse(argv)
    pose_photos(flags.photos, flags.out_dir, flags.sequential, flags.frames)
    scene_flag = shlex.quote(f"--data_dir={flags.out_dir}")
    print(f"Next: python -m plnerf_jax.train --gin_configs=instant_capture.gin {scene_flag} --minutes=30 --view")


if __name__ == "__main__":
    cli.run(main, accelerators="none", prints_a_log=True)
