"""NeRF++: a folder for each split, with `rgb/`, `intrinsics/` and `pose/`."""

from pathlib import Path

from plnerf_jax.scenes import images
from plnerf_jax.scenes.capture import Capture, Frame, Losses, Source, check_view_count
from plnerf_jax.scenes.formats import matrices
from plnerf_jax.scenes.formats.filenames import companions, photos_in
from plnerf_jax.system.errors import require

NAME = "nerf++"
LOOKS_FOR = "train/ with rgb/, intrinsics/ and pose/"

_SPLITS = {"train": "train", "validation": "val", "test": "test"}


def recognises(folder: Path) -> bool:
    return all((folder / "train" / name).is_dir() for name in ("intrinsics", "pose"))


def read(folder: Path) -> Capture:
    frames, lost, notes = [], Losses(), []
    for name, split in _SPLITS.items():
        photos = photos_in(folder / name / "rgb")
        require(photos or split != "train", f"{folder} has no photos. Put them in train/rgb/.")
        check_view_count(len(photos), folder / name)
        poses, lenses, masks = (companions(photos, folder / name / part) for part in ("pose", "intrinsics", "mask"))
        for photo in photos:
            with lost.skipping(label := f"{name}/rgb/{photo.name}"):
                path = poses.get(photo, folder / name / "pose" / f"{photo.stem}.txt")
                pose = matrices.from_opencv(matrices.pose_in(path), str(path))
                path = lenses.get(photo, folder / name / "intrinsics" / f"{photo.stem}.txt")
                source, k = Source.of(photo), matrices.intrinsics(matrices.rows_of(path), str(path))
                size = images.stored_size(source)
                matrices.check_fits(k, size, str(path))
                mask = Source.of(masks[photo]) if photo in masks else None
                frames.append(Frame(label, matrices.pinhole(k, size, pose, str(path)), source, split, mask))
        if (folder / name / "min_depth").is_dir():
            notes.append(
                f"{folder / name / 'min_depth'}, a near bound for each pixel, is not used. Data.near sets one."
            )
    return Capture(NAME, frames, lost.notes() + notes[:1], masks_outline_object=True, axes="opencv")
