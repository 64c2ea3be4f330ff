"""Scores a run, and writes its colour, depth and error pictures."""

import dataclasses
import logging
from collections.abc import Sequence

from plnerf_jax import runs
from plnerf_jax.evaluation import metrics
from plnerf_jax.runs.scoring import lpips
from plnerf_jax.runs.scoring.evaluating import summary
from plnerf_jax.system import cli, devices


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("plnerf_jax.eval", __doc__)
    parser.add_argument("--run", required=True)
    parser.add_argument("--split", default="test")
    parser.add_argument("--max_views", type=int, help="score only this many, evenly spaced")
    parser.add_argument("--data_dir", help="another folder of the same scene, in the same frame")
    parser.add_argument("--near", type=float, help="another near plane, in the scene's units")
    parser.add_argument("--scales", type=int, nargs="+", metavar="K", help="score at these further reductions")
    parser.add_rendering_flags()
    parser.add_argument("--ssim", choices=metrics.SSIM_VARIANTS, help="uniform is the PL-NeRF paper's")
    parser.add_argument("--lpips", choices=lpips.LAYERS, help="also report LPIPS; alex is the PL-NeRF paper's")
    parser.add_argument(
        "--lpips_weights", metavar="SOURCE", help="a folder or hf:OWNER/NAME, in place of the makers' download"
    )
    parser.add_argument("--out_dir", help="by default RUN/eval/SPLIT")
    parser.add_host_flags()
    flags = parser.parse(argv)
    devices.join_hosts(flags.coordinator, flags.num_processes, flags.process_id)
    run = runs.Run.open(flags.run).with_bindings(flags.gin_bindings, flags.skip, flags.baked)
    chosen = {name: value for name in ("ssim", "lpips", "lpips_weights") if (value := getattr(flags, name))}
    if flags.lpips_weights and not (flags.lpips or run.config.evaluation.lpips):
        logging.getLogger("plnerf_jax").warning("--lpips_weights has no effect without --lpips.")
    result = runs.evaluate(
        run,
        flags.split,
        max_views=flags.max_views,
        data_dir=flags.data_dir,
        near=flags.near,
        scales=flags.scales,
        settings=dataclasses.replace(run.config.evaluation, **chosen),
        out_dir=flags.out_dir,
    )
    for scale, scores in result.get("scales", {}).items():
        print(f"At 1/{scale} of the size: {summary(scores)}")


if __name__ == "__main__":
    cli.run(main, accelerators="shared")
