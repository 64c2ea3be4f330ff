"""A trainer that compiles nothing, for the tests of folders, locks and faults.

Run as a module, this is the `train` command with that trainer.
"""

import jax
import numpy as np

from plnerf_jax import runs, train
from plnerf_jax.system import cli, devices
from plnerf_jax.training.state import Stats
from plnerf_jax.training.trainer import Snapshot, initial_state


class Trainer:
    """Each step mixes seeded noise into the whole state, so a run ends alike only if all of it was restored."""

    def __init__(self, model, training, pixels, start=None):
        self.model, self.training = model, training
        shapes = initial_state.eval_shape(model, training, pixels.photos)
        zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        start = start or Snapshot(zeros)
        if start.state.optimiser is None:  # A warm start.
            start = start._replace(state=start.state._replace(optimiser=zeros.optimiser))
        self._state, self.step, self.seconds = start.state, start.step, start.seconds
        self.compile_seconds = 0.0

    def advance(self, limit):
        random = np.random.default_rng([self.training.seed, self.step])
        self._state = jax.tree.map(lambda x: np.asarray(0.9 * x + random.normal(0, 0.1, x.shape), x.dtype), self._state)
        self.step, self.seconds = self.step + 1, self.seconds + 0.01
        loss = np.array([np.mean([(x**2).mean() for x in jax.tree.leaves(self._state.params)])])
        return Stats(loss, loss, np.ones((1, self.model.num_passes)), np.ones((1, len(self.model.networks)), bool))

    def snapshot(self, with_optimiser=True):
        return Snapshot(
            self._state if with_optimiser else self._state._replace(optimiser=None), self.step, 0, self.seconds
        )

    def on_devices(self):
        return devices.share((self._state.params, self._state.occupancy))

    def regularisers(self):
        return {}


if __name__ == "__main__":
    runs.loop.Trainer = Trainer
    cli.run(train.main, prints_a_log=True)
