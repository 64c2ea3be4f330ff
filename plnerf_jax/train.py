"""Trains a model, or resumes the run in --out_dir. Camera poses are estimated first if the input has none."""

import contextlib
import logging
import shlex
from collections.abc import Sequence
from pathlib import Path

from plnerf_jax import config, runs
from plnerf_jax.runs.folder import Record
from plnerf_jax.runs.reporter import logging_callback
from plnerf_jax.system import cli, devices
from plnerf_jax.system.errors import require


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("plnerf_jax.train", __doc__)
    parser.add_gin_flags()
    parser.add_argument("--out_dir", metavar="RUN", help="the run's folder; by default runs/SCENE-CONFIGS")
    parser.add_argument("--steps", type=int, help="the run's length; schedules stretch to it")
    parser.add_argument("--minutes", type=float, help="choose the run's length, and a grid's size, to take this long")
    parser.add_argument("--view", action="store_true", help="show the run in the browser while it trains")
    parser.add_logging_flag()
    parser.add_viewer_flags()
    parser.add_host_flags()
    flags = parser.parse(argv)
    if not flags.view:
        parser.warn_of(flags, "without --view", "port", "host")
    require(
        flags.gin_configs,
        "Name a config, such as --gin_configs=instant.gin or --gin_configs=blender_linear.gin.",
    )
    settings = config.load(flags.gin_configs, cli.bindings(flags))
    on_log = logging_callback(flags.on_log)
    devices.join_hosts(flags.coordinator, flags.num_processes, flags.process_id)
    folder = flags.out_dir or _default_folder(flags.gin_configs, settings.data.dir)
    if not settings.training.init_from:
        _warn_if_without_weights(flags.gin_configs, Path(folder))
    if flags.view:
        from plnerf_jax.viewer import Viewer, Watcher  # Only here, since viser takes a second to import.

        devices.prepare(settings.training.batch_size)
        with contextlib.closing(Viewer(flags.host, flags.port)) as viewer:
            run = runs.train(settings, folder, between_steps=Watcher(viewer), on_log=on_log)
    else:
        run = runs.train(settings, folder, on_log=on_log)
    if devices.is_leader():
        command = f"python -m plnerf_jax.{'view' if flags.view else 'eval'} --run={shlex.quote(str(run.folder))}"
        print(f"Trained {run.step} steps in {run.seconds:.0f} s in all. Next: {command}")


def _warn_if_without_weights(files: Sequence[str], folder: Path) -> None:
    """A converted run's config.gin is given to fine-tune it, and only its own folder has the weights."""
    for run in (Path(file).parent for file in files if Path(file).name == "config.gin"):
        if (run / "run.json").exists() and Record.read(run).converted_from and not (folder / "config.gin").exists():
            logging.getLogger("plnerf_jax").warning(
                "%s starts from nothing, without the weights that were converted into %s. To fine-tune those, set "
                "Training.init_from to that folder.",
                *(folder, run),
            )


def _default_folder(files: Sequence[str], data_dir: str | None) -> Path:
    if (Path(files[0]).parent / "run.json").exists():  # A run's own config.gin resumes that run.
        return Path(files[0]).parent
    return cli.default_folder("runs", files, data_dir or "builtin")


if __name__ == "__main__":
    cli.run(main, prints_a_log=True)
