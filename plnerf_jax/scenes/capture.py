"""What a reader finds in a data set's files, before any choice of size, split or bounds."""

import contextlib
import dataclasses
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from plnerf_jax.geometry.boxes import Box, Vector
from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.geometry.space import Kind
from plnerf_jax.system.errors import UserError, listing, require

MAX_VIEWS = 100_000

DepthAlong = Literal["axis", "ray"]


class Source(NamedTuple):
    """A file that is opened only when it is needed, on disk or in a prepared data set."""

    name: str
    open: Callable[[], BinaryIO]

    @classmethod
    def of(cls, path: Path) -> Self:
        def open_file() -> BinaryIO:
            try:
                return path.open("rb")
            except OSError as error:
                raise UserError(f"Cannot read {path}: {error.strerror}. Restore the file.") from error

        return cls(str(path), open_file)

    @classmethod
    def made(cls, name: str, make: Callable[[], Image.Image]) -> Self:
        """A PNG that is computed whenever it is opened, such as a mask that follows from its photo."""

        def open_file() -> BinaryIO:
            image, file = make(), io.BytesIO()
            image.save(file, "PNG", compress_level=1, exif=image.getexif())
            file.seek(0)
            return file

        return cls(name, open_file)


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    name: str
    camera: Camera  # At the size that the data set describes, which the photo may not have.
    photo: Source
    split: str | None = None  # None leaves it to the hold-out rule.
    mask: Source | None = None
    depth: Source | None = None
    depth_unit: float | None = None  # The length of one stored unit, if the data set says.
    depth_along: DepthAlong = "axis"
    points: ArrayLike | None = None  # The 3D points that were matched in this photo, as rows of x, y and z.
    mask_hides: bool = False  # Whether it is what is not black in the mask that is ignored.
    mask_revision: int = 1  # The first `Data.revision` that uses a mask found as this one was.
    depth_intrinsics: tuple[float, ...] | None = None  # fx, fy, cx, cy in its own widths and heights, if it has any.
    full_size: tuple[int, int] | None = None  # The largest photo's, if `photo` is a reduced copy that came with it.
    used_size: tuple[int, int] | None = None  # The size to take without `Data.downscale`, if the scene states one.


@dataclasses.dataclass(frozen=True, eq=False)
class Capture:
    format: str
    frames: list[Frame]
    notes: list[str] = dataclasses.field(default_factory=list)  # What was skipped, and why.
    # What the files say of the scene's extent, if anything.
    kind: Kind | None = None
    box: Box | None = None
    depth_range: tuple[float, float] | None = None
    masks_outline_object: bool = False  # Otherwise a mask marks the pixels to ignore.
    axes: Literal["opengl", "opencv"] = "opengl"  # Those of the files' own matrices.
    up: Vector | None = None  # Against gravity, if the files say.
    alpha_is_mask: bool = False  # Whether transparent pixels are to be ignored, and are not empty space.


class LostPose(UserError):
    """A pose that only stands in for one that was not found."""


@dataclasses.dataclass
class Losses:
    """The views that a reader skips because their pose is lost."""

    names: list[str] = dataclasses.field(default_factory=list)
    first_cause: str = ""

    @contextlib.contextmanager
    def skipping(self, name: str) -> Iterator[None]:
        try:
            yield
        except LostPose as error:
            self.names.append(name)
            self.first_cause = self.first_cause or f" {error}"

    def notes(self) -> list[str]:
        said = f"Skipped {len(self.names)} views whose pose is lost: {listing(self.names)}.{self.first_cause}"
        return [said] if self.names else []


def check_view_count(count: int, where: object) -> None:
    require(count <= MAX_VIEWS, f"{where} has {count} views, over the limit of {MAX_VIEWS}. Use a subset of them.")


def numbers(value: object, where: str) -> np.ndarray:
    """Finite numbers from a value that may spell them as strings."""
    try:
        array = np.array(value, float)
    except (TypeError, ValueError, OverflowError) as error:
        raise UserError(f"{where} should hold numbers, not {str(value)[:80]}. Correct it.") from error
    require(np.isfinite(array).all(), f"{where} holds NaN, infinity or null. Correct it or remove that view.")
    return array


def checked_pose(matrix: object, where: str) -> np.ndarray:
    """A 3×4 rigid pose from a 3×4 or 4×4 matrix, whose rotation may carry a uniform scale."""
    try:
        pose = np.array(matrix if isinstance(matrix, list | tuple | np.ndarray) else [], float)
    except (TypeError, ValueError, OverflowError) as error:
        raise UserError(f"{where} should hold numbers, not {str(matrix)[:80]}. Correct it.") from error
    if not pose.size or not np.isfinite(pose).all() or np.abs(pose).max() > 1e30:
        raise LostPose(f"{where} is empty, or holds NaN, infinity or null.")
    pose = pose.reshape(-1, 4) if pose.shape in ((12,), (16,)) else pose
    require(pose.shape in ((3, 4), (4, 4)), f"{where} has shape {pose.shape}. Give a 3×4 or 4×4 matrix.")
    if np.linalg.matrix_rank(pose[:3, :3]) < 2:
        raise LostPose(f"{where} is singular.")
    require(
        len(pose) == 3 or np.allclose(pose[3, :3], 0, atol=1e-4),
        f"{where} does not end in the row 0 0 0 1. If it is stored by columns, transpose it.",
    )
    pose = pose[:3].copy()
    scales = np.linalg.svd(pose[:, :3], compute_uv=False)
    require(scales[2] > 0.9 * scales[0], f"{where} is singular or not a rotation. Correct it or remove that view.")
    require(np.linalg.det(pose[:, :3]) > 0, f"{where} is a mirror image, not a rotation. Negate one of its axes.")
    if abs(scales[1] - 1) > 1e-4:
        pose[:, :3] /= scales[1]
    return pose


def checked_camera(camera: Camera, where: str) -> Camera:
    intrinsics = [camera.width, camera.height, camera.fx, camera.fy, camera.cx, camera.cy, camera.skew]
    values = numbers([*intrinsics, *camera.lens], where)
    require((values[:4] > 0).all(), f"{where} has a size or focal length that is not positive. Correct it.")
    return camera
