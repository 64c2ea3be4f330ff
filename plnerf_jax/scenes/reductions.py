"""The size at which a scene's photos are used, and the reduced copies that came with it."""

import dataclasses
from pathlib import Path

from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.scenes import images
from plnerf_jax.scenes.capture import Capture, Frame, Source
from plnerf_jax.scenes.formats.filenames import Finder, photo_folders, photos_in, reduction
from plnerf_jax.scenes.settings import Data


def sized(frame: Frame, capture: Capture, data: Data) -> tuple[Camera, bool]:
    """The frame's camera at the size in use, and whether its photo must be turned."""
    size, turn = images.size_for_camera(frame.photo, (frame.camera.width, frame.camera.height))
    if frame.used_size and not data.downscale:
        return frame.camera.resized(*frame.used_size), turn
    camera = _asked_for(frame.camera, frame.full_size or size, capture, data)
    if frame.full_size and camera.width >= size[0] - 1:
        camera = frame.camera.resized(*size)
    return camera, turn


def with_shipped_photos(capture: Capture, data: Data) -> Capture:
    """The photos of a copy such as `images_8`, if it has every one at the size asked for, to within a pixel."""
    if not capture.frames or data.revision == 1 or not (data.downscale or data.llff_factor > 1):
        return capture
    if capture.frames[0].full_size:  # They are such a copy already.
        return capture
    first = Path(capture.frames[0].photo.name)
    source = next((folder for folder in first.parents[:3] if reduction(folder.name)[0] == "images"), None)
    if source is None:
        return capture
    finder, originals = Finder(source.parent), photos_in(source)
    for copy in (folder for folder in photo_folders(source.parent) if folder != source):
        # LLFF's copies are renamed, and keep only the order.
        files = photos_in(copy)
        renamed = len(files) == len(originals) and not {f.stem for f in files} & {f.stem for f in originals}
        by_order = dict(zip(originals, files, strict=True)) if renamed else {}
        frames = []
        for frame in capture.frames:
            path = Path(frame.photo.name)
            inside = path.is_relative_to(source)
            file = by_order.get(path) or (finder.find_in(copy, path.relative_to(source).parts) if inside else None)
            if not file or not (shipped := _shipped(frame, Source.of(file), capture, data)):
                break
            frames.append(shipped)
        else:
            return dataclasses.replace(capture, frames=frames)
    return capture


def _shipped(frame: Frame, photo: Source, capture: Capture, data: Data) -> Frame | None:
    full, _ = images.size_for_camera(frame.photo, (frame.camera.width, frame.camera.height))
    wanted, size = _asked_for(frame.camera, full, capture, data), images.stored_size(photo)
    fits = max(abs(size[0] - wanted.width), abs(size[1] - wanted.height)) <= 1 and wanted.width < full[0]
    fits = fits and images.same_shape(size, (frame.camera.width, frame.camera.height))
    return dataclasses.replace(frame, photo=photo, full_size=full) if fits else None


def _asked_for(described: Camera, largest: images.Size, capture: Capture, data: Data) -> Camera:
    if data.downscale:
        return described.resized(*largest).reduced(data.downscale)
    if capture.format == "llff" and described.width / data.llff_factor < largest[0] - 1:
        return described.reduced(data.llff_factor)
    return described.resized(*largest)
