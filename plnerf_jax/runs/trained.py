"""What a run holds, and its pictures. `Run` adds opening it, and other ways to render it."""

import dataclasses
import functools
from pathlib import Path

import jax
import numpy as np

from plnerf_jax.config import Config
from plnerf_jax.fields.base import Params
from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.rendering import supersampling
from plnerf_jax.rendering.exposure import ExposureModel, exposed
from plnerf_jax.rendering.images import ImageRenderer, Layers, Picture
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.runs.folder import Record
from plnerf_jax.scenes.settings import Data
from plnerf_jax.system.errors import require
from plnerf_jax.training.capture import exposure, poses


@dataclasses.dataclass(frozen=True, eq=False)
class Trained:
    """A model with its parameters, its configuration and its training cameras."""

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
