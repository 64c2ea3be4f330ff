"""Short names for runs that are shown together, from the settings in which they differ."""

from collections.abc import Mapping, Sequence
from typing import Any

Settings = Mapping[str, str]

_SOURCE = "Training.init_from"
_TELLING = ("Model.field", "Renderer.quadrature", "Renderer.sampler", "Renderer.strategy")
# These decide how much training a run had, so a name that hid them would make an unfair comparison look fair.
_BUDGET = ("Training.steps", "Training.batch_size", "Data.train_views", _SOURCE)
# These say which scene or which repeat a run is, or change nothing that it learns.
_NO_METHOD = (
    *("Data.dir", "Data.up", "Data.download_url", "Training.seed", "Training.planned_lengths", "Renderer.block_size"),
    *("Training.log_every", "Training.checkpoint_every", "Training.preview_every", "Training.validate_every"),
    *("Training.steps_per_dispatch", "Training.collapse_patience"),
)


def settings_of(written: Mapping[str, Any], programs: Mapping[str, str]) -> dict[str, str]:
    """A run's settings as text. Its own modules count among them, since other code makes another method."""
    code = {f"code.{module.replace('.', '/')}": digest for module, digest in programs.items()}
    return {name: repr(value) for name, value in written.items()} | code


def method_names(settings: Sequence[Settings], scenes: Sequence[object]) -> list[str]:
    """For each run, its values of the fewest settings that tell apart the runs of each scene, or "" if none do.

    A length, a batch size, the training views or a warm start is always among them if those methods differ in it.
    A setting that is None goes unsaid, and so does the run that a warm start is from, if each scene has only one.
    """
    sources = {(scene, one[_SOURCE]) for one, scene in zip(settings, scenes, strict=True) if _is_set(one, _SOURCE)}
    if len(sources) == len({scene for scene, _ in sources}):
        settings = [{**one, _SOURCE: "another run"} if _is_set(one, _SOURCE) else one for one in settings]

    def groups(by: Sequence[str], within: Sequence[object] = scenes) -> int:
        return len({(scene, *map(one.get, by)) for one, scene in zip(settings, within, strict=True)})

    chosen: list[str] = []
    for name in _of_methods(settings):
        chosen += [name] * (groups([*chosen, name]) > groups(chosen))
    alike = [None] * len(scenes)
    for name in (name for name in _BUDGET if name not in chosen and groups([name]) > groups([])):
        # One that also varies with the scene would split a method's row.
        chosen += [name] * (groups([*chosen, name], alike) == groups(chosen, alike))
    return [
        ", ".join(_shown(name, one[name]) for name in chosen if _is_set(one, name)) or "default" * bool(chosen)
        for one in settings
    ]


def differing(settings: Sequence[Settings], scenes: Sequence[object]) -> list[str]:
    """All the settings that have several values among the runs of one scene."""
    values = (
        (name, {(scene, one[name]) for one, scene in zip(settings, scenes, strict=True) if name in one})
        for name in _of_methods(settings)
    )
    found = [name for name, pairs in values if len(pairs) > len({scene for scene, _ in pairs})]
    return sorted(found, key=lambda name: name not in _BUDGET)


def _of_methods(settings: Sequence[Settings]) -> list[str]:
    names = dict.fromkeys([*_TELLING, *(name for one in settings for name in one)])
    return [name for name in names if name not in _NO_METHOD and not name.startswith("Evaluation.")]


def _is_set(settings: Settings, name: str) -> bool:
    return settings.get(name, "None") != "None"


def _shown(name: str, value: str) -> str:
    if value.startswith("@"):
        return value[1:].rpartition(".")[2]
    return f"{name.rpartition('.')[2]} = {value}"
