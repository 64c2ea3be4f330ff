"""One reader for each format. A reader is a module with `LOOKS_FOR`, `recognises(folder)` and `read(folder)`."""

from pathlib import Path

from plnerf_jax.errors import UserError, listing, require, suggest
from plnerf_jax.scenes.capture import Capture
from plnerf_jax.scenes.formats import colmap, dtu, llff, mvsnet, transforms
from plnerf_jax.scenes.formats.paths import entries, photos_in

# A folder often holds COLMAP's model beside a file made from it. The first reader that recognises it wins.
READERS = [transforms, llff, dtu, mvsnet, colmap]


def recognised(folder: Path) -> bool:
    return folder.is_dir() and any(reader.recognises(folder) for reader in READERS)


def read(folder: Path) -> Capture:
    if not folder.exists():
        beside = [path.name for path in entries(folder.parent) if path.is_dir()]
        hint = suggest(folder.name, beside) if 0 < len(beside) <= 30 else "Check --data_dir."
        raise UserError(f"The scene {folder} does not exist. {hint}")
    require(folder.is_dir(), f"{folder} is a file. Give --data_dir the folder that holds the scene.")
    for reader in READERS:
        if reader.recognises(folder):
            return reader.read(folder)

    inside = [str(path) for path in entries(folder) if recognised(path)]
    if inside:
        remedy = f"Name one of the scenes inside it: {listing(inside, 8)}."
    elif photos_in(folder) or photos_in(folder / "images"):
        remedy = f"To pose these photos, run: python -m plnerf_jax.pose --photos={folder} --out_dir=SCENE"
    else:
        remedy = f"A scene holds one of: {'; '.join(reader.LOOKS_FOR for reader in READERS)}."
    raise UserError(f"{folder} is not a scene of any known format. {remedy}")
