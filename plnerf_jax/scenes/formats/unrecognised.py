"""What to say of a path that holds no scene that can be read."""

import itertools
import shlex
from collections.abc import Callable
from pathlib import Path

from plnerf_jax.scenes.formats.filenames import (
    HEIF_SUFFIXES,
    PHOTO_SUFFIXES,
    UNREAD_SUFFIXES,
    VIDEO_SUFFIXES,
    entries,
    files_starting,
    files_under,
    holds_other_layers,
    reduction,
    refuse_unread,
)
from plnerf_jax.system import archives
from plnerf_jax.system.errors import UserError, listing

_MESHROOM = (
    "Meshroom's. Add its ExportColmap node after StructureFromMotion, turn on that node's \"Copy Images\", and give "
    "--data_dir its folder"
)
_METASHAPE = "a Metashape project. Choose File, Export, Export Cameras, and save cameras.xml beside the photos"
_REALITYSCAN = (
    "RealityCapture's or RealityScan's. Export the registration as \"Internal/External camera parameters\", and save "
    "that .csv beside the photos"
)
_BUNDLER = "Bundler's or VisualSFM's. Export a COLMAP model from the program that wrote it"
_OTHER_POSES = {
    **dict.fromkeys((".sfm", ".mg", "cameras.abc", "sfm.abc"), _MESHROOM),
    **dict.fromkeys((".psx", ".psz"), _METASHAPE),
    **dict.fromkeys((".rcproj", ".rsproj", ".rcalign", ".rsalign"), _REALITYSCAN),
    **dict.fromkeys((".nvm", "bundle.out"), _BUNDLER),
}
_PHOTO_FOLDERS = ("images", "image", "rgb", "color", "corrected_images")
_MOST_FILES = 20_000


class Unposed(UserError):
    """Photos or a video, with no sign of poses."""

    def __init__(self, path: Path, what: str) -> None:
        photos = shlex.quote(f"--photos={path}")
        super().__init__(
            f"{path} {what} but no poses, and this command only reads. To pose these photos, run: python -m "
            f"plnerf_jax.pose {photos} --out_dir=SCENE. Or give it to train --data_dir, which poses it first."
        )
        self.photos = path


def refusal(path: Path, folder: Path, recognised: Callable[[Path], bool], known: str) -> UserError:
    """`folder` is `path`, or where it was unpacked. `known` lists what scenes are recognised by."""
    if folder.is_file():
        if folder.suffix.lower() in VIDEO_SUFFIXES:
            return Unposed(path, "is a video, with frames")
        packed = folder.suffix.lower() in (".tar", ".tgz", ".gz", ".xz", ".bz2", ".7z", ".rar")
        return UserError(f"{path} is a file. {'Unpack it. ' * packed}Give --data_dir the folder that holds the scene.")
    start = f"{path} is not a scene of any known format."
    files = list(itertools.islice(files_under(folder, skip=holds_other_layers), _MOST_FILES))
    if remedy := _posed_already(folder, files, recognised):
        return UserError(f"{start} {remedy}")
    photos, videos, packed_up = (
        [file for file in files if file.suffix.lower() in suffixes]
        for suffixes in ((*PHOTO_SUFFIXES, *HEIF_SUFFIXES), VIDEO_SUFFIXES, archives.SUFFIXES)
    )
    if len(photos) >= 3 or videos:
        inner = folder / "input"
        what = [f"{len(photos)} photos"] * bool(photos) + [f"the video {video.name}" for video in videos[:1]]
        return Unposed(
            inner if path == folder and inner in {p.parent for p in photos} else path, f"has {' and '.join(what)}"
        )
    if packed_up:
        return UserError(f"{start} To read an archive, give --data_dir the file itself, such as {packed_up[0]}.")
    refuse_unread(next((file for file in files if file.suffix.lower() in UNREAD_SUFFIXES), None))
    return UserError(f"{start} A scene holds one of: {known}.")


def _posed_already(folder: Path, files: list[Path], recognised: Callable[[Path], bool]) -> str | None:
    level = [folder]
    for _ in range(3):
        level = [path for parent in level for path in entries(parent) if path.is_dir()][:500]
        if inside := [str(path) for path in level if recognised(path)]:
            return f"Name one of the scenes inside it: {listing(inside, 8)}."
    if reduction(folder.name)[0] in _PHOTO_FOLDERS and recognised(parent := folder.resolve().parent):
        return f"It holds the photos of the scene {parent}, which has their poses. Name that folder."
    for path in files_starting(folder, ".json", rb"transform_matrix"):
        return f"{path.name} looks like a camera file. Name it transforms.json."
    for path in files:
        if whose := _OTHER_POSES.get(path.name.lower()) or _OTHER_POSES.get(path.suffix.lower()):
            return f"The poses in {path} cannot be read, since it is {whose}."
    for place in dict.fromkeys(path.parent for path in files if path.suffix.lower() == ".xmp"):
        for path in files_starting(place, ".xmp", rb"xcr:Rotation"):
            return f"The poses in {path} cannot be read, since it is {_REALITYSCAN}."
    return None
