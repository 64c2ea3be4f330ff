"""A trained model, opened from its folder."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import jax

from plnerf_jax import devices
from plnerf_jax.config import Config, load
from plnerf_jax.errors import UserError, require
from plnerf_jax.fields.base import Params
from plnerf_jax.rendering.images import Painter, Picture
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.runs.folder import Record
from plnerf_jax.scenes import bounds
from plnerf_jax.scenes.cameras import Camera
from plnerf_jax.training import checkpoints
from plnerf_jax.training.trainer import Snapshot, initial_state


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    folder: Path
    config: Config
    cameras: list[Camera]  # The training views', in the input's frame.
    model: Model
    params: Params = dataclasses.field(repr=False)
    occupancy: Occupancy | None = dataclasses.field(repr=False)
    step: int
    seconds: float  # Spent training.

    @classmethod
    def open(cls, folder: str | Path) -> Self:
        """The run at its newest whole checkpoint. It may still be training, and its scene need not be at hand."""
        folder = Path(folder).expanduser()
        record = Record.read(folder)
        devices.prepare()
        if checkpoints.saved_steps(folder / "checkpoints"):
            config = load(folder / "config.gin")
            if snapshot := restore(folder, config, record):
                return cls.of(folder, config, record, snapshot)
        raise UserError(f"{folder} has no checkpoint yet. Let it train to its first (Training.checkpoint_every).")

    @classmethod
    def of(cls, folder: Path, config: Config, record: Record, snapshot: Snapshot) -> Self:
        model = Model(config.field, config.renderer, record.space).at_stage(snapshot.stage)
        state = snapshot.state
        return cls(
            folder,
            config,
            list(record.cameras),
            model,
            state.params,
            state.occupancy,
            snapshot.step,
            snapshot.seconds,
        )

    def skipping(self) -> Self:
        """The same run, rendered without asking the field about empty or hidden space."""
        if self.model.renderer.skip:
            return self
        model = self.model.with_renderer(skip=True)
        return dataclasses.replace(self, model=model, occupancy=jax.jit(model.survey)(self.params, self.occupancy))

    def seen_from(self, cameras: Sequence[Camera], near: float | None = None) -> Self:
        """The same run with another near plane. By default it moves only if these cameras would cut the object."""
        space = self.model.space
        if near is None:
            movable = space.isolated and self.config.data.near is None
            near = min(space.near, bounds.near_for(space, cameras)) if movable else space.near
        if near == space.near:
            return self
        least = space.near if space.kind == "forward" else 0  # NDC starts at the trained near plane.
        require(least <= near < space.far, f"--near is {near:g}. Give a distance from {least:g} to {space.far:g}.")
        return dataclasses.replace(
            self, model=dataclasses.replace(self.model, space=dataclasses.replace(space, near=near))
        )

    def render(self, camera: Camera) -> Picture:
        return self._painter(camera)

    @functools.cached_property
    def _painter(self) -> Painter:
        return Painter(self.model, self.params, self.occupancy)


def restore(folder: Path, config: Config, record: Record) -> Snapshot | None:
    model = Model(config.field, config.renderer, record.space)
    return checkpoints.restore(
        folder / "checkpoints", lambda stage: initial_state.eval_shape(model.at_stage(stage), config.training)
    )
