"""Writes a paper's table and figure that compare finished runs."""

import argparse
from collections.abc import Sequence

from plnerf_jax import comparing
from plnerf_jax.comparing import ChosenView
from plnerf_jax.comparing.crops import Box
from plnerf_jax.system import cli


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("plnerf_jax.compare", __doc__)
    parser.add_argument("--run", required=True, action="append", help="repeats")
    parser.add_argument("--out_dir", required=True, metavar="DIR", help="for table.tex, figure.pdf and figure.png")
    for name, what in (
        ("label", "row; by default its name in its sweep, or the settings that differ"),
        ("scene", "column"),
    ):
        parser.add_argument(f"--{name}", action="append", default=[], help=f"repeats, and names each run's {what}")
    parser.add_argument("--metrics", nargs="+", default=[], metavar="NAME", help="by default psnr, ssim and any lpips")
    parser.add_argument("--split", default="test")
    parser.add_argument(
        "--view", dest="shown", action="append", metavar="[SCENE:]NAME", help="a photo for the figure; repeats"
    )
    parser.add_argument(
        "--box",
        dest="shown",
        action="append",
        type=_box,
        metavar="LEFT,TOP,WIDTH,HEIGHT",
        help="an inset of the --view before it, in pixels; repeats",
    )
    flags = parser.parse(argv)
    views: list[ChosenView] = []
    for item in flags.shown or ():
        if isinstance(item, str):
            views.append(ChosenView(item))
        else:
            last = views.pop() if views else ChosenView()
            views.append(last._replace(boxes=[*last.boxes, item]))
    metrics = [name for word in flags.metrics for name in word.split(",")]
    comparing.compare(
        flags.run,
        flags.out_dir,
        labels=flags.label,
        scenes=flags.scene,
        metrics=metrics,
        split=flags.split,
        views=views,
    )


def _box(text: str) -> Box:
    try:
        left, top, width, height = map(int, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text} is not four whole numbers with commas between them") from None
    return left, top, width, height


if __name__ == "__main__":
    cli.run(main, accelerators="shared")
