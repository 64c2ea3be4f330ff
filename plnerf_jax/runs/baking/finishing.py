"""Taking some of a run's steps through baked density, where a ray costs far less (`Training.baked_share`).

The voxels only place the samples. The field's own density reweights them, so it goes on learning, and is baked anew a
few times. The run's last steps are plain again, which brings its proposals up to date. It so stays an ordinary run.
"""

import dataclasses
import logging
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from plnerf_jax.fields.base import Params
from plnerf_jax.rendering.baked_density import BakedDensity
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.rendering.strategies import Baked
from plnerf_jax.runs.baking import storing
from plnerf_jax.runs.baking.voxelising import voxelised
from plnerf_jax.runs.trained import Trained
from plnerf_jax.system import compiling
from plnerf_jax.training.batches import Pixels
from plnerf_jax.training.capture.parameters import PHOTOS
from plnerf_jax.training.settings import Training
from plnerf_jax.training.state import State, Stats
from plnerf_jax.training.trainer import Snapshot, Trainer

_UNTIL = 0.95  # The share of the run at which the baked steps end.
_BAKES = 4
_MORE_RAYS = 4  # In a baked step, which then takes about as long as a plain one.
_ROOM = 1.25  # The voxels are padded to this many times their blocks, so that the next bakes compile nothing.
_log = logging.getLogger(__name__)


class FinishingTrainer(Trainer):
    """A trainer that hands the baked steps to a second one, which has the field alone."""

    def __init__(
        self,
        model: Model,
        training: Training,
        pixels: Pixels,
        start: Snapshot | None,
        folder: Path,
        as_run: Callable[[Snapshot], Trained],
    ) -> None:
        """`folder` keeps the voxels in use, so that the run resumes exactly."""
        super().__init__(model, training, pixels, start)
        self._folder, self._as_run, self._blocks = folder, as_run, 0
        self._baked: Trainer | None = None
        self._before: Snapshot  # The whole state when `_baked` took over.

    def advance(self, limit: int) -> Stats:
        part, end = _part_at(self.training, self.step)
        begins = not self.step or _part_at(self.training, self.step - 1)[0] != part
        if self._baked and begins:
            whole, self._baked = self.snapshot(), None
            self.restart(whole)
        if not 0 <= part < _BAKES:
            return super().advance(min(limit, end))
        baked = self._baked = self._baked or self._baked_trainer(begins)
        baked.training, baked.most_seconds = self._with_more_rays(), self.most_seconds
        stats = baked.advance(min(limit, end))
        self.step, self.seconds, self.compile_seconds = baked.step, baked.seconds, baked.compile_seconds
        each = {"opacity": self.model.num_passes, "finite": len(self.model.networks)}
        repeated: Any = {name: np.repeat(getattr(stats, name), n, axis=1) for name, n in each.items()}
        return stats._replace(**repeated)

    def snapshot(self, with_optimiser: bool = True) -> Snapshot:
        if not self._baked:
            return super().snapshot(with_optimiser)
        now, whole = self._baked.snapshot(with_optimiser), self._before.state
        moments = (
            _by_network(dict.__or__, whole.optimiser, _scaled(now.state.optimiser, _MORE_RAYS))
            if with_optimiser
            else None
        )
        return now._replace(state=State(whole.params | now.state.params, moments, None))

    def on_devices(self) -> tuple[Params, Occupancy | None]:
        return self._shared() if self._baked else super().on_devices()

    def regularisers(self) -> dict[str, float]:
        return self._baked.regularisers() if self._baked else super().regularisers()

    def _with_more_rays(self) -> Training:
        return dataclasses.replace(self.training, batch_size=_MORE_RAYS * self.training.batch_size)

    def _baked_trainer(self, begins: bool) -> Trainer:
        started, compiled, whole = time.perf_counter(), compiling.seconds(), self.snapshot()
        voxels: Any = None if begins else storing.read_of_training(self._folder, self.step)
        if voxels is None:
            _log.info("Baking density at step %d. The next steps go through it, with more rays.", self.step)
            voxels = voxelised(self._as_run(whole), None, lambda *_: None)
            storing.write_of_training(self._folder, self.step, voxels)
        if len(voxels.faces) > self._blocks:
            self._blocks = int(_ROOM * len(voxels.faces))

        def own(parts: dict[str, Any]) -> dict[str, Any]:
            return {name: parts[name] for name in ("fine", PHOTOS) if name in parts}

        moments = _scaled(_by_network(own, whole.state.optimiser), 1 / _MORE_RAYS)
        start = whole._replace(state=State(own(whole.state.params), moments, _padded(voxels, self._blocks)))
        model = self.model.with_renderer(strategy=Baked(trained_with=self.model.strategy))
        self._before, self._state = whole, State(None, None, None)  # Which frees the devices' copies.
        baked = Trainer(model, self._with_more_rays(), self._pixels, start)
        baked.programs, baked.on_compiling = self.programs, self.on_compiling
        baked.seconds += time.perf_counter() - started
        baked.compile_seconds += compiling.seconds() - compiled
        return baked


def batch_size_at(training: Training, step: int) -> int:
    """The number of rays in this step."""
    return training.batch_size * (_MORE_RAYS if 0 <= _part_at(training, step)[0] < _BAKES else 1)


def _part_at(training: Training, step: int) -> tuple[int, int]:
    """Which bake this step uses, or -1 before them or `_BAKES` after; and the step at which that part ends."""
    steps, share = training.planned_at(step).steps, training.baked_share
    starts = [math.ceil(steps * (_UNTIL - share * (1 - i / _BAKES))) for i in range(_BAKES + 1)]
    return sum(start <= step for start in starts) - 1, min(x for x in (*starts, steps + 1) if x > step)


def _by_network(function: Callable[..., Any], *moments: Any) -> Any:
    """Maps the parts of an optimiser's state that have an entry for each network."""
    return jax.tree.map(
        lambda *parts: function(*parts) if isinstance(parts[0], dict) else parts[-1],
        *moments,
        is_leaf=lambda part: isinstance(part, dict) and "fine" in part,
    )


def _scaled(moments: Any, factor: float) -> Any:
    """A table's second moments sum the squares of a batch's samples, so they fall in proportion as it grows."""
    return moments | {"tables": {name: np.float32(factor) * x for name, x in moments["tables"].items()}}


def _padded(voxels: BakedDensity, blocks: int) -> Any:
    faces: Any = np.pad(voxels.faces, [(0, blocks - len(voxels.faces)), *[(0, 0)] * 3])
    return dataclasses.replace(voxels, faces=faces)
