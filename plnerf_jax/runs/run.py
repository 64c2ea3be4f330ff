"""A trained model, opened from its folder."""

import dataclasses
import functools
import logging
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self, cast

import jax
import numpy as np

from plnerf_jax.config import Config, stored
from plnerf_jax.evaluation import surfaces
from plnerf_jax.geometry import camera_paths
from plnerf_jax.geometry.cameras import Camera, unit
from plnerf_jax.geometry.up import find_up
from plnerf_jax.rendering.ignored import in_rendering, on_rule
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies import Baked
from plnerf_jax.runs import code
from plnerf_jax.runs.baking import baking
from plnerf_jax.runs.baking.voxelising import Progress
from plnerf_jax.runs.folder import Record, as_read, lacks_converted_weights
from plnerf_jax.runs.trained import Trained
from plnerf_jax.scenes import bounds
from plnerf_jax.system import devices
from plnerf_jax.system.errors import UserError, require
from plnerf_jax.system.files import local_path
from plnerf_jax.training import checkpoints
from plnerf_jax.training.state import State
from plnerf_jax.training.trainer import Snapshot, initial_state

_GLIMPSE_SIDE = 32
_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, eq=False)
class Run(Trained):
    """A trained model with its parameters, its configuration and its training cameras."""

    unbaked: "Run | None" = dataclasses.field(default=None, repr=False)  # The run that a baked one was made from.

    @classmethod
    def open(cls, folder: str | Path) -> Self:
        """The run at its newest whole checkpoint. It may still be training, and its scene need not be at hand."""
        folder = local_path(folder, "--run")
        record = Record.read(folder)
        devices.prepare()
        if checkpoints.saved_steps(folder / "checkpoints"):
            config = as_read(stored.to_render(folder), record)
            code.warn_of_changes(folder)
            if snapshot := restore(folder, config, record, with_optimiser=False):
                return cls.of(folder, config, record, snapshot)
        require(
            not lacks_converted_weights(folder),
            f"{folder} was to be a converted run, but has no weights. Run python -m plnerf_jax.convert again.",
        )
        raise UserError(f"{folder} has no checkpoint yet. Let it train to its first (Training.checkpoint_every).")

    @classmethod
    def of(cls, folder: Path, config: Config, record: Record, snapshot: Snapshot) -> Self:
        """The run that a folder's record and a state of its training describe."""
        model = Model(config.field, config.renderer, record.space).at_stage(snapshot.stage)
        model = model.limited_to(record.cameras, config.training.photo_reduction * max(config.data.scales))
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
            record=record,
            trained_on=config.data,
        )

    @functools.cached_property
    def up(self) -> np.ndarray:
        """Up, in the input's frame: `Data.up`, or else what the cameras and the ground say."""
        if self.config.data.up:
            return unit(np.array(self.config.data.up, float))
        space = self.model.space
        return find_up(camera_paths.upright(self.cameras, space.up), space, self._visible_normals)

    def with_up(self, up: Sequence[float] | np.ndarray | None) -> Self:
        """The same run with this as `Data.up`. None changes nothing."""
        if up is None:
            return self
        return dataclasses.replace(self, config=self.config.with_values({"Data.up": tuple(map(float, up))}))

    def _visible_normals(self) -> np.ndarray:
        cameras = [c.reduced(max(1, c.width / _GLIMPSE_SIDE)) for c in self.cameras[:: len(self.cameras) // 12 + 1]]
        maps = [surfaces.DepthMap(camera, self.layers(camera, supersample=False).surface) for camera in cameras]
        normals = np.concatenate([surfaces.normals(one)[one.distance > 0] for one in maps])
        return normals[np.linalg.norm(normals, axis=1) > 0.5]

    @property
    def upright_cameras(self) -> list[Camera]:
        """The training cameras, rolled upright if their photos are stored sideways or upside down."""
        return camera_paths.upright(self.cameras, self.up)

    def skipping(self) -> Self:
        """The same run, rendered without querying the field in empty or occluded space."""
        return self if self.model.renderer.skip or self.is_baked else self._under(self.model.with_renderer(skip=True))

    @property
    def is_baked(self) -> bool:
        """Whether it is rendered from baked density."""
        return self.unbaked is not None

    def baked(self, progress: Progress | None = None) -> Self:
        """The same run, rendered from baked density. That is made once for these weights, and kept in `baked/`.

        `progress(what, share)` takes the place of the progress bar. With many hosts, all call this together.
        """
        return self if self.is_baked else self._rebound((), False, True, progress)

    def with_bindings(self, bindings: Sequence[str], skip: bool = False, baked: bool = False) -> Self:
        """The same parameters under another strategy, rule, sampler or number of samples.

        With `skip` the run is `skipping`, and with `baked` it is `baked`.
        """
        if not (bindings or baked):
            return self.skipping() if skip else self
        return self._rebound(bindings, skip, baked or self.is_baked, None)

    def _rebound(self, bindings: Sequence[str], skip: bool, baked: bool, progress: Progress | None) -> Self:
        if baked and skip:
            _log.warning("--skip has no effect on a baked run, which skips anyway.")
        usual = baking.bindings(self) if baked else [f"Renderer.skip = {skip or self.model.renderer.skip}"]
        text = self.config.to_gin()
        unbound, changed = stored.reloaded(text, *usual), stored.reloaded(text, *usual, *self.rebound, *bindings)
        strategy = changed.strategy
        if isinstance(strategy, Baked) and not baked:
            return self._rebound(bindings, skip, True, progress)
        require(
            isinstance(strategy, Baked) or not baked,
            f"A baked run is rendered by @baked, so it cannot take @{strategy.name}. Give only one of the two.",
        )
        before, after = unbound.settings(), changed.settings()
        fixed = ("Model.", "Training.", "Data.", "Evaluation.", f"{before['Model.field'][1:]}.", "Renderer.skip")
        refused = [name for name in before if name.startswith(fixed) and after.get(name, before[name]) != before[name]]
        require(
            not refused,
            f"{', '.join(refused)} cannot change after training. Bind only how the run is rendered, such as "
            "Renderer.strategy or Renderer.num_fine; for skipping, give --skip.",
        )
        model = dataclasses.replace(self.model, renderer=self._renderer_of(changed))
        wanted, trained = (jax.tree.map(np.shape, params) for params in (model.trial()[0], self.params))
        missing = [name for name in wanted if wanted[name] != trained.get(name)]
        require(
            not missing,
            f"These bindings need a {' and a '.join(missing)} network that {self.folder} did not train. Leave the "
            "networks' sizes alone; for a missing coarse one, add Renderer.shared_network = True.",
        )
        rebound = tuple(f"{name} = {value}" for name, value in after.items() if before.get(name) != value)
        run = self._baked_under(model, self._renderer_of(unbound), progress) if baked else self._under(model)
        run = dataclasses.replace(run, rebound=rebound)
        for binding, why in run.ignored_bindings().items():
            _log.warning("%s %s.", binding, why)
        if (note := on_rule(model)) and note != on_rule(Model(self.config.field, self.config.renderer)):
            _log.warning(note)
        return run

    def ignored_bindings(self) -> dict[str, str]:
        """Those of `rebound` that change no picture, each with the reason."""
        reasons = in_rendering(Model(self.config.field, self.model.renderer))
        return {line: reasons[name] for line in self.rebound if (name := line.partition(" = ")[0]) in reasons}

    @property
    def variation(self) -> list[str]:
        """Words for a file's name that say how it is rendered otherwise than it was trained."""
        words = ["baked"] if self.is_baked else ["skip"] * (self.model.renderer.skip != self.config.renderer.skip)
        if self.rebound:
            text = " ".join(self.rebound).replace("Renderer.", "")
            short = re.sub(r"[^\w.]+", "_", text)
            # Where the name loses a sign or is cut short, a checksum keeps it apart from another's.
            lossless = len(short) <= 150 and not re.search(r"[^\w. =@]", text.replace("e-", "e"))
            words.append(short if lossless else f"{short[:140]}_{zlib.crc32(text.encode()):08x}")
        return words

    def _baked_under(self, model: Model, usual: Renderer, progress: Progress | None) -> Self:
        asked, present = model.strategy, self.model.strategy
        assert isinstance(asked, Baked)
        if (
            isinstance(present, Baked)
            and present.resolution == asked.resolution
            and present.fit_steps == asked.fit_steps
        ):
            return dataclasses.replace(self, model=model)
        unbaked = self.unbaked or self
        voxels, params = baking.baked(unbaked, usual, asked, progress)
        return dataclasses.replace(self, model=model, params=params, occupancy=cast(Occupancy, voxels), unbaked=unbaked)

    def _renderer_of(self, changed: Config) -> Renderer:
        """A baked run's strategy queries the field as the trained one did."""
        if not isinstance(changed.strategy, Baked):
            return changed.renderer
        strategy = dataclasses.replace(changed.strategy, trained_with=self.config.strategy)
        return dataclasses.replace(changed.renderer, strategy=strategy)

    def _under(self, model: Model) -> Self:
        """With the occupancy grid measured again, if the new model skips by other settings."""

        def settings(renderer: Renderer) -> tuple[bool, int, int, float]:
            return renderer.skip, renderer.occupancy_resolution, renderer.occupancy_margin, renderer.empty_below

        occupancy = self.occupancy
        if model.renderer.skip and settings(model.renderer) != settings(self.model.renderer):
            occupancy = jax.jit(model.occupancy_grid)(self.params, occupancy if model.masked else None)
        return dataclasses.replace(self, model=model, occupancy=occupancy)

    def seen_from(self, cameras: Sequence[Camera], near: float | None = None) -> Self:
        """The same run with another near plane. By default its range moves only if it would cut the object."""
        space = self.model.space
        if space.isolated and self.config.data.far is None and near is None:
            farthest = max(space.distance_to_box(camera.centre) for camera in cameras)
            roaming = self.roaming()
            if farthest > 1.15 * roaming.model.space.roaming_from[1]:
                return roaming
        if near is None:
            movable = space.isolated and self.config.data.near is None
            near = min(space.near, bounds.near_for(space, cameras)) if movable else space.near
        if near == space.near:
            return self
        least = space.near if space.kind == "forward" else 0  # NDC starts at the trained near plane.
        require(least <= near < space.far, f"--near is {near:g}. Give a distance from {least:g} to {space.far:g}.")
        return self.in_space(near=near)

    def roaming(self) -> Self:
        """The same run for a camera that may go anywhere: near and far follow it, so that they hold the object."""
        space = self.model.space
        distances = [space.distance_to_box(camera.centre) for camera in self.cameras]
        inside = any(((space.box[0] < c.centre) & (c.centre < space.box[1])).all() for c in self.cameras)
        if space.kind != "bounded" or (inside and not space.isolated):  # There is no object, only surroundings.
            return self
        return self.in_space(roaming=True, roaming_from=(0.999 * min(distances), 1.001 * max(distances)))

    def in_space(self, **changes: Any) -> Self:
        """The same run with these fields of its `Space` replaced."""
        space = dataclasses.replace(self.model.space, **changes)
        return dataclasses.replace(self, model=dataclasses.replace(self.model, space=space))


def restore(folder: Path, config: Config, record: Record, with_optimiser: bool = True) -> Snapshot | None:
    model = Model(config.field, config.renderer, record.space)

    def template(stage: int) -> State:
        state = initial_state.eval_shape(model.at_stage(stage), config.training, len(record.cameras))
        return state if with_optimiser else state._replace(optimiser=None)

    return checkpoints.restore(folder / "checkpoints", template)
