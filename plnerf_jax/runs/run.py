"""A trained model, opened from its folder."""

import dataclasses
import functools
import logging
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from plnerf_jax.config import Config, stored
from plnerf_jax.evaluation import surfaces
from plnerf_jax.fields.base import Params
from plnerf_jax.geometry import camera_paths
from plnerf_jax.geometry.cameras import Camera, unit
from plnerf_jax.geometry.up import find_up
from plnerf_jax.rendering import supersampling
from plnerf_jax.rendering.exposure import ExposureModel, exposed
from plnerf_jax.rendering.ignored import in_rendering, on_rule
from plnerf_jax.rendering.images import ImageRenderer, Layers, Picture
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.runs import code
from plnerf_jax.runs.folder import Record, as_read, lacks_converted_weights
from plnerf_jax.scenes import bounds
from plnerf_jax.scenes.settings import Data
from plnerf_jax.system import devices
from plnerf_jax.system.errors import UserError, require
from plnerf_jax.system.files import local_path
from plnerf_jax.training import checkpoints
from plnerf_jax.training.capture import exposure, poses
from plnerf_jax.training.state import State
from plnerf_jax.training.trainer import Snapshot, initial_state

_GLIMPSE_SIDE = 32
_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """A trained model with its parameters, its configuration and its training cameras."""

    folder: Path
    config: Config
    cameras: list[Camera]  # The training views', in the input's frame.
    model: Model
    params: Params = dataclasses.field(repr=False)
    occupancy: Occupancy | None = dataclasses.field(repr=False)
    step: int
    seconds: float  # Spent training.
    rebound: tuple[str, ...] = ()  # The bindings by which it is rendered otherwise than it was trained.
    record: Record | None = dataclasses.field(default=None, repr=False)  # Its `run.json`.
    trained_on: Data | None = dataclasses.field(default=None, repr=False)  # `config.data` as it was stored.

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
        return self if self.model.renderer.skip else self._under(self.model.with_renderer(skip=True))

    def with_bindings(self, bindings: Sequence[str], skip: bool = False) -> Self:
        """The same parameters under another strategy, rule, sampler or number of samples, and skipping if `skip`."""
        if not bindings:
            return self.skipping() if skip else self
        skip = skip or self.model.renderer.skip
        changed = stored.reloaded(self.config.to_gin(), f"Renderer.skip = {skip}", *self.rebound, *bindings)
        before, after = self.config.settings() | {"Renderer.skip": str(skip)}, changed.settings()
        fixed = ("Model.", "Training.", "Data.", "Evaluation.", f"{before['Model.field'][1:]}.", "Renderer.skip")
        refused = [name for name in before if name.startswith(fixed) and after.get(name, before[name]) != before[name]]
        require(
            not refused,
            f"{', '.join(refused)} cannot change after training. Bind only how the run is rendered, such as "
            "Renderer.strategy or Renderer.num_fine; for skipping, give --skip.",
        )
        model = dataclasses.replace(self.model, renderer=changed.renderer)
        wanted, trained = (jax.tree.map(np.shape, params) for params in (model.trial()[0], self.params))
        missing = [name for name in wanted if wanted[name] != trained.get(name)]
        require(
            not missing,
            f"These bindings need a {' and a '.join(missing)} network that {self.folder} did not train. Leave the "
            "networks' sizes alone; for a missing coarse one, add Renderer.shared_network = True.",
        )
        rebound = tuple(f"{name} = {value}" for name, value in after.items() if before.get(name) != value)
        run = dataclasses.replace(self._under(model), rebound=rebound)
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
        words = ["skip"] * (self.model.renderer.skip != self.config.renderer.skip)
        if self.rebound:
            text = " ".join(self.rebound).replace("Renderer.", "")
            short = re.sub(r"[^\w.]+", "_", text)
            # Where the name loses a sign or is cut short, a checksum keeps it apart from another's.
            lossless = len(short) <= 150 and not re.search(r"[^\w. =@]", text.replace("e-", "e"))
            words.append(short if lossless else f"{short[:140]}_{zlib.crc32(text.encode()):08x}")
        return words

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

    def render(self, camera: Camera, supersample: bool = True, photo: int | None = None) -> Picture:
        """A training camera takes its own exposure and refined pose. Any other takes its neighbours' exposure.

        Without `supersample`, each pixel has one ray whatever the `Renderer` says, as suits a quick look. `photo` is
        what the field is told as `samples.photo`, and is by default `photo_of(camera)`.
        """
        return self.layers(camera, supersample, photo).picture

    def layers(self, camera: Camera, supersample: bool = True, photo: int | None = None) -> Layers:
        """What `render` gives, with the `median` depth and the field's `extras`."""
        renderer, photo = self.model.renderer, self.photo_of(camera) if photo is None else photo
        count = len(self.cameras)
        require(
            -1 <= photo < count, f"photo is {photo}, but the run has {count} training photos. Give -1 to {count - 1}."
        )
        n, most = (renderer.min_supersample, renderer.supersample) if supersample else (1, 1)
        if most > n:
            n = max(n, supersampling.rays_across(camera, self.cameras, self.model.space, most))
        if n > 1:
            finer = self.refined(camera).resized(n * camera.width, n * camera.height)
            picture = supersampling.reduced(self._image_renderer.layers(finer, photo), n)
        else:
            picture = self._image_renderer.layers(self.refined(camera), photo)
        if self.exposure is None:
            return picture
        gain, background = np.exp(self.exposure(camera)), np.array(self.model.space.background)
        return picture._replace(
            rgb=exposed(picture.rgb, picture.opacity, gain, background).clip(0, 1).astype(np.float32)
        )

    def refined(self, camera: Camera) -> Camera:
        """A training camera with the pose that `Training.refine_poses` found, or any other as it is."""
        photo = self.photo_of(camera) if self._refined_poses else -1
        return camera if photo < 0 else camera.moved(self._refined_poses[photo])

    def photo_of(self, camera: Camera) -> int:
        """The index of the first training photo that has this camera's pose, at any size, or else -1."""
        poses = np.array([given.camera_to_world for given in self.cameras])
        same = np.isclose(poses, camera.camera_to_world, rtol=1e-12, atol=1e-9).all(axis=(1, 2))
        return int(same.argmax()) if same.any() else -1

    @functools.cached_property
    def _refined_poses(self) -> list[np.ndarray]:
        if not self.config.training.refine_poses:
            return []
        space = self.model.space
        refined = np.asarray(jax.jit(poses.refined)(self.params, space.camera_table(self.cameras)).poses, float)
        return [space.input_pose(pose) for pose in refined]

    @functools.cached_property
    def exposure(self) -> ExposureModel | None:
        """What gives any camera its gains, under `Training.fit_exposure`."""
        gains = exposure.log_gains(self.params)
        return None if gains is None else ExposureModel(self.cameras, np.asarray(gains, float))

    @functools.cached_property
    def _image_renderer(self) -> ImageRenderer:
        return ImageRenderer(self.model, self.params, self.occupancy)


def restore(folder: Path, config: Config, record: Record, with_optimiser: bool = True) -> Snapshot | None:
    model = Model(config.field, config.renderer, record.space)

    def template(stage: int) -> State:
        state = initial_state.eval_shape(model.at_stage(stage), config.training, len(record.cameras))
        return state if with_optimiser else state._replace(optimiser=None)

    return checkpoints.restore(folder / "checkpoints", template)
