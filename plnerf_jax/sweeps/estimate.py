"""How long a sweep's runs will take on this machine, and how much disk they need."""

import dataclasses
import heapq
import math
import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax

from plnerf_jax.config import Config
from plnerf_jax.config import stored as stored_gin
from plnerf_jax.rendering.model import Model
from plnerf_jax.runs import sizing
from plnerf_jax.scenes import loading
from plnerf_jax.scenes.scene import Scene
from plnerf_jax.sweeps import local
from plnerf_jax.sweeps.jobs import Job
from plnerf_jax.system import devices
from plnerf_jax.training import timing
from plnerf_jax.training.batches import Pixels
from plnerf_jax.training.checkpoints import KEPT, saved_steps
from plnerf_jax.training.trainer import initial_state

_TIMED_SECONDS, _TIMED_VIEWS = 2.0, 4
_RENDERING = 1 / 3  # The time to render a ray, as a share of the time to train on it.
_BYTES_PER_PIXEL = 5  # Of a scored view's six pictures, as PNG.


class Estimate(NamedTuple):
    seconds: float  # From the first run's start to the last one's end.
    bytes: float
    workers: int
    platform: str


def estimate(jobs: Sequence[Job], parallel: int | None, stand_in: bool) -> Estimate:
    """From a few timed steps of each model, on one worker's device. With `stand_in`, on the built-in scene."""
    name, count = local.found_devices()
    workers = local.share_resources(name, count, parallel)[: len(jobs)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), local.take, (workers[0],)) as pool:
        costs = pool.submit(costs_of, jobs, stand_in).result()
    ends = [0.0] * len(workers)
    for seconds, _ in costs:  # Each job goes to the worker that is free first.
        heapq.heapreplace(ends, ends[0] + seconds)
    return Estimate(max(ends), sum(size for _, size in costs), len(workers), name)


def costs_of(jobs: Sequence[Job], stand_in: bool = False) -> list[tuple[float, float]]:
    """Each job's seconds and bytes. Runs that differ only in their scene, seed, rule or sampler are timed once."""
    devices.prepare()
    scenes: dict[object, Scene] = {}
    paces: dict[object, timing.Pace] = {}
    costs: list[tuple[float, float]] = []
    for job in jobs:
        config = stored_gin.reloaded(job.gin)
        data = dataclasses.replace(config.data, dir=None, leave_out=(), train_views=None) if stand_in else config.data
        scene = scenes[data] = scenes.get(data) or loading.load_scene(data)
        config = sizing.for_steps(config, scene.space, scene.views("train"))
        model, training = Model(config.field, config.renderer, scene.space), config.training
        renderer = dataclasses.replace(config.renderer, quadrature=None, sampler=None)  # type: ignore[arg-type]
        kind = config.field, renderer, training.batch_size, training.losses
        pace = paces[kind] = paces.get(kind) or _pace(config, model, scene)

        steps = training.steps - max(saved_steps(job.slot.run / "checkpoints"), default=0)
        views = scene.splits.get(job.scoring["split"], [])[: job.scoring["max_views"]]
        pixels = sum(math.prod(view.size) for view in views) * (1 + len(job.scoring["further_tests"]))
        last = model.at_stage(len(model.field.stage_starts()))
        state = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(initial_state.eval_shape(last, training)))
        kept = min(KEPT, math.ceil(training.steps / (training.checkpoint_every or training.steps)))
        seconds = pace.compiling + pace.step * (steps + _RENDERING * pixels / training.batch_size)
        costs.append((seconds, kept * state + _BYTES_PER_PIXEL * pixels))
    return costs


def _pace(config: Config, model: Model, scene: Scene) -> timing.Pace:
    training = timing.with_small_batch(model, config.training)
    pixels = Pixels(scene.views("train")[:_TIMED_VIEWS], (1,), training.depth_weight > 0, training.points_weight > 0)
    pace = timing.pace(model, training, pixels, _TIMED_SECONDS)
    return pace._replace(step=pace.step * config.training.batch_size / training.batch_size)
