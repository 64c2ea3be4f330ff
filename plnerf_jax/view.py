"""Shows a run in the browser, until Ctrl-C."""

import contextlib
from collections.abc import Sequence

from plnerf_jax import runs
from plnerf_jax.system import cli
from plnerf_jax.viewer import Viewer


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("plnerf_jax.view", __doc__)
    parser.add_argument("--run", required=True)
    parser.add_viewer_flags()
    parser.add_argument("--baked", action="store_true", help="render a still view from baked density too")
    parser.add_argument("--skip", action="store_true", help="skip empty and hidden space")
    parser.add_rules_flag()
    parser.add_up_flag()
    flags = parser.parse(argv)
    run = runs.Run.open(flags.run).with_up(flags.up).with_bindings([], flags.skip, flags.baked)
    with contextlib.closing(Viewer(flags.host, flags.port, flags.rules)) as viewer:
        viewer.show(run)
        viewer.serve()


if __name__ == "__main__":
    cli.run(main, accelerators="shared")
