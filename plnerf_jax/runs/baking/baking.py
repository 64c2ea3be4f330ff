"""A run's baked density: the stored one if it is of these weights, or else a new one, with what it cost in PSNR."""

import contextlib
import dataclasses
import logging
import time
from collections.abc import Iterator

from tqdm.auto import tqdm

from plnerf_jax.geometry.cameras import evenly
from plnerf_jax.rendering.baked_density import BLOCK, BakedDensity
from plnerf_jax.rendering.images import MOST_CAMERAS, ImageRenderer
from plnerf_jax.rendering.model import Model
from plnerf_jax.runs import code, same_scene
from plnerf_jax.runs.baking import storing
from plnerf_jax.runs.baking.voxelising import Progress, voxelised
from plnerf_jax.runs.memory import explaining_memory
from plnerf_jax.runs.scoring import pixels, record
from plnerf_jax.runs.trained import Trained
from plnerf_jax.system import devices
from plnerf_jax.system.errors import UserError
from plnerf_jax.training import checkpoints

_log = logging.getLogger(__name__)


def bindings(run: Trained) -> list[str]:
    """How a run is rendered once it is baked. An object has sharper surfaces, which take fewer samples."""
    lines = ["Renderer.strategy = @baked", "Renderer.quadrature = @midpoint", "Renderer.sampler = @precise"]
    return [
        *lines,
        "Renderer.skip = False",
        "Renderer.tighten = False",
        f"baked.quantiles = {4 if run.model.space.isolated else 12}",
    ]


def density(run: Trained, baked: Model, resolution: int | None, progress: Progress | None) -> BakedDensity:
    """That of a run which is not baked, for the `baked` model. With many hosts, all call this together."""
    space, trained = run.record.space if run.record else run.model.space, run.config.renderer
    model = dataclasses.replace(run.model, renderer=trained, space=space)
    run = dataclasses.replace(run, model=model, occupancy=run.occupancy if trained.skip or model.masked else None)
    settings = record.bearing_on_scores(run.config.settings()), space, code.variation(run.folder), resolution
    path = storing.path_of(run.folder, checkpoints.digest(run.params), settings)
    if stored := storing.read(path):
        return stored
    started = time.perf_counter()
    with explaining_memory(run.config), contextlib.nullcontext(progress) if progress else progress_bar() as told:
        voxels = voxelised(run, resolution, told)
        storing.write(path, voxels)
        told("Comparing", 0.0)
        cost = _cost(run, dataclasses.replace(baked, space=space), voxels)
    size, cells = (len(voxels.faces) - 1) * BLOCK**3, "×".join(map(str, voxels.lattice.cells))
    _log.info("Baked %s of %s voxels in %.0f s. %s", f"{size:,}", cells, time.perf_counter() - started, cost)
    return voxels


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress]:
    """On a terminal. Elsewhere each part is logged as it begins."""
    with tqdm(total=1.0, bar_format="{l_bar}{bar}| {remaining}", leave=False, disable=None) as bar:
        begun: list[str] = []

        def told(what: str, share: float) -> None:
            if what not in begun:
                begun.append(what)
                _log.log(logging.INFO if bar.disable else logging.DEBUG, "Baking: %s.", what.lower())
                bar.reset()
                bar.set_description(what)
            bar.update(share - bar.n)

        yield told


def _cost(run: Trained, baked: Model, voxels: BakedDensity) -> str:
    """A sentence on the PSNR of both renderers. It never looks at a test view."""
    samples, problem = [], "masks hide its photos"
    try:
        scene = same_scene.load(run)
        held_out = pixels.held_out(scene)
        views = evenly(held_out or scene.views("train"), MOST_CAMERAS // 2)
        samples = pixels.sampled(views, pixels.PIXELS * (4 if run.model.field.is_table() else 1), run.model.space)
    except UserError as error:
        problem = f"its scene cannot be read: {str(error).removesuffix('.')}"
    if not devices.from_all_hosts(bool(samples)).all():
        return f"What that costs in PSNR is not known, because {problem}."
    samples = [one._replace(camera=run.refined(one.camera)) for one in samples]
    renderers = ImageRenderer(run.model, run.params, run.occupancy), ImageRenderer(baked, run.params, voxels)
    before, after = (pixels.psnr(samples, renderer, run.exposure) for renderer in renderers)
    which = "validation views" if held_out else "training views, for want of validation views,"
    return f"On a sample of the {which} PSNR goes from {before:.2f} to {after:.2f} dB."
