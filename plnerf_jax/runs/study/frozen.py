"""The study of a frozen field: how much of a run's pixels is the quadrature's error, under each rule and sampler."""

import contextlib
import functools
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from tqdm.auto import tqdm

from plnerf_jax.evaluation import metrics
from plnerf_jax.geometry.cameras import Camera, CameraTable
from plnerf_jax.geometry.rays import Rays
from plnerf_jax.rendering.model import Model
from plnerf_jax.runs import same_scene
from plnerf_jax.runs.run import Run
from plnerf_jax.runs.scoring.folders import set_aside
from plnerf_jax.runs.study import quadrature, quadrature_report, ray_study
from plnerf_jax.runs.study.inspecting import studied_rules
from plnerf_jax.runs.study.quadrature import EVEN, Table
from plnerf_jax.runs.study.quadrature_report import Row
from plnerf_jax.runs.study.ray_plot import plot_ray
from plnerf_jax.system import devices
from plnerf_jax.system.errors import UserError, require, require_within
from plnerf_jax.system.files import read_json, read_text, replacing, write_json, write_text
from plnerf_jax.system.tuning import platform
from plnerf_jax.volume.rules import Rule
from plnerf_jax.volume.sampling import precise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

QUERIES, DISTANCES = (16, 32, 64, 128, 256, 512), (1.0, 0.5, 0.25)
FILES = ("results.json", "results.md", "errors.png", "ray.png")
_DRAWS = 4
_log = logging.getLogger(__name__)


class FrozenStudy(NamedTuple):
    """What `study_frozen` found."""

    rows: list[Row]  # One for each distance, sampler, rule and number of queries.
    floor: float  # The PSNR between the dense integral and one of half as many points. Scores near it mean little.
    ray: ray_study.RayStudy  # At a surface, where the rules' pixels differ most.

    def table(self) -> str:
        """The rows, in Markdown."""
        return f"{quadrature_report.markdown(self.rows)}\nThe dense integral is good to about {self.floor:.0f} dB.\n"

    def plot(self) -> "Figure":
        """The error and the deviation under jitter, against the number of queries."""
        return quadrature_report.plot(
            self.rows, {name: ray_study.RULES.get(name, (None, precise)) for name in self.ray.rules}
        )

    def write(self, folder: Path) -> None:
        """Writes results.json, results.md, errors.png and ray.png. Another study's move to `earlier/`."""
        refuse_foreign(folder)
        if (folder / "results.md").exists() and read_text(folder / "results.md") != self.table():
            set_aside(folder, [name for name in FILES if (folder / name).exists()])
        write_json(folder / "results.json", {"floor": self.floor, "rows": [row._asdict() for row in self.rows]})
        write_text(folder / "results.md", self.table())
        for name, figure in (("errors.png", self.plot()), ("ray.png", plot_ray(self.ray))):
            with replacing(folder / name) as temporary:
                figure.savefig(temporary, dpi=100)


def refuse_foreign(folder: Path) -> None:
    """Refuses a folder that has files of a study's names, unless a study wrote them."""
    with contextlib.suppress(UserError):
        if isinstance(found := read_json(folder / FILES[0]), dict) and found.keys() == {"floor", "rows"}:
            return
    taken = [name for name in FILES if (folder / name).exists()]
    require(not taken, f"{folder} has {', '.join(taken)}, which no study wrote. Give --out_dir another folder.")


def study_frozen(
    run: Run,
    split: str = "test",
    rays: int = 1024,
    queries: Sequence[int] = QUERIES,
    distances: Sequence[float] = DISTANCES,
    points: int = 8192,
    rules: Sequence[str | Rule] = (),
) -> FrozenStudy:
    """Compares each rule and sampler with a dense integral of the run's final network, at random pixels of a split.

    No photo is read, so the cameras can be moved to these `distances` from the scene's middle, as shares of their own.
    The field is queried at `points` on each ray, as points, even if it was trained on cones or with deferred shading.
    The rules are the five usual ones, the run's own, and `rules`, which are functions or their names in gin.
    """
    run = run.unbaked or run
    require_within("--rays", rays, 1, 10**6)
    require_within("--points", points, 1, 10**6)
    require(
        queries and 4 <= min(queries) <= max(queries) <= 10**5,
        f"--queries is {list(queries)}. Give numbers of 4 or more, and of at most 100,000.",
    )
    require(
        distances and 0 < min(distances) <= max(distances) <= 1000,
        f"--distances is {list(distances)}. Give shares above 0, and of at most 1,000.",
    )
    require(points >= 4 * max(queries), f"--points is {points}, which is not dense. Give {4 * max(queries)} or more.")
    if run.model.space.kind == "forward" and {*distances} != {1}:
        _log.warning("Normalised device coordinates end just in front of the cameras, so those stay where they are.")
        distances = (1.0,)
    own, studied = studied_rules(run, rules)
    cameras = [view.camera for view in same_scene.load(run, split).views(split)]
    cases = [(sampler, count) for sampler in (EVEN, *ray_study.SAMPLERS) for count in sorted({*queries})]
    rows, floors, shown, opaque_far = [], [], None, run.model.opaque_far
    quiet = _log.getEffectiveLevel() > logging.INFO
    for distance in tqdm(dict.fromkeys(distances), unit="distance", disable=quiet):
        table = _tabulated(*_moved(run, cameras, distance), rays, points // 2 * 2 + 1)
        truth, on_device = quadrature.integral(table, opaque_far), jax.device_put(table)
        floors.append(metrics.psnr(quadrature.integral(table._replace(values=table.values[:, ::2]), opaque_far), truth))
        found = {case: quadrature.errors(on_device, truth, opaque_far, *case, _DRAWS, studied) for case in cases}
        for (sampler, count), by_rule in found.items():
            for rule, (squared, variance) in by_rule.items():
                psnr = metrics.mse_to_psnr(float(squared.mean()))
                rows.append(Row(distance, sampler, rule, count, psnr, float(variance.mean() ** 0.5)))
        count = sorted(queries)[len(queries) // 2]
        shown = shown or _one_ray(table, found[EVEN, count], count, opaque_far, own, studied)
    assert shown
    return FrozenStudy(rows, min(floors), shown)


def _moved(run: Run, cameras: Sequence[Camera], distance: float) -> tuple[Run, list[Camera]]:
    """The near plane stays behind as the cameras advance, even if `Data.near` is set, or it would cut the object."""
    space = run.model.space
    offsets = [(distance - 1) * (camera.centre - np.mean(space.box, axis=0)) for camera in cameras]
    moved = [c.moved(c.camera_to_world + np.outer(by, [0, 0, 0, 1])) for c, by in zip(cameras, offsets, strict=True)]
    advance = float(np.linalg.norm(offsets, axis=1).max())
    return run.seen_from(moved, max(space.near - advance, space.near / 40) if distance < 1 else None), moved


def _tabulated(run: Run, cameras: Sequence[Camera], count: int, points: int) -> Table:
    model, random, local = run.model, np.random.default_rng(0), jax.local_device_count()
    view = random.integers(len(cameras), size=count + -count % local)
    column, row = random.integers(np.array([(camera.width, camera.height) for camera in cameras])[view]).T
    shared = devices.replicate((run.params, run.occupancy if model.masked else None, model.space.camera_table(cameras)))
    found = _compiled_table(model, points)(*shared, tuple(x.reshape(local, -1) for x in (view, column, row)))
    near, far, values = (np.asarray(x).reshape(-1, *x.shape[2:])[:count] for x in found)
    return Table(near, far, values, np.array(model.space.background, np.float32))


@functools.lru_cache(maxsize=4)
def _compiled_table(model: Model, points: int) -> Any:
    chunks = -(-points // platform().points_of_ray_at_once)
    fractions = np.resize(np.linspace(0, 1, points, dtype=np.float32), (chunks, -(-points // chunks)))

    def table(params: Any, occupancy: Any, cameras: CameraTable, pixels: tuple[Array, Array, Array]) -> Any:
        def along(ray: Rays) -> Array:
            def at(fractions: Array) -> Array:
                where = model.space.points(ray, ray.near + fractions * (ray.far - ray.near))
                return jnp.column_stack(model.query(params, where, jnp.broadcast_to(ray.views, where.shape), occupancy))

            return jax.lax.map(at, fractions).reshape(-1, 4)[:points]

        rays = model.strategy.bounded(model.space.rays(cameras, *pixels), model.space)
        return rays.near, rays.far, jax.lax.map(along, rays)

    return jax.pmap(table, devices.AXIS)


def _one_ray(
    table: Table, errors: dict[str, quadrature.Errors], queries: int, opaque_far: bool, own: str, rules: ray_study.Rules
) -> ray_study.RayStudy:
    i = int(np.ptp([one.squared for one in errors.values()], axis=0).argmax())
    s, values = np.linspace(table.near[i], table.far[i], table.values.shape[1]), table.values[i]
    dense: Any = s, values[:, 0], values[:, 1:], values[-1, 1:] if opaque_far else table.background
    return ray_study.study(ray_study.DenseRay(*dense), queries, max(queries // 8, 1), own, rules)
