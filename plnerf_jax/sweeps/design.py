"""The `Sweep` settings, and the configurations that their axes span."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from plnerf_jax.config.binding import Macros, bind
from plnerf_jax.config.build import build
from plnerf_jax.config.parsing import ON_COMMAND_LINE, find, parse
from plnerf_jax.config.registry import Binding
from plnerf_jax.config.run_config import Config
from plnerf_jax.config.values import value_of
from plnerf_jax.system import archives
from plnerf_jax.system.errors import require, require_at_least, require_positive, suggest

_TEST_ARGUMENTS = {"data_dir": str, "split": str, "near": int | float}
MOST_RUNS = 10_000


@dataclasses.dataclass(frozen=True)
class Sweep:
    """The runs of a sweep, and what its report compares."""

    title: str = ""  # The report's title. By default it is the first file's name.
    configs: tuple[str, ...] = ()  # The gin files that every run starts from.
    axes: dict = dataclasses.field(default_factory=dict)  # What varies. Axes are crossed with scenes and seeds too.
    scenes: tuple[str, ...] = ()  # Paths of scenes, or their names under `--data_dir`.
    seeds: tuple[int, ...] = ()  # The seeds. By default there is only `Training.seed`.
    # A run is compared with the one that has the first value of each of these axes. None means all axes.
    compare: tuple[str, ...] | None = None
    split: str = "test"  # The split that is scored. Use 'val' when tuning.
    max_views: int | None = None  # Score only this many views, evenly spaced.
    # Further evaluations by name, each a dictionary with a 'data_dir', a 'split' or a 'near'.
    further_tests: dict = dataclasses.field(default_factory=dict)
    # The mesh to report the Chamfer distance to: 'builtin', or a path in which `{scene}` is the scene's folder.
    reference_mesh: str | None = None
    mesh_resolution: int = 512  # The cells along the longest side of each run's mesh.
    mesh_threshold: float = 25.0  # The density at which that mesh is extracted.
    published: str = ""  # Figures to show beside the sweep's, as CSV text: the scene or "mean", the axes, the scores.
    published_note: str = ""  # A remark to print with those figures.
    slurm: dict = dataclasses.field(default_factory=dict)  # submitit's parameters, for `--slurm`.
    for_scene: dict = dataclasses.field(default_factory=dict)  # Further bindings, by the name of a scene's folder.
    more_seeds: dict = dataclasses.field(default_factory=dict)  # Further seeds, by 'LABEL' or 'SCENE/LABEL'.
    also_against: tuple[str, ...] = ()  # Labels that are further baselines, each along its own axis.
    spread: bool = False  # Also measure how much a pixel varies when its samples are jittered.

    def __post_init__(self) -> None:
        require_at_least(self, 1, "max_views")
        require_at_least(self, 2, "mesh_resolution")
        require_positive(self, "mesh_threshold")
        for name, kind, example in (("for_scene", str, "['Data.downscale = 4']"), ("more_seeds", int, "[3, 4]")):
            for key, items in getattr(self, name).items():
                require(
                    isinstance(key, str) and isinstance(items, list | tuple) and all(type(x) is kind for x in items),
                    f"Sweep.{name} has {key!r}: {items!r}. Give each name a list, such as {example}.",
                )
        seeds = (len(self.seeds) or 1) + max(map(len, self.more_seeds.values()), default=0)
        sizes = (len(values) for values in self.axes.values() if isinstance(values, dict | list | tuple))
        require(
            math.prod(sizes) * (len(self.scenes) or 1) * seeds <= MOST_RUNS,
            f"The axes, scenes and seeds of this sweep cross to over {MOST_RUNS:,} runs. Divide it into several.",
        )
        for name, test in self.further_tests.items():
            require(
                isinstance(name, str)
                and isinstance(test, dict)
                and all(isinstance(value, _TEST_ARGUMENTS.get(key, ())) for key, value in test.items()),  # type: ignore[arg-type]
                f"Sweep.further_tests has {name!r}: {test!r}. Give each name its data_dir, split or near, "
                "as in {'close': {'data_dir': 'builtin:0.5'}}.",
            )


class _Value(NamedTuple):
    """One value of one axis."""

    label: str
    from_files: list[Binding]
    bindings: list[Binding]


def scene_name(scene: str) -> str:
    """What a scene is called in settings and tables: its folder's name, or its archive's without the suffix."""
    path = Path(scene)
    return path.stem if path.suffix.lower() in archives.SUFFIXES and not path.is_dir() else path.name


class Design:
    """A sweep's files, read. A run takes these in order, and later ones win:

    `Sweep.configs`, its axes' files, all that is not `Sweep.` in the given files and bindings, its scene's
    own bindings, its axes' bindings.
    So `small.gin` shrinks the presets on an axis, and never flattens an axis of settings.
    """

    def __init__(self, files: Sequence[str | Path], bindings: Sequence[str] = ()) -> None:
        found = parse(files, bindings)
        macros = Macros(bind([b for b in found if not b.setting]))
        own = [b for b in found if b.section == "Sweep" or b.name == "Data.dir"]
        own = [b._replace(value=macros.replaced(b.value, b.where)) for b in own]
        self.sweep = Sweep(**{b.setting: value_of(b, Sweep) for b in own if b.section == "Sweep"})
        require(
            self.sweep.axes or self.sweep.scenes or self.sweep.seeds,
            "No config sets Sweep.axes, Sweep.scenes or Sweep.seeds. Try --gin_configs=sampling_ablation.gin.",
        )
        self._folders = [find(file).parent for file in files]
        self._base = self._read(self.sweep.configs)
        self._common = [b for b in found if b.section != "Sweep"]
        self._axes = dict(self._axis(key, values) for key, values in self.sweep.axes.items())
        self.axes = {name: [value.label for value in values] for name, values in self._axes.items()}
        self.scene = next((b.value for b in reversed(own) if b.name == "Data.dir"), None)

        swept = {b.name for values in self._axes.values() for value in values for b in value.bindings if b.section}
        require("Training.seed" not in swept, "Sweep.axes sets Training.seed. List the seeds in Sweep.seeds.")
        require(not self.sweep.scenes or "Data.dir" not in swept, "Sweep.axes sets Data.dir. Remove Sweep.scenes.")
        typed = {b.name for b in found if b.where.startswith(ON_COMMAND_LINE)}
        clash = ", ".join(sorted(typed & (swept | ({"Training.seed"} if self.sweep.seeds else set()))))
        require(
            not clash, f"The command sets {clash}, which this sweep varies. Remove it, or change the Sweep setting."
        )
        for name in self.sweep.compare or ():
            require(
                name in self.axes, f"Sweep.compare names {name!r}, which is not an axis. {suggest(name, self.axes)}"
            )
        labels = [label for values in self.axes.values() for label in values]
        for setting in ("more_seeds", "also_against"):
            for label in getattr(self.sweep, setting):
                require(
                    label in labels or label.partition("/")[2] in labels,
                    f"Sweep.{setting} names {label!r}, which no axis has. {suggest(label, labels)}",
                )

    def configs(self, scene: str | None, listed: str | None = None) -> Iterator[tuple[tuple[str, ...], Config]]:
        """For each run on this scene, its label on each axis and its configuration.

        `listed` is the scene's name in `Sweep.scenes`, where its folder has another.
        """
        on_scene = [Binding("", "Data", "dir", scene, "Sweep.scenes")] if scene else []
        name = scene_name(listed or scene or "")
        own = parse([], self.sweep.for_scene.get(scene_name(scene or "")) or self.sweep.for_scene.get(name, ()))
        typed = {b.name for b in self._common if b.where.startswith(ON_COMMAND_LINE)}
        on_scene += [b for b in own if b.name not in typed]
        for values in itertools.product(*self._axes.values()):
            labels = tuple(value.label for value in values)
            early = [b for value in values for b in value.from_files]
            late = [b for value in values for b in value.bindings]
            keys = [key for label in labels for key in (label, f"{name}/{label}")]
            more = [seed for key in keys for seed in self.sweep.more_seeds.get(key, ())]
            for seed in (*(self.sweep.seeds or [None]), *more):
                seeded = [] if seed is None else [Binding("", "Training", "seed", seed, "Sweep.seeds")]
                yield labels, build([*self._base, *early, *self._common, *on_scene, *late, *seeded])

    def _read(self, files: Sequence[str]) -> list[Binding]:
        def locate(name: str) -> Path:
            return next((folder / name for folder in self._folders if (folder / name).is_file()), Path(name))

        return parse([locate(name) for name in files])

    def _axis(self, key: Any, values: Any) -> tuple[str, list[_Value]]:
        settings = key if isinstance(key, tuple) else (key,)
        name = ", ".join(map(str, settings))
        remedy = (
            f"Sweep.axes has {key!r}: {values!r}. Give a setting and a list of values; a tuple of settings and a list "
            "of tuples; or any name and {label: config files and bindings}."
        )
        require(values and isinstance(values, dict | list | tuple), remedy)
        found = []
        for value in values:
            if isinstance(values, dict):
                parts = values[value] if isinstance(values[value], list | tuple) else [values[value]]
                require(all(isinstance(part, str) for part in parts), remedy)
                files = [part for part in parts if part.endswith(".gin")]
                found.append(_Value(str(value), self._read(files), parse([], [p for p in parts if p not in files])))
            else:
                parts = value if isinstance(key, tuple) else [value]
                require(isinstance(parts, list | tuple) and len(parts) == len(settings), remedy)
                label = ", ".join(part if isinstance(part, str) else repr(part).lstrip("@") for part in parts)
                texts = [f"{setting} = {part!r}" for setting, part in zip(settings, parts, strict=True)]
                found.append(_Value(label, [], parse([], texts)))
        return name, found
