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
# What each revision added to the one before. Stored runs have all of them.
# 2: shipped reductions, folders of masks, bounds from matches, and the choice among COLMAP models.
# 3: a COLMAP model beside `poses_bounds.npy`, capture apps' exports, masks in alpha, and 16-bit files of fewer bits.
# 4: skew, colour spaces, cut-out skies, undistorted copies, accented names in archives, and a box at the 3D points.
# 5: plain backdrops, bounds for a single training photo, and a level frame for geocentric coordinates.
REVISION = 5


@dataclasses.dataclass(frozen=True)
class Data:
    """Which scene to read, and how. `None` takes the value from the scene, and lengths are in the scene's own units."""

    dir: str | None = None  # A folder or zip archive, 'tfds:NAME' or 'builtin[:DISTANCE]'. None is built in.
    downscale: float | None = None  # Divides the size of the largest images on disk.
    llff_factor: float = 1.0  # Without `downscale`, divides the size that an LLFF scene's poses describe.
    scales: tuple[int, ...] = (1,)  # Further reductions, which are all trained on together and each evaluated.
    holdout: int = 8  # If the scene lists no splits, every n-th view is a test view. 0 holds out none.
    # Corrects poses whose camera axes turn out to be 'opencv', 'pytorch3d', 'llff' or 'upside_down' once read.
    axes: Literal["opengl", "opencv", "pytorch3d", "llff", "upside_down"] = "opengl"
    kind: Kind | None = None  # 'bounded', 'forward' (which uses NDC) or 'unbounded' (which is contracted).
    near: float | None = None  # The distance at which rays start.
    far: float | None = None  # The distance at which rays end.
    box: Box | None = None  # The lowest and the highest corner of the box around the subject.
    background: Vector | None = None  # The red, green and blue behind a bounded scene, from 0 to 1.
    cut_out_object: bool = False  # Use the scene's object masks, such as DTU's, as transparency.
    depth_unit: float | None = None  # The length of one unit in the depth files.
    depth_along: DepthAlong | None = None  # Whether depth files measure along the camera's 'axis' or each 'ray'.
    # Where 'tfds:blender/NAME' and 'tfds:llff/NAME' are downloaded from. The default is read at a fixed revision.
    download_url: str = "https://huggingface.co/datasets/nerfbaselines/nerfbaselines-data/resolve/main"
    # 'authors' normalises the scene as the authors' loaders do, with near and far along the camera's axis.
    # 'spherify' is their option of that name.
    frame: Literal["derived", "authors", "spherify"] = "derived"
    pixel_centres: bool = True  # False sends rays through pixels' corners, as NeRF's code does.
    box_margin: float = 1.0  # Widens an unbounded scene's uncontracted box by this factor, at most out to the cameras.
    validation: int = 0  # If the scene has no validation views, every n-th training view becomes one. 0 takes none.
    format: str | None = None  # Read the folder as this layout, such as 'colmap', whatever else it holds.
    model: str | None = None  # The COLMAP model to read, such as 'sparse/1'.
    poses: Poses = "camera_to_world"  # 'world_to_camera' inverts the poses after they are read, in any layout.
    order: Order = "given"  # Pair photos with poses anew: 'numeric', 'text', 'reversed', 'next' or 'previous'.
    focal_scale: float = 1.0  # Multiplies every focal length.
    masks: bool = True  # Use the scene's masks of pixels to ignore.
    check_cameras: bool = True  # Match features between the photos before a new run, for warnings and bounds.
    # The version of the scene readers. A run keeps its own, so that an upgrade never changes its photos, cameras or
    # bounds. Leave it alone for a new run.
    revision: int = REVISION
    upright_photos: bool = False  # The poses describe the photos as their EXIF orientation shows them, not as stored.
    leave_out: tuple[str, ...] = ()  # The names of training photos not to train on. The splits stay as they were.
    leave_out_misposed: bool = False  # A new run adds to `leave_out` the photos whose poses the check finds wrong.
    # Which way is up in the scene's frame, for videos, the viewer, the web page and GLB files. It may be set after
    # training.
    up: Vector | None = None
    # Train on only this many evenly spaced photos, or on those with these names. The test views and bounds stay.
    train_views: int | tuple[str, ...] | None = None
    # For each name, a folder with a map for each photo, such as {'label': 'labels'}. A loss gets the values at its
    # pixels as `inputs.pixels.extras[name]`.
    extras: dict[str, str] | None = dataclasses.field(default=None, hash=False)

    def __post_init__(self) -> None:
        extras = {} if self.extras is None else self.extras
        require(
            isinstance(extras, dict) and all(isinstance(text, str) and text for text in (*extras, *extras.values())),
            f"Data.extras is {self.extras!r}. Give a folder for each name, as in {{'label': 'labels'}}.",
        )
        if isinstance(self.train_views, list):
            object.__setattr__(self, "train_views", tuple(self.train_views))
        require(
            self.train_views != () and not (isinstance(self.train_views, int) and self.train_views < 1),
            f"Data.train_views is {self.train_views}. Give 1 or more, a list of names, or None for all photos.",
        )
        require(self.dir != "", "--data_dir is empty. Name a folder, or leave it out for the built-in scene.")
        local_path((self.dir or "").removeprefix("tfds:"), "Data.dir")
        require(self.up is None or any(self.up), "Data.up (--up) has no length. Give a direction, such as 0 0 1.")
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
