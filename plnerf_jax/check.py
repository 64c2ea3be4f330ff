"""Reads a scene as training would, checks its cameras against its photos, and draws them with the bounds.

It only reads: nothing is posed, and nothing is written into the scene's folder.
"""

import contextlib
import json
import sys
from collections.abc import Sequence
from pathlib import Path

from plnerf_jax import config
from plnerf_jax.checks import report
from plnerf_jax.checks.checking import checked_scene
from plnerf_jax.checks.layout import draw_cameras
from plnerf_jax.system import cli
from plnerf_jax.system.devices import cache_dir


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("plnerf_jax.check", __doc__)
    parser.add_gin_flags()
    parser.add_argument("--json", action="store_true", help="print JSON, and draw only if --out is given")
    parser.add_argument("--out", type=Path, metavar="FILE.png", help="the drawing; by default in the cache folder")
    flags = parser.parse(argv)
    if flags.out and flags.out.suffix.lower() not in (".png", ".pdf", ".svg"):
        parser.error("--out must end in .png, .pdf or .svg")
    with contextlib.redirect_stdout(sys.stderr):  # Libraries print while they prepare a data set.
        scene = report.verified(
            checked_scene(config.load(flags.gin_configs, cli.bindings(flags)).data, every_photo=True)
        )
    print(json.dumps(report.as_json(scene), indent=2) if flags.json else scene.describe())
    messages = sys.stderr if flags.json else sys.stdout
    for note in scene.notes:
        print(f"Warning: {note}", file=messages)
    if scene.space.kind == "unbounded":
        print("For a capture like this, train with --gin_configs=instant_capture.gin.", file=messages)
    if flags.out or not flags.json:
        # Not the working directory, which may be the data set's own.
        out = flags.out or cache_dir() / "check" / f"{Path(scene.name).resolve().name.replace(':', '_')}.png"
        draw_cameras(scene, out)
        print(f"Drew the cameras and bounds in {out}", file=messages)


if __name__ == "__main__":
    cli.run(main, accelerators="none")
