"""Renders colour and depth videos of a run."""

from collections.abc import Sequence
from pathlib import Path

from plnerf_jax import cli, runs
from plnerf_jax.runs.filming import default_path


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("plnerf_jax.render", __doc__)
    parser.add_argument("--run", required=True, action="append", help="repeat it to put runs side by side")
    parser.add_argument("--path", help="orbit, spiral, dolly, a camera_path.json, or a .json or .npy file of poses")
    parser.add_argument("--frames", type=int, default=120)
    parser.add_argument("--fps", type=float, default=30)
    parser.add_argument("--width", type=int, help="of each run's picture; by default that of the training views")
    parser.add_argument("--out", help="FILE.mp4, FILE.gif, or a folder for frames alone; by default in RUN/videos")
    parser.add_argument("--save_depth", action="store_true", help="also save each frame's distances as .npy")
    parser.add_rendering_flags()
    flags = parser.parse(argv)
    opened = [runs.Run.open(folder).with_bindings(flags.gin_bindings) for folder in flags.run]
    first = opened[0]
    cameras = runs.camera_path(first, flags.path, flags.frames, flags.width)
    name = Path(flags.path or default_path(first)).stem
    out = flags.out or first.folder / "videos" / f"{name}{'_compared' * (len(opened) > 1)}.mp4"
    runs.film([run.skipping() if flags.skip else run for run in opened], cameras, out, flags.fps, flags.save_depth)


if __name__ == "__main__":
    cli.run(main, accelerators="shared")
