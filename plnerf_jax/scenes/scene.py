"""The one Scene type, whatever the format."""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, UInt8

from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.geometry.space import Space
from plnerf_jax.scenes import depths, extras, images
from plnerf_jax.scenes.capture import Frame, Source
from plnerf_jax.system.errors import UserError, require, suggest


@dataclasses.dataclass(frozen=True, eq=False)
class View:
    """A photo at the size it is used, with its camera in the input's frame. Pixels are read when asked for."""

    frame: Frame  # Its files, and its camera as the data set states it.
    camera: Camera  # At the size that is used.
    turn: bool = False  # Whether to apply the photo's EXIF rotation.
    cut_out: bool = False  # Whether the mask is transparency, not pixels to ignore.
    scale: int = 1  # Its entry in Data.scales.
    bits: int = 16  # How many bits of a 16-bit sample the photos use.
    to_srgb: bool = True  # Whether to convert a photo that states another colour space.
    maps: extras.Maps | None = None  # The files of `Data.extras`.

    @property
    def name(self) -> str:
        """The photo's name within the scene, such as 'train/r_0.png'."""
        return self.frame.name

    @property
    def size(self) -> images.Size:
        """Its width and height in pixels."""
        return self.camera.width, self.camera.height

    def rgba(self) -> UInt8[np.ndarray, "height width 4"]:
        """The photo as bytes, with straight alpha."""
        pixels = images.read_photo(self.frame.photo, self.size, self.turn, self.bits, self.to_srgb)
        if self.cut_out and self.frame.mask:
            pixels = pixels * self._marked(self.frame.mask)[..., None]
        return pixels

    def mask(self) -> Bool[np.ndarray, "height width"] | None:
        """The pixels that count, or None if all do."""
        if not self.frame.mask or self.cut_out:
            return None
        return self._marked(self.frame.mask)

    def _marked(self, mask: Source) -> Bool[np.ndarray, "height width"]:
        tag = images.orientation_tag(self.frame.photo)
        return images.read_mask(mask, self.size, self.turn, tag) != self.frame.mask_hides

    def distances(self) -> Float[np.ndarray, "height width hypotheses"] | None:
        """True distance along each ray and 0 where unknown, or None without a depth map."""
        frame = self.frame
        return frame.depth and depths.read_distances(
            frame.depth, self.camera, frame.depth_unit, frame.depth_along, frame.depth_intrinsics
        )

    def extra(self, name: str) -> extras.Map:
        """Its map of this name in `Data.extras`, as [height, width] or [height, width, channels]."""
        if not (self.maps and name in self.maps.folders):
            raise UserError(f"Data.extras has no {name!r}. Add it, as in Data.extras = {{{name!r}: 'FOLDER'}}.")
        return extras.read(self.maps.files(name, [self.frame])[0], self.frame, self.size, self.turn)

    def point_distances(self) -> Float[np.ndarray, "height width 1"] | None:
        """The distance to the nearest matched 3D point in each pixel, and 0 in those that have none."""
        if self.frame.points is None:
            return None
        points = np.reshape(self.frame.points, (-1, 3))
        pixels, depth = self.camera.project(points)
        inside = (depth > 0) & ((pixels >= 0) & (pixels < self.size)).all(axis=1)
        found = np.full(self.size[::-1], np.inf, np.float32)
        column, row = pixels[inside].astype(int).T
        np.minimum.at(found, (row, column), np.linalg.norm(points[inside] - self.camera.centre, axis=1))
        return np.where(np.isfinite(found), found, 0)[..., None]

    def reduced(self, scale: int) -> Self:
        """The same view with its width and height divided by `scale`."""
        return dataclasses.replace(self, camera=self.camera.reduced(scale), scale=scale)


@dataclasses.dataclass(frozen=True, eq=False)
class Scene:
    """A scene's views by split, and the space that holds them."""

    name: str  # Its `Data.dir`.
    format: str  # The layout that was read, such as 'llff'.
    splits: dict[str, list[View]]  # The views of each split that has any.
    space: Space  # Its bounds and background, and the map to the field's frame.
    notes: list[str]  # What was skipped or looks wrong, and why.
    alignment_px: float | None = None  # How far matched features lie from where the cameras put them, if measured.
    masked: bool = False  # Whether its files have masks of pixels to ignore, used or not.
    misposed: tuple[str, ...] = ()  # The photos whose poses the check found wrong.
    camera_fault: str | None = None  # The setting that its cameras were found to need before they are trained on.
    depth_fault: str | None = None  # Why its depth maps must not be trained on as they are read, and the remedy.

    def __post_init__(self) -> None:
        counted = dataclasses.replace(self.space, training_photos=len(self.splits.get("train", ())))
        object.__setattr__(self, "space", counted)

    def views(self, split: str) -> list[View]:
        """The views of "train", "val" or "test"."""
        require(split in self.splits, f"{self.name} has no {split!r} views. {suggest(split, self.splits)}")
        return self.splits[split]

    def describe(self) -> str:
        """Its format, views and bounds, in a few lines of text."""
        counts = ", ".join(f"{len(views)} {split}" for split, views in self.splits.items())
        sizes = sorted({view.size for views in self.splits.values() for view in views})
        shown = " to ".join(f"{w}×{h}" for w, h in dict.fromkeys([sizes[0], sizes[-1]]))
        said = f"{self.name}: {self.format} format, {counts} views of {shown}\n{self.space.describe()}"
        if self.alignment_px is None:
            return said
        return f"{said}\nMatched features lie {self.alignment_px:.2f} pixels from where the cameras put them."
