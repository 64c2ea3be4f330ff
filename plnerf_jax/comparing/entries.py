"""A scored run as a table and a figure need it, and whether two such runs can be compared."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from plnerf_jax.system.errors import UserError


class Entry(NamedTuple):
    method: str
    scene: str
    scores: dict[str, float]
    run: Path
    folder: Path  # Of its evaluation.
    metrics: dict[str, Any]  # That folder's `metrics.json`, or nothing if the folder has gone.

    @property
    def views(self) -> list[dict[str, Any]]:
        return self.metrics.get("views", [])

    def picture(self, view: dict[str, Any], ending: str = "") -> Path:
        return self.folder / f"{view['image'].removesuffix('.png')}{ending}.png"


def by_scene(entries: Sequence[Entry]) -> dict[str, list[Entry]]:
    return {scene: [one for one in entries if one.scene == scene] for scene in dict.fromkeys(e.scene for e in entries)}


def check_comparable(entries: Sequence[Entry], metrics: Sequence[str]) -> None:
    """Refuses a column whose runs were not all scored alike, on the same photos."""
    for scene, column in by_scene([entry for entry in entries if entry.metrics]).items():
        for entry in column[1:]:
            if difference := next(differences(column[0], entry, metrics), None):
                raise UserError(
                    f"{column[0].run} and {entry.run} cannot share the column {scene}, because {difference}."
                )


def differences(a: Entry, b: Entry, metrics: Sequence[str] = ()) -> Iterator[str]:
    """What differs in how they were scored, each with its remedy."""
    if a.metrics["split"] != b.metrics["split"]:
        yield f"they are scored on the splits {a.metrics['split']} and {b.metrics['split']}. Score both on one"
    sizes = ["×".join(map(str, _size(entry.picture(entry.views[0], "_photo")))) for entry in (a, b)]
    if sizes[0] != sizes[1]:
        yield f"their pictures' sizes differ: {sizes[0]} and {sizes[1]}. Train both with the same --downscale"
    names = [[(view["name"], view["scale"]) for view in entry.views] for entry in (a, b)]
    if names[0] != names[1]:
        odd = min({*names[0]} ^ {*names[1]}, default=names[0][0])[0]
        yield (
            f"they are scored on different views of the split: {len(names[0])} and {len(names[1])}, of which {odd} is "
            "not in both. Give both the same Data.holdout, and eval the same --max_views"
        )
    for one, other in zip(a.views, b.views, strict=False):
        if not _alike(a.picture(one, "_photo"), b.picture(other, "_photo")):
            yield (
                f"their photos of {one['name']} differ, so their scenes or backgrounds do. For a column of each, give "
                "each run its --scene"
            )
    for metric in metrics:
        if len(variants := {entry.metrics["variants"].get(metric) for entry in (a, b)} - {None}) > 1:
            yield f"their {metric} is of different kinds: {'; '.join(sorted(variants))}. Run eval on both alike"


def _size(path: Path) -> tuple[int, int]:
    with Image.open(path) as image:
        return image.size


def _alike(a: Path, b: Path) -> bool:
    """Two processors may round a reduced or a ray-traced photo apart."""
    if a.read_bytes() == b.read_bytes():
        return True
    one, other = (np.asarray(Image.open(path), np.int16) for path in (a, b))
    return one.shape == other.shape and np.abs(one - other).mean() < 0.1
