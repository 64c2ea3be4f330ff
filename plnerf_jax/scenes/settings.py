"""The `Data` settings."""

import dataclasses
from typing import Literal, get_args

from plnerf_jax.geometry.boxes import Box, Vector
from plnerf_jax.geometry.space import Kind
from plnerf_jax.scenes.capture import DepthAlong
from plnerf_jax.system.errors import require, require_at_least, require_positive
from plnerf_jax.system.files import local_path

Order = Literal["given", "numeric", "text", "reversed", "next", "previous"]
Poses = Literal["camera_to_world", "world_to_camera"]
ORDERS, POSES = get_args(Order), get_args(Poses)
REVISION = 3


@dataclasses.dataclass(frozen=True)
class Data:
    """Which scene to read, and how. `None` takes the value from the scene. Lengths are in its own units."""

    dir: str | None = None  # A folder, "tfds:NAME" or "builtin[:DISTANCE]". None is the built-in scene.
    downscale: float | None = None  # Divides the size of the largest images on disk.
    llff_factor: float = 1.0  # Without `downscale`, divides the size that an LLFF scene's poses describe.
    scales: tuple[int, ...] = (1,)  # Further reductions, all trained on together and each evaluated.
    holdout: int = 8  # Where the scene lists no splits, every n-th view is a test view. 0 holds out none.
    # The axes that the poses turn out to have once read. "opencv" turns every camera half a turn about its x axis.
    axes: Literal["opengl", "opencv", "pytorch3d", "llff", "upside_down"] = "opengl"
    kind: Kind | None = None
    near: float | None = None
    far: float | None = None
    box: Box | None = None
    background: Vector | None = None
    cut_out_object: bool = False  # Use a DTU scene's object masks as transparency.
    depth_unit: float | None = None  # The length of one unit in the depth files.
    depth_along: DepthAlong | None = None
    download_url: str = "https://huggingface.co/datasets/nerfbaselines/nerfbaselines-data/resolve/main"
    # "authors" places the scene as their loaders do, with near and far along the axis. "spherify" is their option.
    frame: Literal["derived", "authors", "spherify"] = "derived"
    pixel_centres: bool = True  # False sends rays through pixels' corners, as NeRF's code does.
    box_margin: float = 1.0  # Widens an unbounded scene's uncontracted box, at most out to the cameras.
    validation: int = 0  # Where the scene has no validation views, every n-th training view becomes one. 0: none.
    format: str | None = None  # Reads the folder as this, whatever else it holds.
    model: str | None = None  # The COLMAP model to read, such as "sparse/1".
    poses: Poses = "camera_to_world"  # "world_to_camera" inverts the matrices, whichever the format calls for.
    order: Order = "given"  # Pairs the photos with the poses anew.
    focal_scale: float = 1.0
    masks: bool = True
    check_cameras: bool = True  # Match features between the photos before a new run, for warnings and bounds.
    # The rules that files are read by. A run keeps those that it began with. Under 1 there are no shipped reductions,
    # no masks but `mask_path`'s and no bounds from matches, and the first COLMAP model is read. Under 2,
    # `poses_bounds.npy` takes nothing from a COLMAP model beside it, and a downloaded scene has no reductions.
    revision: int = REVISION

    def __post_init__(self) -> None:
        require(self.dir != "", "--data_dir is empty. Name a folder, or leave it out for the built-in scene.")
        local_path((self.dir or "").removeprefix("tfds:"), "Data.dir")
        require_at_least(self, 1, "downscale", "llff_factor", "box_margin")
        require_at_least(self, 0, "near", "holdout", "validation")
        require_positive(self, "far", "depth_unit", "focal_scale")
        require(1 <= self.revision <= REVISION, f"Data.revision is {self.revision}. Set it from 1 to {REVISION}.")
        for name in ("holdout", "validation"):
            require(getattr(self, name) != 1, f"Data.{name} = 1 leaves no view to train on. Use 0, or 2 or more.")
        require(
            self.scales and min(self.scales) >= 1 and len(set(self.scales)) == len(self.scales),
            f"Data.scales is {self.scales}. Give distinct factors of 1 or more, such as (1, 2, 4, 8).",
        )
        if self.near is not None and self.far is not None:
            check_range(self.near, self.far)
        require(
            self.box is None or all(low < high for low, high in zip(*self.box, strict=True)),
            f"Data.box is {self.box}. Give its lowest corner first and its highest second.",
        )
        require(
            self.background is None or all(0 <= value <= 1 for value in self.background),
            f"Data.background is {self.background}. Give red, green and blue from 0 to 1.",
        )


def check_range(near: float, far: float) -> None:
    require(near < far, f"Data.near ({near:g}) is not less than Data.far ({far:g}). Lower near or raise far.")
