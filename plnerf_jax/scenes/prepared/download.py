"""Downloading and unpacking a scene's archive."""

import http.client
import shutil
import urllib.request
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from tqdm.auto import tqdm

from plnerf_jax.errors import UserError, require

_MAX_UNPACKED_BYTES = 64 * 2**30


def fetch(url: str, scratch: Path) -> Path:
    """Downloads the zip archive at `url`, and returns the scene's folder unpacked within `scratch`."""
    archive, unpacked = scratch / "scene.zip", scratch / "unpacked"
    _download(url, archive)
    _unpack(archive, unpacked, url)
    inner = unpacked / PurePosixPath(url).stem  # The archives hold one folder, named as the scene.
    return inner if inner.is_dir() else unpacked


def _download(url: str, archive: Path) -> None:
    try:
        with urllib.request.urlopen(url, timeout=60) as response, archive.open("wb") as file:
            expected = int(response.headers.get("Content-Length") or 0)
            with tqdm.wrapattr(file, "write", total=expected or None, desc=f"Downloading {url}") as counted:
                shutil.copyfileobj(response, counted)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise UserError(
            f"Could not download {url}: {error}. Try again, set Data.download_url to a mirror, "
            "or download the scene yourself and give --data_dir its folder."
        ) from error
    size = archive.stat().st_size
    require(size >= expected, f"The download of {url} was cut off after {size} of {expected} bytes. Try again.")


def _unpack(archive: Path, target: Path, url: str) -> None:
    try:
        with zipfile.ZipFile(archive) as contents:
            for name in contents.namelist():
                path = PurePosixPath(name.replace("\\", "/"))
                require(
                    not path.is_absolute() and ".." not in path.parts and ":" not in name,
                    f"The archive {url} has a member that points outside its folder: {name}. Use another source.",
                )
            require(
                sum(member.file_size for member in contents.infolist()) <= _MAX_UNPACKED_BYTES,
                f"The archive {url} unpacks to over {_MAX_UNPACKED_BYTES >> 30} GiB. Use another source.",
            )
            contents.extractall(target)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise UserError(f"The archive {url} is damaged ({error}). Try again, or use another source.") from error
