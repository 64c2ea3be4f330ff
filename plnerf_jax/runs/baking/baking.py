"""A run's bake: the stored one if it is of these weights, or else a new one, with what it costs in PSNR."""

import contextlib
import dataclasses
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from plnerf_jax.fields.base import Params
from plnerf_jax.geometry.cameras import evenly
from plnerf_jax.rendering.baked_density import BLOCK, BakedDensity
from plnerf_jax.rendering.images import MOST_CAMERAS, ImageRenderer
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies import Baked
from plnerf_jax.runs import code, same_scene
from plnerf_jax.runs.baking import fitting, storing
from plnerf_jax.runs.baking.voxelising import Progress, voxelised
from plnerf_jax.runs.memory import explaining_memory
from plnerf_jax.runs.scoring import pixels, record
from plnerf_jax.runs.trained import Trained
from plnerf_jax.scenes.scene import Scene
from plnerf_jax.system import devices
from plnerf_jax.system.errors import UserError
from plnerf_jax.training import checkpoints

_WORTH_FITTING = 0.15  # The loss in dB from which a bake is fitted by default.
_log = logging.getLogger(__name__)


def bindings(run: Trained) -> list[str]:
    """How a run is rendered once it is baked. An object has sharper surfaces than other scenes have."""
    space = run.model.space
    quantiles, step = 4 if space.isolated else 6, 2.5 if space.kind == "forward" else 1.0
    lines = ["strategy = @baked", "quadrature = @midpoint", "sampler = @precise", "skip = False"]
    lines += ["tighten = False"] * run.config.renderer.tighten
    return [*(f"Renderer.{line}" for line in lines), f"baked.quantiles = {quantiles}", f"baked.step = {step}"]


def baked(run: Trained, usual: Renderer, asked: Baked, progress: Progress | None) -> tuple[BakedDensity, Params]:
    """The voxels and the parameters for a run that is not baked. With many hosts, all call this together.

    `usual` is the renderer of `bindings`. The field is fitted under that, whatever it is then rendered by.
    """
    space, trained = run.record.space if run.record else run.model.space, run.config.renderer
    model = dataclasses.replace(run.model, renderer=trained, space=space)
    run = dataclasses.replace(run, model=model, occupancy=run.occupancy if trained.skip or model.masked else None)
    weights, started = checkpoints.digest(run.params), time.perf_counter()
    settings = record.bearing_on_scores(run.config.settings()), space, code.variation(run.folder), asked.resolution
    of_voxels = storing.path_of(run.folder, weights, settings)
    of_fit = storing.path_of(run.folder, weights, (settings, bindings(run), asked.fit_steps))
    with explaining_memory(run.config), contextlib.nullcontext(progress) if progress else _progress_bar() as told:
        voxels: Any = storing.read_voxels(of_voxels)
        if voxels is None:
            voxels = voxelised(run, asked.resolution, told)
            storing.remove_others(run.folder, weights)
            storing.write_voxels(of_voxels, voxels)
            size, cells = (len(voxels.faces) - 1) * BLOCK**3, "×".join(map(str, voxels.lattice.cells))
            _log.info("Baked %s of %s voxels in %.0f s.", f"{size:,}", cells, time.perf_counter() - started)
        if not (fit := storing.read_fit(of_fit)):
            marched = dataclasses.replace(run, model=dataclasses.replace(model, renderer=usual), occupancy=voxels)
            try:
                storing.write_fit(of_fit, *(fit := _fit(run, marched, asked.fit_steps, told)))
            except _NoPhotos as why:
                _log.warning("The bake is neither checked against the photos nor fitted to them, because %s.", why)
                return voxels, run.params
    _log.info("%s", fit[1])
    return voxels, fitting.applied(run.params, fit[0])


@contextlib.contextmanager
def _progress_bar() -> Iterator[Progress]:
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


class _NoPhotos(Exception):
    """Its text says why."""


def _scorer(run: Trained) -> tuple[Scene, Callable[..., float], str]:
    """The run's scene, a function for the PSNR of any variant of the run, and its views, which are no test views."""
    samples, problem = [], "their masks hide all of them"
    try:
        scene = same_scene.load(run)
        held_out = pixels.held_out(scene)
        views = evenly(held_out or scene.views("train"), MOST_CAMERAS // 2)
        samples = pixels.sampled(views, pixels.PIXELS * (4 if run.model.field.is_table() else 1), run.model.space)
    except UserError as error:
        problem = f"the scene cannot be read: {str(error).removesuffix('.')}"
    if not devices.from_all_hosts(bool(samples)).all():
        raise _NoPhotos(problem)
    samples = [one._replace(camera=run.refined(one.camera)) for one in samples]

    def psnr(variant: Trained, changes: Sequence[np.ndarray] = ()) -> float:
        renderer = ImageRenderer(variant.model, fitting.applied(variant.params, changes), variant.occupancy)
        return pixels.psnr(samples, renderer, run.exposure)

    return scene, psnr, "validation views" if held_out else "training views, since the scene has no validation views"


def cost(run: Trained, variant: Trained) -> str:
    """A sentence on the PSNR that a variant of the run loses."""
    try:
        _, psnr, which = _scorer(run)
    except _NoPhotos as why:
        return f"What that costs in dB is not known, because {why}."
    before, after = psnr(run), psnr(variant)
    return f"That costs {max(before - after, 0):.2f} dB, from {before:.2f} to {after:.2f}, on a sample of the {which}."


def _fit(plain: Trained, baked: Trained, steps: int | None, progress: Progress) -> tuple[list[np.ndarray], str]:
    """The changes that fitting makes, and a sentence on the PSNR before and after."""
    progress("Comparing with the photos", 0.0)
    scene, psnr, which = _scorer(plain)
    before, after = psnr(plain), psnr(baked)
    said = f"Baking takes PSNR from {before:.2f} to {after:.2f} dB"
    if steps is None:  # A network's sample is too small to tell so slight a loss, and its bake takes long anyway.
        worth = before - after > _WORTH_FITTING or not plain.model.field.is_table()
        steps = fitting.usual_steps(plain) if worth else 0
    changes = fitting.changes(baked, scene.views("train"), steps, progress) if steps else []
    if changes and (fitted := psnr(baked, changes)) > after:
        return changes, f"{said}, and {steps} steps of fitting to {fitted:.2f}, on a sample of the {which}."
    return [], f"{said}{', and fitting did not help,' * bool(steps)} on a sample of the {which}."
