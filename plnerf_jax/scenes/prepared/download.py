"""Downloading and unpacking a scene's archive."""

import zipfile
import zlib
from pathlib import Path, PurePosixPath

from plnerf_jax.system.errors import UserError, require
from plnerf_jax.system.files import download

_MAX_UNPACKED_BYTES = 64 * 2**30


def fetch(url: str, scratch: Path, kept: Path | None = None) -> Path:
    """Downloads the zip archive at `url`, and returns the scene's folder unpacked within `scratch`.

    With `kept`, a sound archive is stored there, and one that is there already is not downloaded again.
    """
    archive, unpacked = scratch / "scene.zip", scratch / "unpacked"
    remedy = "Try again, set Data.download_url to a mirror, or download the scene and give --data_dir its folder."
    if kept and kept.exists():
        _unpack(kept, unpacked, str(kept))
    else:
        download(url, archive, remedy)
        _unpack(archive, unpacked, url)
        if kept:
            kept.parent.mkdir(exist_ok=True)
            archive.replace(kept)
    inner = unpacked / PurePosixPath(url).stem  # The archives hold one folder, named as the scene.
    return inner if inner.is_dir() else unpacked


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
