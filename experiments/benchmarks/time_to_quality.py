"""PSNR against training time, compiling included, for several configurations on one scene.

Each is its config files and bindings joined by commas. Runs are kept in --out_dir, and not repeated:

    python -m experiments.benchmarks.time_to_quality --data_dir=LEGO --out_dir=runs/race \\
        instant.gin instant.gin,Renderer.quadrature=@constant blender_linear.gin,small.gin
"""

import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from experiments.benchmarks import timing
from plnerf_jax import config, runs
from plnerf_jax.comparing.plots import styles
from plnerf_jax.evaluation import metrics
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.system import cli, devices
from plnerf_jax.system.files import read_json, write_json
from plnerf_jax.volume.compositing import over

_SCORED_AT = (0.04, 0.08, 0.13, 0.16, 0.2, 0.3, 0.6, 1.0)  # Fractions of the run.


def race(settings: config.Config, folder: Path) -> dict:
    """Scores the validation views as training goes. The clock stops meanwhile."""
    scene = load_scene(settings.data)
    views, curve = scene.views("val"), []
    photos = [over(view.rgba(), scene.space.background) for view in views]
    due = [fraction * settings.training.steps for fraction in _SCORED_AT]

    def score(progress: runs.Progress) -> None:
        if progress.step >= due[len(curve)]:
            run = progress.run()
            psnr = np.mean([metrics.psnr(run.render(v.camera).rgb, p) for v, p in zip(views, photos, strict=True)])
            curve.append({"step": progress.step, "seconds": progress.seconds, "psnr": float(psnr)})

    devices.prepare(settings.training.batch_size)
    before = timing.matmul_gflops()
    runs.train(settings, folder, score)
    return {"curve": curve, "matmul_gflops": [before, timing.matmul_gflops()]}


def parsed(contender: str) -> tuple[list[str], list[str]]:
    parts = contender.split(",")
    return [part for part in parts if part.endswith(".gin")], [part for part in parts if not part.endswith(".gin")]


def main() -> None:
    parser = cli.Parser("experiments.benchmarks.time_to_quality", __doc__)
    parser.add_argument("contenders", nargs="+")
    parser.add_argument("--data_dir")
    parser.add_argument("--out_dir", type=Path, required=True)
    parser.add_argument("--steps", type=int)
    parser.set_defaults(gin_bindings=["Training.log_every = 20", "Training.preview_every = 0"])
    flags = parser.parse(None)
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, style in styles(flags.contenders).items():
        (files, bindings), folder = parsed(name), flags.out_dir / re.sub(r"\W+", "_", name)
        if not (folder / "curve.json").exists():
            settings = config.load(files, bindings + cli.bindings(flags))
            write_json(folder / "curve.json", race(settings, folder))
        result = read_json(folder / "curve.json")
        points = [(point["seconds"], point["psnr"]) for point in result["curve"]]
        print(name, *(f"{psnr:.2f} dB at {seconds:.0f} s;" for seconds, psnr in points))
        print("  matrix product before and after: {:.0f} and {:.0f} GFLOP/s".format(*result["matmul_gflops"]))
        axes.plot(*zip(*points, strict=True), label=name.replace(",", ", "), **style)
    axes.set(xlabel="training time (s)", ylabel="validation PSNR (dB)", xlim=0)
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)
    figure.savefig(flags.out_dir / "time_to_quality.png", dpi=110)


if __name__ == "__main__":
    cli.run(main)
