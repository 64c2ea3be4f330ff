"""The paper's table of training and rendering times, as ratios to NeRF, and what the other rules cost.

python -m experiments.benchmarks.times [--gin_configs=small.gin] [--gin_bindings='Training.batch_size = 128']
"""

from collections.abc import Sequence

import numpy as np

from experiments.benchmarks import step_speed, timing
from plnerf_jax import config
from plnerf_jax.system import cli, devices

# Rule, sampler, coarse and fine samples, then the paper's hours of training and seconds for an image, on a V100.
ROWS = [
    ("constant", "surrogate", 64, 128, 17.78, 25.59),
    ("linear", "precise", 64, 64, None, 19.20),
    ("linear", "precise", 64, 128, None, 25.85),
    ("linear", "precise", 128, 64, 21.43, 32.35),
    ("linear_colour", "precise", 128, 64, None, None),
]


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("experiments.benchmarks.times", __doc__)
    parser.add_gin_flags()
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--rules", nargs="+", help="compare these at the configs' own samples instead")
    flags = parser.parse(argv)
    variants = {rule: ([f"Renderer.quadrature = @{rule}"], (None, None)) for rule in flags.rules or ()}
    for rule, sampler, coarse, fine, *published in () if flags.rules else ROWS:
        values = {"quadrature": f"@{rule}", "sampler": f"@{sampler}", "num_coarse": coarse, "num_fine": fine}
        variants[f"{rule}, {coarse} + {fine}"] = [f"Renderer.{k} = {v}" for k, v in values.items()], published

    tasks = {}
    for name, (bindings, _) in variants.items():
        settings = config.load(["blender_linear.gin", *flags.gin_configs], [*cli.bindings(flags), *bindings])
        devices.prepare(settings.training.batch_size)
        tasks |= {f"{name}: {work}": task for work, task in step_speed.workloads(settings)[0].items()}
    seconds, first = timing.alternate(tasks, flags.rounds), next(iter(variants))
    for name, (_, published) in variants.items():
        for work, theirs, base in zip(("step", "render"), published, ROWS[0][-2:], strict=True):
            low, ratio, high = np.percentile(seconds[f"{name}: {work}"] / seconds[f"{first}: {work}"], [25, 50, 75])
            quoted = f"; the paper's {theirs / base:.2f}" if theirs else ""
            print(f"{name}, {work}: {ratio:.3f} times {first} (quartiles {low:.3f} to {high:.3f}){quoted}")


if __name__ == "__main__":
    cli.run(main)
