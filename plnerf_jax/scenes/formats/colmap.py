"""COLMAP models, binary or text, read through pycolmap."""

import tempfile
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from plnerf_jax.errors import UserError, import_extra, listing, require
from plnerf_jax.files import read_text, refuse_lfs_pointer
from plnerf_jax.geometry.cameras import FLIP_AXES, Camera, Lens
from plnerf_jax.scenes.capture import Capture, Frame, Source, check_view_count, checked_camera, checked_pose
from plnerf_jax.scenes.formats import colmap_binary
from plnerf_jax.scenes.formats.paths import Finder, entries, missing_note, photo_folders, photos_in

LOOKS_FOR = "a COLMAP model in sparse/ or sparse/0/"

# For each model, the terms of `Lens` that follow its focal lengths and principal point.
LENS_TERMS = {
    "SIMPLE_PINHOLE": "",
    "PINHOLE": "",
    "SIMPLE_RADIAL": "k1",
    "RADIAL": "k1 k2",
    "OPENCV": "k1 k2 p1 p2",
    "FULL_OPENCV": "k1 k2 p1 p2 k3 d1 d2 d3",
    "SIMPLE_FISHEYE": "",
    "FISHEYE": "",
    "SIMPLE_RADIAL_FISHEYE": "k1",
    "RADIAL_FISHEYE": "k1 k2",
    "OPENCV_FISHEYE": "k1 k2 k3 k4",
    "THIN_PRISM_FISHEYE": "k1 k2 p1 p2 k3 k4 sx sy",
}
_MOST_POINTS = 4096  # Kept for each photo.
_MAX_MODEL_BYTES = 8 * 2**30


def recognises(folder: Path) -> bool:
    return bool(_models(folder))


def read(folder: Path) -> Capture:
    model, *others = _models(folder)
    reconstruction = _reconstruction(model)
    posed = sorted((image for image in reconstruction.images.values() if image.has_pose), key=lambda i: i.name)
    check_view_count(len(posed), model)
    photos, notes = _pair(folder, [image.name for image in posed], model)
    if others:
        notes.append(f"Read the model in {model}, and not {listing([str(other) for other in others])}.")

    frames, ranges = [], []
    for image in (image for image in posed if image.name in photos):
        where = f"{model}, image {image.name}"
        pose = checked_pose(image.cam_from_world().inverse().matrix() * FLIP_AXES, where)
        camera = convert_camera(image.camera, pose, where)
        seen = [reconstruction.point3D(point.point3D_id).xyz for point in image.get_observation_points2D()]
        points = np.reshape(seen[:: 1 + len(seen) // _MOST_POINTS], (-1, 3))
        frames.append(Frame(image.name, camera, Source.of(photos[image.name]), points=points if seen else None))
        depths = (np.reshape(seen, (-1, 3)) - camera.centre) @ camera.forward
        if (depths > 0).any():
            ranges.append(np.percentile(depths[depths > 0], [1, 99]))
    depth_range = (float(np.min(ranges)), float(np.max(ranges))) if ranges else None
    return Capture("colmap", frames, notes, depth_range=depth_range)


def convert_camera(camera: Any, pose: np.ndarray, where: str) -> Camera:
    model = camera.model.name
    require(
        model in LENS_TERMS,
        f"{where} has the camera model {model}. Run `colmap image_undistorter`, or use one of {', '.join(LENS_TERMS)}.",
    )
    terms = zip(LENS_TERMS[model].split(), camera.params[camera.extra_params_idxs()].tolist(), strict=True)
    lens = Lens(**dict(terms), fisheye=float("FISHEYE" in model))
    focal = camera.focal_length_x, camera.focal_length_y
    principal = camera.principal_point_x, camera.principal_point_y
    return checked_camera(Camera(camera.width, camera.height, *focal, *principal, pose, lens), where)


def _models(folder: Path) -> list[Path]:
    roots = [folder / "sparse", folder / "colmap" / "sparse"]
    places = [place for root in roots for place in (*entries(root), root)] + [folder]
    return [place for place in places if (place / "cameras.bin").is_file() or (place / "cameras.txt").is_file()]


def _reconstruction(model: Path) -> Any:
    pycolmap = import_extra("pycolmap", "colmap", "Reading a COLMAP model")
    suffix = ".bin" if (model / "cameras.bin").is_file() else ".txt"
    for path in (model / (name + suffix) for name in ("cameras", "images", "points3D")):
        require(path.is_file(), f"{path} is missing. Export the whole model from COLMAP again.")
        with path.open("rb") as file:
            refuse_lfs_pointer(file.read(64), path)
    reconstruction = pycolmap.Reconstruction()
    try:
        if suffix == ".bin":
            colmap_binary.check_lengths(model)
            reconstruction.read_binary(str(model))
            return reconstruction
        with tempfile.TemporaryDirectory() as plain:  # COLMAP reads only unmarked UTF-8.
            for path in (model / f"{name}.txt" for name in ("cameras", "images", "points3D", "rigs", "frames")):
                if path.is_file():
                    Path(plain, path.name).write_text(read_text(path, _MAX_MODEL_BYTES), encoding="utf-8")
            reconstruction.read_text(plain)
            _restore_spaces(reconstruction, Path(plain, "images.txt"))
        return reconstruction
    except (ValueError, RuntimeError, IndexError, MemoryError) as error:
        raise UserError(f"COLMAP cannot read the model in {model} ({error}). Export it again.") from error


def _restore_spaces(reconstruction: Any, images_txt: Path) -> None:
    """COLMAP's text reader cuts a name at its first space."""
    with images_txt.open(encoding="utf-8") as lines:
        for line in lines:
            if line.strip() and not line.startswith("#"):
                words = line.strip().split(maxsplit=9)
                reconstruction.image(int(words[0])).name = words[9]
                next(lines, None)  # The image's points.


def _pair(folder: Path, names: list[str], model: Path) -> tuple[dict[str, Path], list[str]]:
    """The photo for each of COLMAP's names: by name, or by order if the photos were all renamed."""
    finder = Finder(folder)
    place = next(iter(photo_folders(folder)), folder)
    on_disk = photos_in(place)
    found = {name: finder.find_in(place, PurePosixPath(name).parts) or finder.find(name) for name in names}
    photos = {name: path for name, path in found.items() if path}
    if not photos:
        require(
            on_disk,
            f"{folder} has no photos. Put them in images/, or a reduced copy in images_4/ or images_8/.",
        )
        require(
            len(on_disk) == len(names),
            f"{model} has {len(names)} posed images and {place} has {len(on_disk)} photos with other names, so "
            "only their order could pair them. Give the photos the names that COLMAP knows.",
        )
        return dict(zip(names, on_disk, strict=True)), [f"Paired {place} with COLMAP's images by name order."]
    notes = missing_note([name for name in names if name not in photos])
    if unposed := sorted(path.name for path in set(on_disk) - set(photos.values())):
        notes.append(f"Skipped {len(unposed)} photos that COLMAP did not register: {listing(unposed)}.")
    return photos, notes
