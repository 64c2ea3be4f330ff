"""Renders videos of a run: its colour, depth and normals, and its field's extras."""

import logging
from collections.abc import Sequence
from pathlib import Path

from plnerf_jax import runs
from plnerf_jax.geometry.camera_paths import PATHS
from plnerf_jax.runs import code
from plnerf_jax.runs.video.filming import default_path
from plnerf_jax.system import cli


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("plnerf_jax.render", __doc__)
    parser.add_argument("--run", required=True, action="append", help="repeat it to put runs side by side")
    parser.add_argument("--label", action="append", help="repeats, and is written on each run's picture")
    parser.add_argument(
        "--path", help="orbit, spiral, dolly, follow, or a .json or .npy file of poses, cameras or keyframes"
    )
    parser.add_argument("--frames", type=int, help="of a named path, or of instant-ngp's keyframes; by default 120")
    parser.add_argument("--fps", type=float, help="by default the path file's, or 30")
    parser.add_argument("--width", type=int, help="of each run's picture; by default the path file's, or the photos'")
    parser.add_argument("--out", help="FILE.mp4, FILE.gif, or a folder for frames alone; by default in RUN/videos")
    parser.add_argument("--save_depth", action="store_true", help="also save each frame's distances as .npy")
    parser.add_argument("--save_extras", action="store_true", help="also save the field's extras as .npy")
    parser.add_rendering_flags()
    parser.add_up_flag()
    flags = parser.parse(argv)
    opened = [runs.Run.open(folder).with_bindings(flags.gin_bindings, flags.skip, flags.baked) for folder in flags.run]
    opened[0] = opened[0].with_up(flags.up)
    cameras = runs.camera_path(opened[0], flags.path, 120 if flags.frames is None else flags.frames, flags.width)
    if flags.frames not in (None, len(cameras)):
        logging.getLogger("plnerf_jax").warning("--frames has no effect: %s has %d.", flags.path, len(cameras))
    if flags.path not in (None, *PATHS):
        parser.warn_of(flags, "on a path from a file", "up")
    out = flags.out or _default_video(opened, flags.path)
    runs.film(opened, cameras, out, flags.fps, flags.save_depth, flags.label, flags.save_extras)


def _default_video(opened: list[runs.Run], path: str | None) -> Path:
    """`videos/orbit.mp4` is kept for the run as it was trained. Any other video's name says how it differs."""
    first, *others = opened
    name = Path(path or default_path(first)).stem
    name += "_file" * (name in PATHS and path not in (None, name)) + "_compared" * bool(others)
    words = [name, *(run.folder.resolve().name for run in others), *first.variation, *code.variation(first.folder)]
    return first.folder / "videos" / f"{'-'.join(words)[:220]}.mp4"


if __name__ == "__main__":
    cli.run(main, accelerators="shared")
