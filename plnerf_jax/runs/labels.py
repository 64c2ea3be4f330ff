"""Short names for runs that are shown together, from the settings in which they differ."""

from collections.abc import Mapping, Sequence

Settings = Mapping[str, str]

_TELLING = ("Model.field", "Renderer.quadrature", "Renderer.sampler", "Renderer.strategy")
# These say which scene or which repeat a run is, or change nothing that it learns.
_NO_METHOD = (
    "Data.dir",
    "Evaluation.",
    "Training.seed",
    "Training.planned_lengths",
    "Renderer.block_size",
    "Training.log_every",
    "Training.checkpoint_every",
    "Training.preview_every",
)


def method_names(settings: Sequence[Settings], scenes: Sequence[object]) -> list[str]:
    """For each run, its values of the fewest settings that tell apart the runs of each scene, or "" if none do."""
    names = dict.fromkeys([*_TELLING, *(name for one in settings for name in one if not name.startswith(_NO_METHOD))])

    def groups(by: Sequence[str]) -> int:
        return len({(scene, *map(one.get, by)) for one, scene in zip(settings, scenes, strict=True)})

    chosen: list[str] = []
    for name in names:
        chosen += [name] * (groups([*chosen, name]) > groups(chosen))
    return [
        ", ".join(_shown(name, one[name]) for name in chosen if name in one) or "default" * bool(chosen)
        for one in settings
    ]


def _shown(name: str, value: str) -> str:
    if value.startswith("@"):
        return value[1:].rpartition(".")[2]
    return f"{name.rpartition('.')[2]} = {value}"
