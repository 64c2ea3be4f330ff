"""The jobs of the part `checks`. The first may run beside other models' jobs. The second has the card to itself."""

import contextlib
import os
import resource
import shutil
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

from plnerf_jax import runs
from plnerf_jax.diagnostics import speed
from plnerf_jax.diagnostics.examination import Finding
from plnerf_jax.diagnostics.trial.jobs import Job
from plnerf_jax.fields.base import Params
from plnerf_jax.rendering.model import Model
from plnerf_jax.runs import sizing
from plnerf_jax.runs.photos import training_pixels
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.system import devices
from plnerf_jax.system.errors import require
from plnerf_jax.system.tuning import platform
from plnerf_jax.training import Pixels, RayBatch, fitting, loss_fn, objective, ray_batch, timing
from plnerf_jax.training.fast.blocks import block_by_block
from plnerf_jax.training.fast.sparse_tables import SparseTables
from plnerf_jax.training.trainer import Snapshot, Trainer

_FLOAT32 = "Model.mixed_precision = False", "Model.dtype = 'float32'", "Model.precision = 'highest'"
# The relative errors that are allowed in the loss and in the gradient: in float32, and where products are rounded.
_EXACT, _ROUNDED = (1e-4, 1e-2), (2e-2, 0.25)
_LEAST_DOWNHILL = 0.65  # A wrong gradient gives a half. A right one gives about 0.8, since only some samples carry it.
_BLOCK = 32
# It is long enough to stay in its first stage. Its steps differ from the timed ones only in what is not compiled.
_RUN = "Training.steps = 100000", "Training.constant_steps = 0", "Data.check_cameras = False"
_SAVED, _KILLED = 10, 15
_ASTRAY = 0.1  # How far a GPU's resumed run may be from the killed one, as a share of the way since the checkpoint.
_SECONDS, _BETWEEN_SAMPLES = 2.0, 0.2


class _Enough(Exception):
    pass


def first_steps(job: Job) -> Iterator[Finding]:
    """Compiles the step and compares it with a reference. Then it starts a run, and kills its own process."""
    trainer, pixels = _at_last_stage(job)
    before, started = trainer.snapshot(), time.perf_counter()
    loss = float(trainer.advance(trainer.step + 1).loss[0])
    seconds = time.perf_counter() - started
    yield Finding(job.name, True, f"the first step, with compiling, takes {seconds:.1f} s", {"compiling": seconds})
    yield _against_reference(job, trainer, pixels, before, loss)
    del trainer, pixels, before

    def kill(progress: runs.Progress) -> None:
        np.save(Path(job.folder, f"{progress.step}.npy"), _flat(progress.run().params))
        if progress.step == _KILLED:
            Path(job.folder, "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)

    _train(job, kill)


def speed_and_resume(job: Job) -> Iterator[Finding]:
    """Times the step, and resumes the run that was killed."""
    trainer, pixels = _at_last_stage(job)
    timing.timed_steps(trainer, _SECONDS / 2)  # So that any capacity has been cut.
    with _busy_share() as busy:
        seconds, steps = timing.timed_steps(trainer, _SECONDS)
    step, rate = seconds / steps, trainer.training.batch_size * steps / seconds
    said = speed.beside_estimate(step, trainer) or f"A step takes {1e3 * step:.3g} ms."
    what = "card is" if platform().has_accelerator else "cores are"
    said += f" The {what} busy {busy[0]:.0%} of the time." if busy else " Without nvidia-smi, its busy time is unknown."
    figures = {"step": step, "rays_per_second": rate, "busy": busy[0] if busy else None}
    yield Finding(job.name, True, f"{rate:,.0f} rays/s with new parameters\n{said}", figures)
    yield _memory(job, trainer, pixels)
    del trainer, pixels
    yield _resumed(job)


def _at_last_stage(job: Job) -> tuple[Trainer, Pixels]:
    settings = job.config(*_RUN)
    scene = load_scene(settings.data)
    pixels = training_pixels(settings, scene.views("train"))
    settings = sizing.for_steps(settings, scene.space, pixels.views)
    model = Model(settings.field, settings.renderer, scene.space)
    fitting.check_fits(model, settings.training, pixels)
    return timing.untrained(model, settings.training, pixels, len(model.field.stage_starts())), pixels


def _against_reference(job: Job, trainer: Trainer, pixels: Pixels, before: Snapshot, loss: float) -> Finding:
    """The trainer has taken one step since `before`, so Adam's first moment is a tenth of its gradient."""
    after, tables = trainer.snapshot().state, SparseTables.of(trainer.model, trainer.training)
    true_loss, true = _reference(job, trainer, pixels, before, tables)
    found = 10 * _flat((after.optimiser["others"] if tables else after.optimiser)[1].mu)
    dense = _flat(tables.others(true) if tables else true)
    gaps = abs(loss / true_loss - 1), float(np.linalg.norm(found - dense) / np.linalg.norm(dense))
    rounded = platform().has_accelerator or job.config().field != job.config(*_FLOAT32[:2]).field
    limits = _ROUNDED if rounded else _EXACT
    sound = all(gap <= limit for gap, limit in zip(gaps, limits, strict=True))
    said = "against jax.grad in float32 on the CPU, the loss is off by {:.0e} and the gradient by {:.0e}".format(*gaps)
    said += " (the limits are {:g} and {:g})".format(*limits)
    if tables:  # They have no gradient to compare, but each entry should move against the true one.
        names = [(owner, trainer.model.modules[owner].table_name) for owner in tables.levels]
        old, new, slope = (
            _flat([x[owner][name] for owner, name in names]) for x in (before.state.params, after.params, true)
        )
        downhill = np.average((new - old) * slope < 0, weights=np.abs(slope) * (new != old))
        said = f"{said}, and {downhill:.0%} of the tables' update goes downhill"
        sound = sound and downhill > _LEAST_DOWNHILL
    advice = "" if sound else ". Try Model.precision = 'highest' and another version of JAX, and send this report."
    return Finding(job.name, bool(sound), said + advice, {"loss_error": gaps[0], "gradient_error": gaps[1]})


def _reference(
    job: Job, trainer: Trainer, pixels: Pixels, start: Snapshot, tables: SparseTables | None
) -> tuple[float, Params]:
    """The loss and the gradient of the step after `start`, by the plain `loss_fn` on one of the CPU's devices."""
    space, training = trainer.model.space, trainer.training
    plain = sizing.for_steps(job.config(*_RUN, *_FLOAT32), space, pixels.views)
    model = Model(plain.field, plain.renderer, space).at_stage(start.stage)
    pixels.pools = fitting.pools_for(trainer.model, training, pixels, jax.device_put)
    drawn = pixels.draw(
        start.step, training, errors=None if start.errors is None else SimpleNamespace(arrays=start.errors)
    )

    def reference(params: Params, occupancy: Any, drawn: Any, overview: Any) -> tuple[Any, Params]:
        def loss(params: Params, block: RayBatch) -> Any:
            return loss_fn(params, block, model, training, occupancy, regularise=False)[0]

        batch = ray_batch(drawn, start.step, overview, model, training)
        value, grads = block_by_block(jax.value_and_grad(loss), params, batch, _BLOCK)
        dense = tables.with_dense_regularisers() if tables else training
        inputs = objective.Inputs.without_rays(params, batch.shared, model, dense, occupancy)
        return value, objective.add_regularisers(grads, inputs)

    arguments = start.state.params, start.state.occupancy, drawn, pixels.overview(model.space, training.seed)
    loss, grads = jax.jit(reference)(*jax.device_put(arguments, jax.devices("cpu")[0]))
    return float(loss), jax.device_get(grads)


@contextlib.contextmanager
def _busy_share() -> Iterator[list[float]]:
    """Afterwards the list holds the share of the time in which the first GPU ran a kernel, or the cores worked."""
    share: list[float] = []
    if not platform().has_accelerator:
        wall, worked = time.perf_counter(), time.process_time()
        yield share
        share.append((time.process_time() - worked) / (time.perf_counter() - wall) / len(devices.usable_cores()))
    elif shutil.which("nvidia-smi"):
        first = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
        line = ["nvidia-smi", f"--id={first}", "--query-gpu=utilization.gpu", "--format=csv,noheader,nounits"]
        samples: list[float] = []
        done = threading.Event()

        def sample() -> None:
            while not done.wait(_BETWEEN_SAMPLES):
                answer = subprocess.run(line, capture_output=True, text=True).stdout.strip()
                samples.extend([int(answer) / 100] if answer.isdecimal() and not done.is_set() else [])

        threading.Thread(target=sample, daemon=True).start()
        try:
            yield share
        finally:
            done.set()
        share += [float(np.mean(samples))] if samples else []
    else:
        yield share


def _memory(job: Job, trainer: Trainer, pixels: Pixels) -> Finding:
    model, training = trainer.model, trainer.training
    estimate = fitting.estimated_bytes(model, training) + fitting.pools_for(model, training, pixels).bytes
    peak, whose = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use"), "the card's"
    if peak is None:
        peak, whose = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, "the whole process's"
    said = f"{whose} peak memory is {peak / 1e9:.2f} GB, and our estimate for a device is {estimate / 1e9:.2f} GB"
    return Finding(job.name, True, said, {"peak_memory": peak, "estimated_memory": estimate})


def _resumed(job: Job) -> Finding:
    paths, found = [Path(job.folder, f"{step}.npy") for step in (_SAVED, _KILLED)], {}
    require(paths[1].exists(), "There is no killed run to resume, because of the fault above.")

    def stop(progress: runs.Progress) -> None:
        found[progress.step] = _flat(progress.run().params)
        raise _Enough

    with contextlib.suppress(_Enough):
        _train(job, stop)
    require(_KILLED in found, f"The killed run did not resume from its checkpoint of step {_SAVED}. Send this report.")
    saved, killed = map(np.load, paths)
    gap = float(np.linalg.norm(found[_KILLED] - killed) / np.linalg.norm(killed - saved))
    said = f"killed at step {_KILLED} and resumed from step {_SAVED}, a run repeats those steps "
    said += f"to within {gap:.0e} of their length" if gap else "bit for bit"
    return Finding(job.name, gap <= _ASTRAY * platform().has_accelerator, said, {"resume_error": gap})


def _train(job: Job, on_progress: Callable[[runs.Progress], None]) -> None:
    intervals = f"Training.checkpoint_every = {_SAVED}", f"Training.log_every = {_KILLED - _SAVED}"
    runs.train(job.config(*_RUN, *intervals), Path(job.folder, "run"), on_progress)


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
