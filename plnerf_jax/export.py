"""Writes one web page that renders a run of the fast model live, with no server."""

from collections.abc import Sequence
from pathlib import Path

from plnerf_jax import runs
from plnerf_jax.runs.web.description import check_exportable
from plnerf_jax.runs.web.exporting import MEGABYTES
from plnerf_jax.system import cli


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("plnerf_jax.export", __doc__)
    parser.add_argument("--run", required=True)
    parser.add_argument("--out", metavar="FILE.html", help="by default RUN/scene.html")
    parser.add_argument("--title", help="shown above the picture")
    parser.add_argument("--path", help="the camera path that the page plays, as for render")
    parser.add_argument(
        "--megabytes", type=float, default=MEGABYTES, help=f"the most that the file may have; by default {MEGABYTES}"
    )
    parser.add_argument(
        "--gin_bindings", action="append", default=[], metavar="BINDING", help="render otherwise than in training"
    )
    parser.add_up_flag()
    flags = parser.parse(argv)
    run = runs.Run.open(flags.run)
    check_exportable(run)  # Before the bindings bake it.
    run = run.with_bindings(flags.gin_bindings, baked=bool(flags.gin_bindings)).with_up(flags.up)
    runs.export_page(run, flags.out or Path(flags.run, "scene.html"), flags.title, flags.path, flags.megabytes)


if __name__ == "__main__":
    cli.run(main, accelerators="shared")
