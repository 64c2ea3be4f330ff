"""The record of a score: `metrics.json`, which names its weights, code, data, masks, views and variants."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from plnerf_jax.config.functions import text_of
from plnerf_jax.config.parsing import as_written
from plnerf_jax.config.registry import SECTIONS, is_section, registered
from plnerf_jax.system.errors import UserError, require
from plnerf_jax.system.files import read_json, read_text

# Format 0 has no stamp. It names its step, views and variants, and any changed code, bindings or other scene.
FORMAT = 1
METRICS = "metrics.json"
SCORES = ("psnr", "psnr_corrected", "ssim", "lpips", "depth_rmse", "depth_error", "normal_error", "depth_disagreement")
MOST_UNCORRECTED = 0.5  # From this share of the views on, a mean corrected PSNR is not shown.

Row = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Score:
    """One evaluation of one run."""

    metrics: dict[str, Any]  # All of `metrics.json`.
    folder: Path | None = None  # Where its pictures are, if that is known.

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """The score that an evaluation left in the folder, if one did."""
        try:
            found = read_json(folder / METRICS)
        except UserError:
            return None
        return cls.of(found, folder)

    @classmethod
    def of(cls, metrics: Any, folder: Path | None = None) -> Self | None:
        """None if this is no score, or if it names pictures outside its own folder."""
        try:
            score, stamp = cls(metrics, folder), metrics.get("format", 0)
            require(stamp <= FORMAT, f"{folder} has scores of format {stamp}, newer than {FORMAT}. Upgrade plnerf_jax.")
            texts = [metrics["split"], *score.variants.values(), *(row["name"] for row in score.views)]
            numbers = [*score.figures.values(), *(row["scale"] for row in score.views)]
            numbers += [metrics["step"], metrics.get("views_in_split") or 0]
            if stamp:
                texts += [metrics["weights"], metrics["code"]["digest"], *metrics["settings"].values()]
                texts += [*metrics["variation"], *(row["mask"] or row["photo"] for row in score.views)]
            sound = all(type(x) is str for x in texts) and all(type(x) in (int, float) for x in numbers)
            return score if sound and all(Path(row["image"]).name == row["image"] for row in score.views) else None
        except (KeyError, TypeError, AttributeError):
            return None

    @property
    def figures(self) -> dict[str, float]:
        return figures_of(self.metrics)

    @property
    def views(self) -> list[Row]:
        """A row for each view at each scale."""
        return self.metrics["views"]

    @property
    def count(self) -> int:
        """The number of views."""
        return sum(row["scale"] == self.views[0]["scale"] for row in self.views)

    @property
    def variants(self) -> dict[str, str]:
        return self.metrics["variants"]

    @property
    def variation(self) -> list[str]:
        """Words for how the run was rendered or its scene was read otherwise than in training."""
        named = [key for key in ("data_dir", "bindings", "changed_code") if self.metrics.get(key)]
        return self.metrics.get("variation", named)

    def picture(self, row: Row, ending: str = "") -> Path | None:
        """The file of a view's render, or with `_photo` of its photo, if it is still there."""
        path = self.folder and self.folder / f"{row['image'].removesuffix('.png')}{ending}.png"
        return path if path and path.is_file() else None

    def matching(self, other: "Score") -> list[Row] | None:
        """Its row for each of the other's, if both are scores of the same renders."""
        for key in ("step", "weights"):
            if len({self.metrics.get(key), other.metrics.get(key)} - {None}) > 1:
                return None
        own = {(row["name"], row["scale"]): row for row in self.views}
        rows = [own.get((row["name"], row["scale"]), {"psnr": math.nan}) for row in other.views]
        pairs = zip(rows, other.views, strict=True)
        return rows if all(_close(a.get("psnr", 0), b.get("psnr", 0)) for a, b in pairs) else None

    def covers(self, other: "Score") -> bool:
        """Whether it has all that the other tells."""
        rows = self.matching(other)
        return rows is not None and all(
            self.variants.get(name) == other.variants.get(name) and _close(own.get(name), value)
            for own, row in zip(rows, other.views, strict=True)
            for name, value in figures_of(row).items()
            if name != "depth_disagreement"  # It depends on which other views are scored.
        )


def figures_of(found: Mapping[str, Any]) -> dict[str, float]:
    """The metrics that a record or one of its rows has."""
    return {name: found[name] for name in SCORES if found.get(name) is not None}


def uncorrected(rows: Sequence[Mapping[str, Any]]) -> float:
    """The share of these views whose corrected PSNR is the plain one, because fitting their colours did not help."""
    known = [row for row in rows if row.get("psnr_corrected") is not None]
    return sum(row["psnr_corrected"] == row.get("psnr") for row in known) / max(len(known), 1)


def written_settings(run: Path) -> dict[str, Any]:
    """The settings in a run's `config.gin`. None of the run's code is needed."""
    return as_written(read_text(run / "config.gin"), str(run / "config.gin"))


def bearing_on_scores(settings: Mapping[str, Any]) -> dict[str, str]:
    """Those settings that decide what the same weights score, as text."""
    others = ("Renderer.block_size", "Data.dir", "Data.up", "Data.download_url", "Data.check_cameras")
    names = (name for name in settings if name not in others and not name.startswith(("Training.", "Evaluation.")))
    return {name: repr(settings[name]) for name in names}


def changed_settings(then: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """Given two results of `bearing_on_scores`. A setting that a later release added is no change at its default."""
    sections = SECTIONS | registered("field") | registered("strategy")

    def is_new_default(name: str) -> bool:
        section, _, setting = name.rpartition(".")
        if name in then or not is_section(part := sections.get(section)):
            return False
        declared = (one for one in dataclasses.fields(part) if one.name == setting)  # type: ignore[arg-type]
        defaults = [one.default_factory() if callable(one.default_factory) else one.default for one in declared]
        known = (value for value in defaults if value is not dataclasses.MISSING)
        return any(repr(as_written(f"{name} = {text_of(value)}", name)[name]) == now[name] for value in known)

    changed = {name for name, _ in {*then.items()} ^ {*now.items()}} if now else ()
    return sorted(name for name in changed if not is_new_default(name))


def _close(a: float | None, b: float) -> bool:
    """Two devices round a render apart."""
    return a is not None and math.isclose(a, b, rel_tol=3e-4, abs_tol=1e-4)
