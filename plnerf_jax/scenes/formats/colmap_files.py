"""Opening a COLMAP model through pycolmap, as other tools and people leave one."""

import math
import shutil
import tempfile
from pathlib import Path
from typing import Any

from plnerf_jax.scenes.formats import colmap_binary
from plnerf_jax.scenes.formats.filenames import file_called
from plnerf_jax.system.errors import UserError, import_extra, require
from plnerf_jax.system.files import read_text, refuse_lfs_pointer

_MAX_MODEL_BYTES = 8 * 2**30
_FAILURES = (ValueError, RuntimeError, IndexError, MemoryError)


def suffix_in(folder: Path) -> str | None:
    """That of the model in this folder, if it holds one."""
    return next((suffix for suffix in (".bin", ".txt") if file_called(folder, f"cameras{suffix}").is_file()), None)


def reconstruction(model: Path) -> tuple[Any, list[str]]:
    """The model, with or without its 3D points, and the names of the images whose pose is lost."""
    pycolmap = import_extra("pycolmap", "colmap", "Reading a COLMAP model")
    suffix = suffix_in(model)
    files = {name: file_called(model, f"{name.lower()}{suffix}") for name in ("cameras", "images", "points3D")}
    require(files["images"].is_file(), f"{files['images']} is missing. Export the whole model from COLMAP again.")
    files = {name: path for name, path in files.items() if path.is_file()}
    for path in files.values():
        with path.open("rb") as file:
            refuse_lfs_pointer(file.read(64), path)
    try:
        with tempfile.TemporaryDirectory() as plain:
            return (_binary if suffix == ".bin" else _text)(pycolmap, files, Path(plain))
    except _FAILURES as error:
        raise UserError(f"COLMAP cannot read the model in {model} ({error}). Export it again.") from error


def _binary(pycolmap: Any, files: dict[str, Path], plain: Path) -> tuple[Any, list[str]]:
    colmap_binary.check_files(files)
    # COLMAP's reader prefers frames.bin's poses. images.bin has them too, and is the one that every tool writes.
    for name, path in files.items():
        try:
            (plain / f"{name}.bin").symlink_to(path.resolve())
        except OSError:  # On Windows, links need a privilege.
            shutil.copyfile(path, plain / f"{name}.bin")
    if "points3D" not in files:
        (plain / "points3D.bin").write_bytes(bytes(8))
    (found := pycolmap.Reconstruction()).read_binary(str(plain))
    return found, []


def _text(pycolmap: Any, files: dict[str, Path], plain: Path) -> tuple[Any, list[str]]:
    """COLMAP reads only unmarked UTF-8 with single spaces, two lines for each image, and names with no space."""

    def write(name: str, rows: list[list[str]]) -> None:
        (plain / f"{name}.txt").write_text("".join(" ".join(row) + "\n" for row in rows))

    def lines(name: str) -> list[str]:
        text = read_text(files[name], _MAX_MODEL_BYTES) if name in files else ""
        return [line for line in map(str.strip, text.splitlines()) if line and not line.startswith("#")]

    write("cameras", [line.upper().split() for line in lines("cameras")])
    rows, names, lost = _images(lines("images"), files["images"])
    write("images", rows)
    points = [line.split() for line in lines("points3D")]
    # A point's track may name images that were taken out by hand, and is only read back from the images' side.
    write("points3D", [row[:8] for row in points])
    (found := pycolmap.Reconstruction()).read_text(str(plain))
    for image_id, name in names.items():
        found.image(image_id).name = name
    return found, lost


def _images(lines: list[str], path: Path) -> tuple[list[list[str]], dict[int, str], list[str]]:
    rows: list[list[str]] = []
    names, lost, skipping = {}, [], True
    for line in lines:
        words = line.split()
        if len(words) % 3 == 0 and words[-1].lstrip("-").isdecimal():  # The 2D points of the image above.
            if not skipping:
                rows[-1] = words
            continue
        require(
            len(words) >= 10, f"{path} has a line that is neither an image nor its points: {line[:80]}. Correct it."
        )
        name, pose = line.split(maxsplit=9)[9], [float(word) for word in words[1:8]]
        length = math.hypot(*pose[:4])
        if skipping := not (length > 0 and all(map(math.isfinite, pose))):
            lost.append(name)
            continue
        require(int(words[0]) not in names, f"{path} gives the id {words[0]} to two images. Number them apart.")
        names[int(words[0])] = name
        rotation = words[1:5] if abs(length - 1) < 1e-6 else [repr(value / length) for value in pose[:4]]
        rows += [[words[0], *rotation, *words[5:9], words[0]], []]
    return rows, names, lost
