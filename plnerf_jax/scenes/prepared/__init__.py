"""Scenes through tensorflow-datasets, without TensorFlow.

`tfds:blender/lego` and `tfds:llff/fern` are the paper's scenes, downloaded once. `tfds:FOLDER` is a local scene.
"""

import hashlib
import os
import re
import tempfile
from pathlib import Path

import filelock

from plnerf_jax.devices import cache_dir
from plnerf_jax.errors import import_extra, require, suggest
from plnerf_jax.scenes import formats, reductions
from plnerf_jax.scenes.capture import Capture
from plnerf_jax.scenes.formats.paths import photo_folders
from plnerf_jax.scenes.prepared import download
from plnerf_jax.scenes.settings import Data

PREFIX = "tfds:"

HOSTED = [
    *(f"blender/{scene}" for scene in ("chair", "drums", "ficus", "hotdog", "lego", "materials", "mic", "ship")),
    *(f"llff/{scene}" for scene in ("fern", "flower", "fortress", "horns", "leaves", "orchids", "room", "trex")),
]


def absolute(name: str) -> str:
    scene = name.removeprefix(PREFIX)
    folder = Path(scene).expanduser()
    return name if scene in HOSTED or not folder.is_dir() else f"{PREFIX}{folder.resolve()}"


def read(name: str, download_url: str, data: Data | None = None) -> Capture:
    """Prepares the scene if it has not been, and reads it from the prepared records."""
    import_extra("tensorflow_datasets", "tfds", f"Reading {name}")
    from plnerf_jax.scenes.prepared.builder import NerfScene

    scene, data = absolute(name).removeprefix(PREFIX), data or Data()
    root = Path(os.environ.get("TFDS_DATA_DIR") or cache_dir() / "tfds")
    root.mkdir(parents=True, exist_ok=True)
    config = scene.replace("/", "_") if scene in HOSTED else _local_config(Path(scene), root, data)
    with filelock.FileLock(root / f"{config}.lock"):
        builder = NerfScene(config, root)
        if not builder.is_prepared():
            with tempfile.TemporaryDirectory(dir=root) as scratch:
                if scene in HOSTED:  # One copy serves every size.
                    capture = formats.read(download.fetch(f"{download_url.rstrip('/')}/{scene}.zip", Path(scratch)))
                else:
                    capture = reductions.with_shipped_photos(formats.read(Path(scene), data), data)
                builder.prepare(capture)
    return NerfScene(config, root).capture()


def _local_config(folder: Path, root: Path, data: Data) -> str:
    """A name for the folder in its present state. If the folder has gone, its latest prepared copy serves."""
    stem = f"local_{re.sub(r'[^a-z0-9]+', '_', folder.name.lower())}_{_digest(str(folder))}"
    # Revision 1 has no mark. A copy made for one size serves no other, if the folder had copies at several.
    marks = [""]
    if data.revision > 1:
        choices = data.revision, data.format, data.model
        marks = [f"_{_digest(choices)}", f"_{_digest((*choices, data.downscale, data.llff_factor))}"]
    if folder.is_dir():
        files = sorted(path for path in folder.rglob("*") if path.is_file())
        state = _digest([(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in files])
        return f"{stem}_{state}{marks[-(len(photo_folders(folder)) > 1)]}"
    found = ([*root.glob(f"*/{stem}_{'?' * 10}{mark}/*/dataset_info.json")] for mark in (*marks[::-1], ""))
    copies = sorted(next(filter(None, found), []), key=lambda path: path.stat().st_mtime)
    require(copies, f"{PREFIX}{folder} is neither a folder nor a hosted scene. {suggest(str(folder), HOSTED)}")
    return copies[-1].parent.parent.name


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:10]
