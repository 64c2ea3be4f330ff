"""What a sweep's methods are called, in every table and plot."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from plnerf_jax.comparing.entries import Entry, Labels
from plnerf_jax.comparing.study import Study
from plnerf_jax.runs.labels import differing
from plnerf_jax.system.errors import UserError

SHIFTED = " (shifted bins)"
_SHIFTED_PRECISE = {"Renderer.quadrature": "@constant", "Renderer.sampler": "@precise", "Renderer.centre_bins": "True"}
_SECTION = re.compile(r"\b[A-Z]\w+\.(?=[a-z])")
_NUMBERS = re.compile(r"[-+×x.,()\[\] ]*\d[-+×xe.,()\[\] \d]*")

Axes = Mapping[str, Sequence[str]]  # Each axis's labels.


class Name(NamedTuple):
    """Of a cell, which is the runs that have the same label on every axis."""

    cells: Labels  # In a table's row, under `heads`.
    whole: str
    method: str  # The same without `samples`. It decides the colour.
    samples: str  # Its label on an axis that only changes the number of samples, if the sweep has one.


Names = Mapping[Labels, Name]


def of_cells(axes: Axes, entries: Sequence[Entry]) -> Names:
    shown, counts = _shown(axes), _axis_of_samples(axes, entries)
    found = {}
    for entry in entries:
        if entry.figures or entry.labels not in found:  # A run that is not done has no settings.
            labels = dict(zip(axes, _truthful(entry), strict=True))
            found[entry.labels] = Name(
                tuple("default" if _is_unset(axis, labels[axis]) else labels[axis] for axis in shown),
                worded(axes, labels),
                worded(axes, {axis: label for axis, label in labels.items() if axis != counts}),
                "" if counts is None else worded(axes, {counts: labels[counts]}),
            )
    return found


def in_sweeps(entries: Sequence[Entry]) -> list[str]:
    """Each run's name in the sweep that holds its folder, or "". An axis on which all agree is left out."""
    found = [_labels_in_sweep(entry) for entry in entries]
    axes = {axis: list({one[axis] for one in found if axis in one}) for labels in found for axis in labels}
    return [worded({axis: axes[axis] for axis in labels}, labels) if labels else "" for labels in found]


def worded(axes: Axes, labels: Mapping[str, str]) -> str:
    """A name from the labels on some axes that vary. A bare number comes last, and is given its axis's name."""
    phrases = [_phrase(axes, axis, labels[axis]) for axis in _shown(axes) if axis in labels]
    return ", ".join(sorted(phrases, key=lambda phrase: " = " in phrase)) or "ours"


def heads(axes: Axes) -> list[str]:
    """Those of a table's columns of names."""
    return [_head(axes, axis) for axis in _shown(axes)]


def fixed(axes: Axes) -> list[str]:
    """The axes that names leave out, each with its one label."""
    return [f"{_head(axes, axis)} = {axes[axis][0]}" for axis in axes if axis not in _shown(axes)]


def _shown(axes: Axes) -> list[str]:
    """The axes that vary. If none does, the labels are still the best name."""
    return [axis for axis, labels in axes.items() if len(labels) > 1] or list(axes)


def _head(axes: Axes, axis: str) -> str:
    """An axis of settings goes by their names without the section, unless two would then look alike."""
    return _SECTION.sub("", axis) if len({_SECTION.sub("", other) for other in axes}) == len(axes) else axis


def _phrase(axes: Axes, axis: str, label: str) -> str:
    def part(setting: str, head: str, value: str) -> str:
        if _is_unset(setting, value):
            return f"default {head}"
        return f"{head} = {value}" if _NUMBERS.fullmatch(value) or value in ("True", "False") else value

    whole = axis, _head(axes, axis), label
    split = [text.split(", ") for text in whole]  # Settings that change together have a value each.
    return ", ".join(map(part, *split)) if len({*map(len, split)}) == 1 else part(*whole)


def _is_unset(axis: str, label: str) -> bool:
    return label == "None" and bool(_SECTION.match(axis))


def _truthful(entry: Entry) -> Labels:
    """Its labels, of which "precise" says so if the run's samples were not."""
    shifted = entry.settings.items() >= _SHIFTED_PRECISE.items()
    return tuple(label + SHIFTED * (shifted and label.endswith("precise")) for label in entry.labels)


def _axis_of_samples(axes: Axes, entries: Sequence[Entry]) -> str | None:
    """The last axis along which the queries change and only numbers of the model do, if another tells the methods."""
    done = [entry for entry in entries if entry.figures]

    def counts_samples(i: int) -> bool:
        def others(entry: Entry) -> tuple[str, Labels]:
            return entry.scene, entry.labels[:i] + entry.labels[i + 1 :]

        lines = [list(line) for _, line in itertools.groupby(sorted(done, key=others), others)]
        changed = differing([entry.settings for entry in done], list(map(others, done)))
        values = {entry.settings.get(name, "None") for name in changed for entry in done} - {"None"}
        return (
            any(len({entry.figures["queries_per_ray"] for entry in line}) > 1 for line in lines)
            and all(map(_NUMBERS.fullmatch, values))
            and not any(name.startswith("Training.") for name in changed)
        )

    found = [axis for i, axis in enumerate(axes) if counts_samples(i)]
    return found[-1] if found and len(_shown(axes)) > 1 else None


def _labels_in_sweep(entry: Entry) -> dict[str, str]:
    folder = entry.run.resolve()
    try:
        study = Study.read(folder.parent.parent)
    except UserError:
        return {}
    own = [run["labels"] for run in study.runs if ("runs", run["name"]) == folder.parts[-2:]]
    return dict(zip(study.axes, _truthful(entry._replace(labels=tuple(own[0]))), strict=True)) if own else {}
