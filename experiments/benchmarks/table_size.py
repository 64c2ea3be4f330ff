"""How a step's time follows the number of parameters, with sparse updates and with a dense gradient.

python -m experiments.benchmarks.table_size --data_dir=LEGO_800
"""

import itertools

import jax
import numpy as np

from experiments.benchmarks import timing
from plnerf_jax import config
from plnerf_jax.rendering.model import Model
from plnerf_jax.runs import sizing
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.system import cli, devices
from plnerf_jax.training.batches import Pixels
from plnerf_jax.training.trainer import Trainer

BITS, STEPS = (17, 20, 23), 64  # A whole number of the periods at which every row decays.


def main() -> None:
    parser = cli.Parser("experiments.benchmarks.table_size", __doc__)
    parser.add_gin_flags()
    parser.add_argument("--table_bits", type=int, nargs="+", default=BITS)
    parser.add_argument("--dense", action="store_true", help="take a dense gradient, and update with Adam")
    parser.add_argument("--rounds", type=int, default=9)
    flags = parser.parse(None)
    given = ["FeatureGrid.resolution = 640", "Training.batch_size = 2048"]
    given += ["Training.gradient_samples = 0"] * flags.dense + cli.bindings(flags)
    settings = config.load(flags.gin_configs or "instant.gin", given)
    devices.prepare(settings.training.batch_size)
    scene = load_scene(settings.data)
    settings = sizing.for_steps(settings, scene.space, scene.views("train"))
    pixels, tasks, counts = Pixels(scene.views("train")), {}, {}
    for bits in map(str, flags.table_bits):
        model = Model(settings.field.clone(table_bits=int(bits)), settings.renderer, scene.space)
        tasks[bits] = timing.stepping(Trainer(model, settings.training, pixels), STEPS)
        counts[bits] = sum(x.size for x in jax.tree.leaves(model.trial()[0]))
    seconds = timing.alternate(tasks, flags.rounds)
    for bits, times in seconds.items():
        print(
            f"table_bits = {bits}: {counts[bits] / 1e6:.1f} million parameters, {1e3 * np.median(times) / STEPS:.1f} ms"
        )
    for small, large in itertools.pairwise(seconds):
        ratios = np.quantile(seconds[large] / seconds[small], [0.5, 0.25, 0.75])
        print(
            f"{counts[large] / counts[small]:.1f}× the parameters:",
            "{:.2f}× the time ({:.2f} to {:.2f})".format(*ratios),
        )


if __name__ == "__main__":
    cli.run(main)
