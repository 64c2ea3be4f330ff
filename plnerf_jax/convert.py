"""Turns a checkpoint of the PL-NeRF authors' code into a run. Needs no PyTorch, and runs no code from the file."""

import shlex
from collections.abc import Sequence

from plnerf_jax import converting
from plnerf_jax.system import cli


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("plnerf_jax.convert", __doc__)
    parser.add_argument("--checkpoint", required=True, metavar="FILE.tar", help="with its args.json beside it")
    parser.add_argument("--data_dir", required=True, help="the scene that it was trained on")
    parser.add_argument("--out_dir", required=True, metavar="RUN", help="a new folder")
    parser.add_argument("--downscale", type=float, metavar="K", help="in place of their half_res or factor")
    parser.add_argument("--gin_bindings", action="append", default=[], metavar="BINDING", help="wins over args.json")
    flags = parser.parse(argv)
    run = converting.convert(flags.checkpoint, flags.data_dir, flags.out_dir, cli.bindings(flags))
    print(f"Converted step {run.step}. Next: python -m plnerf_jax.eval --run={shlex.quote(str(run.folder))}")
    print("Their own scores are of jittered tests. For those, add --gin_bindings='Renderer.jitter_tests = True'.")


if __name__ == "__main__":
    cli.run(main, accelerators="shared")
