"""Finding the files that a data set names, however it spells them."""

import re
import unicodedata
from collections import defaultdict
from pathlib import Path, PurePosixPath

from plnerf_jax.errors import UserError, listing, require

PHOTO_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".ppm")

_NOT_A_PHOTO = re.compile(r"(^|[-_. ])(depths?|normals?|disp|disparity|masks?)($|[-_. \d])", re.IGNORECASE)
_REDUCED = re.compile(r"images(?:_(\d+))?", re.IGNORECASE)


def entries(folder: Path) -> list[Path]:
    """A folder's contents in name order, less hidden files such as .DS_Store and ._*."""
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__MACOSX")))
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise UserError(f"Cannot list {folder}: {error.strerror}. Check its permissions.") from error


def file_called(folder: Path, name: str) -> Path:
    """`folder / name`, or a file there whose name differs only in case."""
    exact = folder / name
    return exact if exact.exists() else next((path for path in entries(folder) if path.name.lower() == name), exact)


def images_in(folder: Path) -> list[Path]:
    return [path for path in entries(folder) if path.suffix.lower() in PHOTO_SUFFIXES]


def photos_in(folder: Path) -> list[Path]:
    """A folder's images, less depth, normal and mask images that lie among them."""
    found = images_in(folder)
    return [path for path in found if not _NOT_A_PHOTO.search(path.stem)] or found


def photo_folders(scene: Path) -> list[Path]:
    """Those of `images`, `images_2`, `images_4` and so on that hold anything, largest photos first."""
    matches = [(_REDUCED.fullmatch(path.name), path) for path in entries(scene)]
    return [path for _, path in sorted((int(m[1] or 1), path) for m, path in matches if m and entries(path))]


def missing_note(names: list[str]) -> list[str]:
    return [f"Skipped {len(names)} views whose photo is missing: {listing(names)}."] if names else []


class Finder:
    """Resolves names within a scene's folder, listing each folder once."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._listings: dict[Path, dict[str, list[Path]]] = {}
        self._photo_folders = photo_folders(root)

    def find(self, name: str, suffixes: tuple[str, ...] = PHOTO_SUFFIXES) -> Path | None:
        """The file called `name`, in any case, Unicode form or slash, and with any of `suffixes`.

        A path from another machine is matched by its longest tail that exists here, and one into `images`
        also by the largest reduced copy.
        """
        parts = PurePosixPath(name.strip().replace("\\", "/")).parts
        if not parts:
            return None
        foreign = parts[0].startswith("/") or parts[0].endswith(":") or parts[0] == ".."
        tails = [parts[start:] for start in range(len(parts) if foreign else 1)]
        # Try this folder's own files first: an absolute path may lead to the copy that it was made from.
        for tail in sorted(tails, key=lambda tail: tail[0].startswith("/")):
            places = [(self.root, tail)]
            if len(tail) == 1 or _REDUCED.fullmatch(tail[0]):
                places += [(folder, tail[1:] or tail) for folder in self._photo_folders]
            for folder, rest in places:
                if found := self.find_in(folder, rest, suffixes):
                    return found
        return None

    def find_in(self, folder: Path, parts: tuple[str, ...], suffixes: tuple[str, ...] = PHOTO_SUFFIXES) -> Path | None:
        *parents, last = parts
        for part in parents:
            folder = folder / part if part in ("..", "/") else self._match(folder, part) or folder / part
        stem = str(PurePosixPath(last).with_suffix("")) if last.lower().endswith(suffixes) else last
        for candidate in [last] * last.lower().endswith(suffixes) + [stem + suffix for suffix in suffixes]:
            if found := self._match(folder, candidate):
                return found
        return None

    def _match(self, folder: Path, name: str) -> Path | None:
        if folder not in self._listings:
            self._listings[folder] = defaultdict(list)
            for path in entries(folder):
                self._listings[folder][_folded(path.name)].append(path)
        found = self._listings[folder].get(_folded(name), [])
        found = [path for path in found if path.name == name] or found
        require(len(found) < 2, f"{name} could mean any of {listing([str(path) for path in found])}. Rename one.")
        return found[0] if found else None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
