"""Turns a checkpoint of NeRF, nerf-pytorch or the PL-NeRF authors' code into a run. It runs no code from the file."""

import shlex
from collections.abc import Sequence

from plnerf_jax import converting
from plnerf_jax.system import cli


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("plnerf_jax.convert", __doc__)
    parser.add_argument(
        "--checkpoint",
        required=True,
        metavar="FILE",
        help="NNNNNN.tar or model_NNNNNN.npy, beside its args.txt or args.json",
    )
    parser.add_argument("--data_dir", required=True, help="the scene that it was trained on")
    parser.add_argument("--out_dir", required=True, metavar="RUN", help="a new folder")
    parser.add_argument("--downscale", type=float, metavar="K", help="in place of their half_res or factor")
    parser.add_argument(
        "--gin_bindings", action="append", default=[], metavar="BINDING", help="wins over their arguments"
    )
    flags = parser.parse(argv)
    run = converting.convert(flags.checkpoint, flags.data_dir, flags.out_dir, cli.bindings(flags))
    print(f"Wrote config.gin, run.json and checkpoints/{run.step} in {run.folder}.")
    print(f"Converted step {run.step}. Next: python -m plnerf_jax.eval --run={shlex.quote(str(run.folder))}")
    print("PL-NeRF's own scores are of jittered tests. For those, add --gin_bindings='Renderer.jitter_tests = True'.")


if __name__ == "__main__":
    cli.run(main, accelerators="shared")
