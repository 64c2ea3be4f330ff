"""Downloading and unpacking a scene's archive."""

from pathlib import Path, PurePosixPath

from plnerf_jax.system import archives
from plnerf_jax.system.files import download

_REMEDY = "Try again, set Data.download_url to a mirror, or download the scene and give --data_dir its folder."


def fetch(url: str, scratch: Path, kept: Path | None = None, remedy: str = _REMEDY) -> Path:
    """Downloads the zip archive at `url`, and returns the scene's folder unpacked within `scratch`.

    With `kept`, a sound archive is stored there, and one that is there already is not downloaded again.
    """
    archive, unpacked = scratch / "scene.zip", scratch / "unpacked"
    if kept and kept.exists():
        archives.unpack(kept, unpacked, str(kept), "Remove it, and it is downloaded again.")
    else:
        download(url, archive, remedy)
        archives.unpack(archive, unpacked, url, remedy)
        if kept:
            kept.parent.mkdir(exist_ok=True)
            archive.replace(kept)
    inner = unpacked / PurePosixPath(url).stem  # The archives hold one folder, named as the scene.
    return inner if inner.is_dir() else unpacked
