"""Fine-tunes a trained NeRF under each rule, from the same start and with the same queries, batches and seeds.

python -m experiments.fine_tuning --checkpoint=THEIRS/200000.tar --data_dir=SCENE --out_dir=DIR

Each result is scored at random pixels of the test views. The first seed's also get the study of a frozen field. The
same command resumes, and prints the table of all that DIR holds. The scene must be an object in empty space.

No photo shows the scene from another distance. So each pixel's camera is moved along that pixel's own ray, which
leaves the photo true. Its range of samples then has to reach both the old and the new distance.
"""

import functools
import itertools
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from plnerf_jax import converting, runs
from plnerf_jax.evaluation import metrics
from plnerf_jax.evaluation.ray_study import RULES
from plnerf_jax.scenes import images
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.sweeps.results import paired_difference
from plnerf_jax.system import cli
from plnerf_jax.system.errors import require
from plnerf_jax.system.files import read_json, write_json

DISTANCES = {"near": 0.5, "as trained": 1.0, "far": 2.0}  # As shares of the cameras' own.
_BLOCK = 256


def rendering(rule: str) -> list[str]:
    """The checkpoint's own numbers of samples, under this rule and its usual sampler, with skip.gin's skipping."""
    skipping = ["march = True", "empty_below = 0.003", "occupancy_resolution = 96"]
    choices = ["strategy = @hierarchical", f"quadrature = @{rule}", f"sampler = @{RULES[rule][1].__name__}"]
    return [f"Renderer.{line}" for line in (*skipping, *choices)]


def training(start: int, steps: int, batch_size: int, seed: int) -> list[str]:
    """The learning rate falls from 5e-5, where the paper's runs end, to a tenth of that."""
    schedule = {"steps": start + steps, "learning_rate": 5e-5, "decay": 0.1, "decay_from": start / (start + steps)}
    others = {"batch_size": batch_size, "seed": seed, "one_view": False, "dense_steps": 0, "preview_every": 0}
    return ["Renderer.skip = True", *(f"Training.{name} = {value}" for name, value in (schedule | others).items())]


@functools.partial(jax.jit, static_argnums=0)
def _colours(model, params, occupancy, blocks):
    return jax.lax.map(lambda rays: model.render(params, rays, None, occupancy)[-1].rgb.clip(0, 1), blocks)


def scores(run: runs.Run, split: str, blocks: int) -> dict[str, list[float]]:
    """For each distance, each view's PSNR at the same random pixels."""
    views, space = load_scene(run.config.data).views(split), run.model.space
    require(space.isolated, f"{run.config.data.dir} is not an object in empty space. Give a Blender scene.")
    random, found = np.random.default_rng(0), {name: [] for name in DISTANCES}
    for view in views:
        column, row = np.moveaxis(random.integers(view.size, size=(blocks, _BLOCK, 2)), -1, 0)
        rays = space.rays(space.camera_table([view.camera]), 0 * row, column, row)
        photo = images.over(view.rgba(), space.background)[row, column]
        for name, share in DISTANCES.items():
            ahead = (1 - share) * space.distance_to_box(view.camera.centre)
            moved = rays._replace(near=rays.near + min(ahead, 0), far=rays.far + max(ahead, 0))
            found[name].append(metrics.psnr(np.asarray(_colours(run.model, run.params, run.occupancy, moved)), photo))
    return found


def table(folder: Path) -> str:
    """Means over the seeds that every rule has finished. Differences are paired by view, with a 95% interval."""
    done = {rule: {path.parent.name for path in folder.glob(f"{rule}/*/scores.json")} for rule in RULES}
    first, *others = rules = [rule for rule in RULES if done[rule]]
    seeds = set.intersection(*(done[rule] for rule in rules))
    files = {"before": ["before.json"], "after": [f"{seed}/scores.json" for seed in seeds]}
    columns = [(when, distance) for when in files for distance in DISTANCES]

    def by_view(rule: str, when: str, distance: str) -> dict[int, float]:
        return dict(enumerate(np.mean([read_json(folder / rule / name)[distance] for name in files[when]], axis=0)))

    rows = [["Rule", *map(", ".join, columns)], ["---"] * (1 + len(columns))]
    rows.append([first, *(f"{np.mean([*by_view(first, *column).values()]):.2f}" for column in columns)])
    for rule in others:
        pairs = [paired_difference(by_view(rule, *column), by_view(first, *column)) for column in columns]
        rows.append([f"{rule} − {first}", *(f"{mean:+.2f} ±{reach or np.nan:.2f}" for mean, reach in pairs)])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows) + f"\nSeeds: {len(seeds)}."


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("experiments.fine_tuning", __doc__)
    parser.add_argument("--checkpoint", required=True, help="as for plnerf_jax.convert")
    parser.add_argument("--data_dir", required=True)
    parser.add_argument("--out_dir", required=True, type=Path)
    parser.add_argument("--rules", nargs="+", default=list(RULES), choices=list(RULES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--batch_size", type=int, default=256)
    parser.add_argument("--split", default="test")
    parser.add_argument("--blocks", type=int, default=2, help=f"of {_BLOCK} pixels, that are scored in each view")
    parser.add_argument("--study_rays", type=int, default=256, help="for the frozen study; 0 leaves it out")
    flags = parser.parse(argv)

    def converted(folder: Path, *bindings: str) -> runs.Run:
        if (folder / "checkpoints").exists():
            return runs.Run.open(folder)
        return converting.convert(flags.checkpoint, flags.data_dir, folder, bindings)

    start = converted(flags.out_dir / "start")
    for seed, rule in itertools.product(flags.seeds, flags.rules):
        folder = flags.out_dir / rule / f"seed_{seed}"
        if not (before := folder.parent / "before.json").exists():
            write_json(before, scores(start.with_bindings(rendering(rule), skip=True), flags.split, flags.blocks))
        if not (folder / "scores.json").exists():
            bindings = *rendering(rule), *training(start.step, flags.steps, flags.batch_size, seed)
            run = runs.train(converted(folder, *bindings).config, folder)
            if flags.study_rays and seed == flags.seeds[0]:
                runs.study_frozen(run, flags.split, flags.study_rays, (32, 128), points=2048).write(folder / "study")
            write_json(folder / "scores.json", scores(run, flags.split, flags.blocks))
    print(table(flags.out_dir))


if __name__ == "__main__":
    cli.run(main)
