"""A map for each photo, such as labels or features (`Data.extras`): finding its file, and reading it at any size."""

import io
import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path, PurePosixPath

import numpy as np
from jaxtyping import Shaped
from PIL import Image

from plnerf_jax.scenes import images, orientation
from plnerf_jax.scenes.capture import Frame, Source
from plnerf_jax.scenes.formats.filenames import PHOTO_SUFFIXES, entries, files_under, folded
from plnerf_jax.system.errors import UserError, listing, require
from plnerf_jax.system.files import refuse_lfs_pointer

_ARRAYS = (".npy", ".npz")
Map = Shaped[np.ndarray, "height width *channels"]


class Maps:
    """The files of a scene's maps. They are looked for on first use, so a run can be scored without them."""

    def __init__(self, folders: dict[str, str], root: Path, frames: Sequence[Frame]) -> None:
        self.folders, self._root, self._frames = folders, root, frames
        self._found: dict[str, dict[str, list[Path]]] = {}

    def files(self, name: str, frames: Sequence[Frame]) -> list[Path]:
        """The file of the extra `name` for each of these frames."""
        given = self.folders[name]
        if name not in self._found:
            places = in_scene(given, self._root) or [path for path in [Path(given).expanduser()] if path.is_dir()]
            require(
                places,
                f"Data.extras names the folder {given!r}, which is neither in {self._root} nor in the working "
                "directory. Give its whole path.",
            )
            self._found[name] = _matched(self._frames, places, self._root)
        found = [self._found[name].get(frame.name, []) for frame in frames]
        if missing := [frame.name for frame, files in zip(frames, found, strict=True) if not files]:
            raise UserError(
                f"The folder {given!r} of Data.extras has no map for {listing(missing, 3)}. Save one for each photo "
                f"under its name, as in {PurePosixPath(given, missing[0]).with_suffix('.png')} or .npy."
            )
        for frame, files in zip(frames, found, strict=True):
            require(len(files) == 1, f"The map of {frame.name} could be {listing([*map(str, files)], 3)}. Keep one.")
        return [files[0] for files in found]


def in_scene(given: str, root: Path) -> list[Path]:
    """The scene's folder of this name, or those in its subfolders, such as `train/labels` and `test/labels`."""
    if (root / given).is_dir():
        return [root / given]
    return [] if ".." in Path(given).parts else [path / given for path in entries(root) if (path / given).is_dir()]


def read(file: Path, frame: Frame, size: images.Size, turn: bool) -> Map:
    """The map of this frame's photo at `size`. Whole numbers may be labels, so they are picked and never averaged."""
    values = _fitted(_stored(file), file, frame, size, turn)
    if values.dtype.kind != "f":
        whole = values.astype(np.int32)
        require((whole == values).all(), f"The map {file} has whole numbers of over 32 bits. Number its labels from 0.")
        values = whole
    elif values.dtype != np.float16:
        values = values.astype(np.float32)
    if values.shape[1::-1] == size:
        return values
    if values.dtype.kind != "f" or np.array_equal(values, np.rint(values), equal_nan=True):
        rows, columns = (
            (2 * np.arange(n) + 1) * old // (2 * n) for n, old in zip(size[::-1], values.shape[:2], strict=True)
        )
        return values[np.ix_(rows, columns)]
    import cv2  # It is slow to import, and few scenes need it.

    channels = np.moveaxis(np.atleast_3d(values), -1, 0)
    averaged = [cv2.resize(one.astype(np.float32), size, interpolation=cv2.INTER_AREA) for one in channels]
    return np.stack(averaged, axis=-1).reshape(*size[::-1], *values.shape[2:]).astype(values.dtype)


def _stored(file: Path) -> np.ndarray:
    """An array's values, or an image's. Those of an image with a palette are its indices."""
    source = Source.of(file)
    if file.suffix.lower() not in _ARRAYS:
        with images.opened(source) as image:
            deep = images.deep_samples(image, source)
            return np.asarray(orientation.decoded(image, turn=False)) if deep is None else deep
    with source.open() as opened:
        refuse_lfs_pointer(data := opened.read(), source.name)
    try:
        stored = np.load(io.BytesIO(data), allow_pickle=False)
        arrays = [stored] if isinstance(stored, np.ndarray) else list(stored.values())
    except Exception as error:  # Damage comes out of NumPy and zipfile as almost any kind of error.
        raise UserError(f"{file} is not a plain NumPy array ({error}). Save it again.") from error
    require(len(arrays) == 1 and arrays[0].dtype.kind in "biuf", f"The map {file} must hold one array of numbers.")
    return arrays[0]


def _fitted(stored: np.ndarray, file: Path, frame: Frame, size: images.Size, turn: bool) -> Map:
    """The map as the camera's image lies, with any channels last. Its size is between that and the largest photo's."""
    photo = images.size_for_camera(frame.photo, size)[0]
    largest = max(photo, frame.full_size or photo, (frame.camera.width, frame.camera.height))
    least = np.array(size) - (size != largest)  # Another program may have rounded a reduced size down.
    values = stored[0] if stored.ndim > 2 and len(stored) == 1 < size[1] else stored
    options = [values, *([np.moveaxis(values, 0, -1)] if values.ndim == 3 else [])] * (values.ndim in (2, 3))
    if orientation.is_sideways(tag := images.orientation_tag(frame.photo)):
        # Some programs apply the photo's EXIF orientation, and others do not.
        other_way = orientation.upright if turn else orientation.as_stored
        for one in [option for option in options if option.size]:
            index = Image.fromarray(np.arange(len(one) * one.shape[1], dtype=np.int32).reshape(one.shape[:2]))
            options.append(one[np.divmod(np.asarray(other_way(index, tag)), one.shape[1])])
    for option in options:
        own = option.shape[1], option.shape[0]
        if option.size and (least <= own).all() and np.less_equal(own, largest).all() and images.same_shape(own, size):
            return option
    raise UserError(
        f"The map {file} has the shape {stored.shape}, but the photo {frame.name} is {photo[1]} high and {photo[0]} "
        f"wide. Resize the map to ({photo[1]}, {photo[0]}), with any channels last."
    )


def _matched(frames: Sequence[Frame], places: list[Path], root: Path) -> dict[str, list[Path]]:
    """The files that each frame's name fits, under the first way of naming them that serves the most frames."""
    photos = {Path(frame.photo.name).absolute() for frame in frames}
    files = {
        file: _folders(file.relative_to(root if place.is_relative_to(root) else place)) | {*_words(_stem(file.name))}
        for place in places
        for file in files_under(place, lambda _: False)
        if file.suffix.lower() in (*PHOTO_SUFFIXES, *_ARRAYS) and file.absolute() not in photos
    }
    folders = {frame: _folders(Path(frame.name)) for frame in frames}
    all_folders = set().union(*folders.values())

    def named(
        naming: tuple[Callable[[str], object], Callable[[str], set[object]]], reduced: bool
    ) -> dict[str, list[Path]]:
        of_photo, of_map = naming
        by_key, found = defaultdict(list), defaultdict(list)
        for frame in frames:
            by_key[of_photo(_stem(frame.photo.name if reduced else frame.name))].append(frame)
        for file, words in files.items():
            # test/r_0.png is not the map of train/r_0.png. A bare r_0.png is, unless two training photos are so named.
            fits = [f for key in of_map(_stem(file.name)) for f in by_key[key] if words & all_folders <= folders[f]]
            fits = [frame for frame in fits if frame.split in (None, "train")] or fits
            if len(fits) == 1:
                found[fits[0].name].append(file)
        return found

    return max(itertools.starmap(named, itertools.product(_NAMINGS, (False, True))), key=len)


def _folders(path: Path) -> set[str]:
    return {folded(part) for part in path.parts[:-1]}


def _stem(name: str) -> str:
    """Without its folder and its suffixes, of which `a.jpg.png` has two."""
    path = PurePosixPath(folded(name))
    while path.suffix in (*PHOTO_SUFFIXES, *_ARRAYS):
        path = path.with_suffix("")
    return path.name


def _words(stem: str) -> tuple[str, ...]:
    return tuple(re.findall(r"\d+|[^\W\d_]+", stem))


def _runs_of_words(stem: str) -> set[object]:
    words = _words(stem)
    return {words[start:end] for start, end in itertools.combinations(range(len(words) + 1), 2)}


def _numbers(stem: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", stem)))


# A photo's key, and a map's keys: the same name, that name with more (r_0_label), or its numbers (rgb_7, class_007).
_NAMINGS = [(str, lambda stem: {stem}), (_words, _runs_of_words), (_numbers, lambda stem: {_numbers(stem)} - {()})]
