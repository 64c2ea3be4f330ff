"""From photos alone to a scene, by COLMAP's structure from motion."""

import logging
import shutil
import tempfile
from pathlib import Path
from typing import Any

from PIL import ExifTags, ImageOps

from plnerf_jax.scenes import images
from plnerf_jax.scenes.capture import Source
from plnerf_jax.scenes.formats.filenames import photos_in
from plnerf_jax.system.errors import import_extra, require
from plnerf_jax.system.files import listed, local_path

_EXHAUSTIVE_UP_TO = 200
_log = logging.getLogger(__name__)


def pose_photos(photos: Path, out_dir: Path, sequential: bool | None = None) -> None:
    """Writes a scene in COLMAP's layout, with copies of the photos. Their own folder is only read.

    `sequential` matches each photo with its neighbours in name order only. It is the default for over 200.
    """
    pycolmap = import_extra("pycolmap", "colmap", "Posing photos")
    photos, out_dir = local_path(photos, "--photos"), local_path(out_dir, "--out_dir")
    found = photos_in(photos) or photos_in(photos / "images")
    require(len(found) >= 3, f"{photos} has {len(found)} photos. Give --photos a folder with at least 3.")
    require(
        not out_dir.is_file() and not listed(out_dir) and not out_dir.resolve().is_relative_to(photos.resolve()),
        f"{out_dir} is not empty, or lies in the photos' folder. Give --out_dir a new folder elsewhere.",
    )
    out_dir.resolve().parent.mkdir(parents=True, exist_ok=True)
    pycolmap.logging.minloglevel = int(pycolmap.logging.ERROR)
    with (
        tempfile.TemporaryDirectory(dir=out_dir.resolve().parent, prefix=".posing") as scratch,
        tempfile.TemporaryDirectory() as on_local_disk,  # SQLite needs locks, which a shared disk may not have.
    ):
        scene, database = Path(scratch, "scene"), Path(on_local_disk, "features.db")
        (scene / "images").mkdir(parents=True)
        kinds = {_copy_upright(photo, scene / "images") for photo in found}
        _log.info("Finding features in %d photos.", len(found))
        pycolmap.extract_features(
            database,
            scene / "images",
            camera_mode=pycolmap.CameraMode.SINGLE if len(kinds) == 1 else pycolmap.CameraMode.AUTO,
            reader_options=pycolmap.ImageReaderOptions(camera_model="OPENCV" if len(kinds) == 1 else "SIMPLE_RADIAL"),
        )
        _log.info("Matching them.")
        in_order = len(found) > _EXHAUSTIVE_UP_TO if sequential is None else sequential
        (pycolmap.match_sequential if in_order else pycolmap.match_exhaustive)(database)
        _log.info("Solving for the cameras.")
        models = pycolmap.incremental_mapping(database, scene / "images", Path(scratch, "models")).values()
        require(
            models,
            f"COLMAP could not pose the photos in {photos}. They need to be sharp, to overlap by more than half, "
            "and to be taken from different places, of a still subject with some texture.",
        )
        (scene / "sparse" / "0").mkdir(parents=True)
        max(models, key=lambda model: model.num_reg_images()).write(str(scene / "sparse" / "0"))
        scene.replace(out_dir.resolve())


def _copy_upright(photo: Path, folder: Path) -> tuple[Any, ...]:
    """Returns what tells one camera from another: the photo's size, and its EXIF model and focal length."""
    with images.opened(Source.of(photo)) as image:
        image.load()
        exif = image.getexif()
        focal = exif.get_ifd(ExifTags.IFD.Exif).get(ExifTags.Base.FocalLength)
        if exif.get(ExifTags.Base.Orientation, 1) == 1:
            shutil.copyfile(photo, folder / photo.name)
        else:  # COLMAP poses the stored pixels, and videos of the scene would come out sideways.
            image = ImageOps.exif_transpose(image)
            image.save(folder / photo.name, quality=97, exif=image.getexif())
        return image.size, exif.get(ExifTags.Base.Model), focal
