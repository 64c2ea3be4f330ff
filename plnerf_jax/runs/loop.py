"""Training into a run's folder, or resuming what is there."""

import contextlib
import dataclasses
import functools
import logging
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax

from plnerf_jax.checks.checking import checked_scene
from plnerf_jax.config import Config
from plnerf_jax.rendering.model import Model
from plnerf_jax.runs import budget, code, duration, finished, sizing, unposed, validation, warm_start
from plnerf_jax.runs import folder as run_folder
from plnerf_jax.runs.baking import storing
from plnerf_jax.runs.baking.finishing import FinishingTrainer
from plnerf_jax.runs.corrections import Deadline
from plnerf_jax.runs.folder import Record
from plnerf_jax.runs.interrupts import noting_signals
from plnerf_jax.runs.memory import explaining_memory
from plnerf_jax.runs.photos import training_pixels
from plnerf_jax.runs.poses import write_poses
from plnerf_jax.runs.reporter import Logged, Progress, Reporter
from plnerf_jax.runs.run import Run, restore
from plnerf_jax.runs.scoring.pixels import held_out
from plnerf_jax.scenes import bounds, loading
from plnerf_jax.scenes.scene import Scene
from plnerf_jax.system import devices, plugins
from plnerf_jax.system.errors import listing, require
from plnerf_jax.system.files import local_path
from plnerf_jax.system.tuning import platform
from plnerf_jax.training import Training, checking, checkpoints, optimisers
from plnerf_jax.training.batches import Pixels
from plnerf_jax.training.capture import robust
from plnerf_jax.training.fast.sparse_tables import SparseTables
from plnerf_jax.training.fitting import check_fits
from plnerf_jax.training.trainer import Trainer
from plnerf_jax.training.watchdog import Watchdog

# A callback. It takes the progress and a function that says whether a signal is pending. It returns how many seconds
# to train before it is called again, or None for the default.
BetweenSteps = Callable[[Progress, Callable[[], bool]], float | None]

_log = logging.getLogger(__name__)


class _Opened(NamedTuple):
    trainer: Trainer  # At the newest checkpoint.
    reporter: Reporter | None  # None if the run is finished.
    deadline: Deadline | None  # For a run that has just been fitted to `Training.minutes`.
    current: Callable[[], Run]  # Gives the run so far.
    names: list[str]  # Of the training photos.
    curve: validation.Validation | None  # What gives `val_psnr`, if the run has one.


def train(
    config: Config,
    out_dir: str | Path,
    on_progress: Callable[[Progress], None] | None = None,
    between_steps: BetweenSteps | None = None,
    on_log: Callable[[Logged], None] | None = None,
) -> Run:
    """Trains to `Training.steps`, from the folder's newest checkpoint if it has one.

    With `Training.minutes` or `Training.size_from_photos`, the run's `config` has what was chosen in their place.
    Photos or a video with no poses are first posed into the folder's `scene`, which those minutes do not cover.

    `on_log` gets each line of `metrics.jsonl`, on the first host. If it fails, training goes on.
    `on_progress` is called at each logged or previewed step. SIGTERM and Ctrl-C save, then raise
    `KeyboardInterrupt`; under submitit a signal saves, and then its handler decides.
    With many hosts, all call this with the same arguments.
    """
    with _opened(config, local_path(out_dir, "--out_dir")) as (trainer, reporter, deadline, current, names, curve):
        training, watchdog = trainer.training, Watchdog(trainer.model, trainer.training)
        validate_every = training.validate_every if curve else 0
        periods = [
            *filter(None, (training.log_every, training.checkpoint_every, training.preview_every, validate_every))
        ]

        def due(every: int) -> bool:
            return every > 0 and (trainer.step % every == 0 or trainer.step == training.steps)

        with noting_signals() as signals:
            while reporter and trainer.step < training.steps:
                before = trainer.step
                stats = trainer.advance(min(training.steps, *((before // every + 1) * every for every in periods)))
                if deadline and (training := deadline.corrected(trainer)) is not trainer.training:
                    trainer.training = training
                    reporter.replanned(training)
                progress = reporter.advanced(trainer.step, trainer.seconds, stats, current)
                watchdog.observe(before + 1, stats)
                if due(training.log_every) or due(validate_every):
                    more = {f"loss/{name}": value for name, value in trainer.regularisers().items()}
                    if curve and due(validate_every):
                        more["val_psnr"] = curve.psnr(trainer, current)
                    reporter.log(progress, more, trainer.compile_seconds, on_log)
                if between_steps:
                    trainer.most_seconds = between_steps(progress, lambda: bool(signals))
                received = signals.agreed()
                if received or due(training.checkpoint_every):
                    checkpoints.save(reporter.folder / "checkpoints", trainer.snapshot())
                signals.answer(received, trainer.step)
                if due(training.preview_every):
                    progress = progress._replace(preview=reporter.preview(current()))
                if on_progress and any(map(due, (training.log_every, training.preview_every, validate_every))):
                    try:
                        on_progress(progress)
                    except SystemExit:
                        if not (received or due(training.checkpoint_every)):
                            checkpoints.save(reporter.folder / "checkpoints", trainer.snapshot())
                        raise
        run = current()
        storing.remove_of_training(run.folder)
        if training.robust_threshold:
            _note_outliers(run, training.robust_threshold, names)
        if training.refine_poses and devices.is_leader():
            _log.info("Wrote the refined poses to %s", write_poses(run))
        return run


@contextlib.contextmanager
def _opened(config: Config, folder: Path) -> Iterator[_Opened]:
    """Checks everything, loads the scene and locks the folder."""
    config = run_folder.with_absolute_paths(config)
    run_folder.check_usable(folder)
    run_folder.check_storable(config)
    config = run_folder.with_own_scene(folder, run_folder.as_it_began(folder, config))
    devices.prepare(config.training.batch_size)
    plugins.warn()
    config = run_folder.as_fitted(folder, config)
    run_folder.check_same_settings(folder, config)
    duration.warn_beforehand(config, max(checkpoints.saved_steps(folder / "checkpoints"), default=0))
    source = warm_start.source_for(config, folder)
    config = unposed.with_poses(config, folder)
    started = time.perf_counter()

    with explaining_memory(config, training=True), contextlib.ExitStack() as stack:
        scene = _load(config, Record.read(folder) if (folder / "config.gin").exists() else None)
        config, scene = _without_misposed(config, scene)
        scene = warm_start.in_frame(scene, config, source) if source else scene
        config = config.warned(scene)
        minutes = config.training.minutes  # Read now, since `_prepared` replaces it with a number of steps.
        config, pixels, record = _prepared(config, scene, started, source)
        warm = warm_start.first_snapshot(config, scene, source) if source else None
        training, views = config.training, scene.views("train")
        if devices.is_leader():
            stack.enter_context(run_folder.locked(folder))
        run_folder.check_same_settings(folder, config)  # Another trainer may have come and gone meanwhile.
        record = run_folder.adopt(folder, config, record)
        start = restore(folder, config, record)
        step = start.step if start else 0
        require(step <= training.steps, f"{folder} is already at step {step}. Give --steps={step} or more.")
        require(
            (devices.from_all_hosts(step) == step).all(),
            f"The hosts see different checkpoints in {folder}. Put --out_dir on a disk that they all share.",
        )
        if start:
            _note_new_length(training, run_folder.stored_config(folder).training.steps)
        if devices.is_leader():
            finished.keep(folder, step, training.steps)
            run_folder.write(folder, config, record)
            code.keep(folder, config, step)
            checkpoints.set_aside_after(folder / "checkpoints", step)

        begun = Model(config.field, config.renderer, record.space), training, pixels, start or warm
        as_run = functools.partial(Run.of, folder, config, record)
        trainer = FinishingTrainer(*begun, folder, as_run) if training.baked_share else Trainer(*begun)
        if warm and not start:  # From here on, the run does not need the other.
            checkpoints.save(folder / "checkpoints", trainer.snapshot())
        del source, warm, start, begun
        reporter, curve = None, None
        if step == training.steps:
            _log.info("%s has already taken its %d steps. Raise --steps to train on.", folder, step)
        else:
            verb = f"Resuming {folder} at step {step}" if step else f"Training into {folder}"
            _log.info("%s on %d %s device(s).", verb, jax.device_count(), platform().backend.upper())
            curve = validation.Validation.of(scene, config)
            # Never a test view, so that watching a run cannot tune it to them.
            reporter = Reporter(folder, training, step, held_out(scene) or views[:1], config.settings())
            stack.callback(reporter.close)
            trainer.on_compiling = reporter.compiling
        deadline = Deadline(started, minutes, folder, config) if minutes else None

        def current() -> Run:
            now = dataclasses.replace(config, training=trainer.training)
            return Run.of(folder, now, record, trainer.snapshot(with_optimiser=False))

        yield _Opened(trainer, reporter, deadline, current, [view.name for view in views], curve)


def _without_misposed(config: Config, scene: Scene) -> tuple[Config, Scene]:
    """Their names go into `config.gin`, so that the run resumes and repeats without them."""
    views = scene.views("train")
    names = tuple(view.name for view in views if view.name in scene.misposed)
    if not config.data.leave_out_misposed or not names or len(names) > len(views) / 3:
        return config, scene
    _log.warning("These photos are left out of training, since their poses are wrong: %s.", listing(names))
    config = run_folder.leaving_out(config, names)
    if config.data.train_views:  # Their neighbours may stand in, and be wrong too.
        return _without_misposed(config, dataclasses.replace(scene, splits=loading.load_scene(config.data).splits))
    splits = scene.splits | {"train": [view for view in views if view.name not in names]}
    return config, dataclasses.replace(scene, splits=splits)


def _prepared(config: Config, scene: Scene, started: float, source: Run | None = None) -> tuple[Config, Pixels, Record]:
    """Loads the photos, checks that the configuration can train on them, and chooses whatever sizes it leaves open."""
    views, minutes, asked = scene.views("train"), config.training.minutes, config
    config = warm_start.with_sizes(config, source) if source else config
    if minutes:
        config = budget.with_reduction(config, views)
    elif config.training.size_from_photos:
        config = sizing.with_reduction(config, views)
    pixels = training_pixels(config, views)
    config = config if minutes else sizing.for_steps(config, scene.space, pixels.views)
    model = Model(config.field, config.renderer, scene.space)
    checking.check(model, config.training, pixels)
    config = _with_usable_tables(config, model, pixels)
    if not minutes:  # A budget checks each size that it tries.
        check_fits(model, config.training, pixels)
    record = Record.of(scene, pixels.fingerprint())
    if source:
        record = dataclasses.replace(record, init_from=warm_start.provenance(source))
    if minutes:
        config = budget.fitted(config, scene, pixels, started)
    if minutes or asked.training.size_from_photos:
        record = dataclasses.replace(record, minutes=minutes, fitted=budget.chosen_names(asked, config))
    return config, pixels, record


def _with_usable_tables(config: Config, model: Model, pixels: Pixels) -> Config:
    """Turns off a preset's sparse hash-table updates if the user's loss or field reads the table directly."""
    if not (tables := SparseTables.of(model, config.training)):
        return config
    if tables.read_directly():
        said = f"{type(model.field).__name__} reads its table otherwise than by one call of read_table"
    elif tables.read_by_a_loss(pixels):
        said = "A loss of yours reads a table through inputs.params"
    else:
        return config
    said += ", which needs Training.gradient_samples = 0"
    require(config.is_open("Training.gradient_samples"), f"{said}. Set that.")
    _log.warning("%s, so this run takes that.", said)
    return config.with_values({"Training.gradient_samples": 0})


def _note_outliers(run: Run, threshold: float, names: list[str]) -> None:
    shares = robust.discounted(robust.maps_of(run.params), threshold).mean(axis=(1, 2))
    if found := [f"{name} ({share:.0%})" for name, share in zip(names, shares.tolist(), strict=True) if share >= 0.02]:
        _log.info("Parts of these photos disagree with the others, and were discounted: %s.", listing(found))


def _note_new_length(training: Training, before: int) -> None:
    if training.steps == before:
        return
    if optimisers.has_own_rate(training) and not optimisers.takes(training, "steps"):
        _log.warning(
            "The run was %d steps long and is now %d, but Training.optimiser's own learning rate is not told. If it "
            "decays to zero, the further steps train nothing. To follow the run, give its function an argument steps.",
            *(before, training.steps),
        )
    else:
        _log.info("The run was %d steps long and is now %d. Its schedules stretch to that.", before, training.steps)


def _load(config: Config, record: Record | None) -> Scene:
    """`record` is that of a run that is resumed, whose bounds stay as they were found."""
    if config.data.dir is None:
        _log.info("No --data_dir was given, so this is the built-in scene. For a real one, add --data_dir=FOLDER.")
    scene = (
        dataclasses.replace(loading.load_scene(config.data), space=record.space)
        if record
        else checked_scene(config.data)
    )
    if config.strategy.straight_rays and scene.space.kind == "unbounded":
        note = f"@{config.strategy.name} needs straight rays, so space is not contracted, and only the box is modelled."
        space = bounds.uncontracted(scene.space, config.data)
        scene = dataclasses.replace(scene, space=space, notes=[*scene.notes, note])
    require(not scene.camera_fault, f"{scene.camera_fault} To train on it as it is, set Data.check_cameras = False.")
    require(
        not (config.training.depth_weight and scene.depth_fault),
        f"Training.depth_weight is above 0. {scene.depth_fault}",
    )
    _log.info(scene.describe())
    for note in scene.notes:
        _log.warning(note)
    return scene
