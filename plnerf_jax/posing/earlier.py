"""Whether a scene that release c8d3b81 posed was posed from these files.

Its `posing.json` has a digest of no more than the masks' sizes and the start of each photo, so the scene's own copies
are compared too.
"""

import filecmp
import hashlib
from pathlib import Path

import numpy as np
from PIL import Image

from plnerf_jax.posing import gathering, inventory
from plnerf_jax.scenes import formats, images
from plnerf_jax.scenes.capture import Source
from plnerf_jax.scenes.formats.filenames import entries


def posed(photos: Path, scene: Path, digest: str | None) -> bool:
    files = inventory.take(formats.opened(photos, revision=3))
    if _digest(files) != digest:
        return False
    names = gathering.names_in_scene(list(files.photos), files.root)
    copies = {
        path.relative_to(scene / "images").with_suffix(""): path
        for folder in {name.parent for name in names.values()}
        for path in entries(scene / "images" / folder)
    }
    return all(
        _is_copy(photo, files.photos[photo], copy, scene)
        for photo, name in names.items()
        if (copy := copies.get(name.with_suffix("")))
    )


def _digest(files: inventory.Inventory) -> str:
    def start(path: Path) -> str:
        with path.open("rb") as file:
            return hashlib.sha256(file.read(2**17)).hexdigest()

    masks = [(mask.name, mask.stat().st_size) for mask in files.photos.values() if mask]
    starts = [(str(p.relative_to(files.root)), p.stat().st_size, start(p)) for p in (*files.photos, *files.videos)]
    return hashlib.sha256(repr((starts, masks)).encode()).hexdigest()


def _is_copy(photo: Path, mask: Path | None, copy: Path, scene: Path) -> bool:
    """A copy of another size than its photo was encoded again, and tells nothing."""
    if photo.stat().st_size == copy.stat().st_size and not filecmp.cmp(photo, copy, shallow=False):
        return False
    kept = scene / "masks" / f"{copy.relative_to(scene / 'images')}.png"
    if not mask or not kept.exists():
        return not mask
    source = Source.of(photo)
    counted = images.read_mask(Source.of(mask), images.sizes(source)[-1], True, images.orientation_tag(source))
    with images.opened(Source.of(kept)) as stored:
        return np.array_equal(np.asarray(Image.fromarray(counted).resize(stored.size)), np.asarray(stored))
