import json
import os
import shutil
import signal
import time

import jax
import numpy as np
import pytest

from plnerf_jax import runs
from plnerf_jax.runs.folder import Record
from plnerf_jax.runs.logs import read_metrics
from plnerf_jax.runs.run import restore
from plnerf_jax.training.checkpoints import saved_steps
from tests.helpers import command, start, tiny_config, train_flags
from tests.shared_runs import RECIPES


class Pause(Exception):
    pass


def train_until(settings, folder, step):
    def pause(progress):
        if progress.step == step:
            raise Pause

    with pytest.raises(Pause):
        runs.train(settings, folder, pause)


def assert_identical(a, b):
    """Parameters, optimiser, occupancy and the log, bit for bit."""
    states = [restore(folder, runs.Run.open(folder).config, Record.read(folder)).state for folder in (a, b)]
    jax.tree.map(np.testing.assert_array_equal, *states)
    assert not any(np.isnan(x).any() for x in jax.tree.leaves(states))
    logs = [
        [json.loads(line) | {"seconds": 0} for line in (f / "metrics.jsonl").read_text().splitlines()] for f in (a, b)
    ]
    assert logs[0] == logs[1] != []


@pytest.mark.slow
@pytest.mark.parametrize("field", ["DIVeR", "Grid"])
def test_resuming_in_any_stage_and_from_another_place_is_exact(field, scene_dir, tmp_path):
    preset, _, shared, _ = RECIPES[field]  # With those bindings, it has the shared run's programs.
    settings = tiny_config(scene_dir, *shared, "Training.checkpoint_every = 2", "Training.log_every = 1", preset=preset)
    runs.train(settings, tmp_path / "whole")
    for step in (3, 6, 9, 14, 17):
        train_until(settings, tmp_path / "pieces", step)
    runs.train(settings, (tmp_path / "pieces").rename(tmp_path / "moved"))
    assert_identical(tmp_path / "whole", tmp_path / "moved")


@pytest.mark.slow
@pytest.mark.usefixtures("no_training")
def test_being_killed_while_saving_loses_nothing(scene_dir, tmp_path, untrained):
    folder = tmp_path / "killed"
    for _ in range(2):
        before = saved_steps(folder / "checkpoints")[:1]
        process = start("tests.stand_in", *train_flags(scene_dir, folder, "--gin_bindings=Training.checkpoint_every=1"))
        while process.poll() is None:
            if saved_steps(folder / "checkpoints")[:1] != before and list(folder.glob("checkpoints/*checkpoint-tmp*")):
                process.kill()
            time.sleep(0.002)
        assert process.returncode == -signal.SIGKILL, process.stdout.read()
        process.stdout.close()
    with (folder / "metrics.jsonl").open("a") as log:
        log.write('{"step": 15, "lo')
    runs.train(tiny_config(scene_dir), folder)
    assert_identical(untrained, folder)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_and_stops(number, scene_dir, tmp_path, finished):
    settings, before = (
        tiny_config(scene_dir, "Training.log_every = 5", "Training.checkpoint_every = 99"),
        signal.getsignal(number),
    )
    with pytest.raises(KeyboardInterrupt, match="Stopped and saved"):
        runs.train(settings, tmp_path, lambda progress: os.kill(os.getpid(), number))
    assert 5 < runs.Run.open(tmp_path).step <= 10 and signal.getsignal(number) is before
    runs.train(settings, tmp_path)
    assert_identical(finished, tmp_path)


@pytest.mark.usefixtures("no_training")
@pytest.mark.parametrize("damage", ["truncate", "flip", "empty"])
def test_a_damaged_checkpoint_falls_back_on_the_one_before(damage, scene_dir, tmp_path, untrained, caplog):
    folder = shutil.copytree(untrained, tmp_path / "run")
    files = [path for path in (folder / "checkpoints" / "20").rglob("*") if path.is_file()]
    largest = max((path for path in files if path.parent.name == "d"), key=lambda path: path.stat().st_size)
    data = bytearray(largest.read_bytes())
    data[len(data) // 2] ^= 16
    largest.write_bytes(data[: len(data) // 2] if damage == "truncate" else data)
    for path in files if damage == "empty" else ():
        path.unlink()
    assert runs.Run.open(folder).step == 10 and "is damaged" in caplog.text
    runs.train(tiny_config(scene_dir), folder)
    assert_identical(untrained, folder)


@pytest.mark.slow
def test_a_run_resumes_longer_on_another_number_of_devices_from_its_own_config(finished, tmp_path):
    for count in ("one", "two"):
        shutil.copytree(finished, tmp_path / count)
    command("plnerf_jax.train", "--gin_configs=one/config.gin", "--steps=25", devices=1, cwd=tmp_path)
    runs.train(runs.Run.open(tmp_path / "one").config, tmp_path / "two")
    one, two = (read_metrics(tmp_path / count) for count in ("one", "two"))
    assert [row["step"] for row in one] == [5, 10, 15, 20, 25] and one[-1]["seconds"] > one[-2]["seconds"]
    assert one[-1]["loss"] == pytest.approx(two[-1]["loss"], rel=1e-4)


@pytest.mark.usefixtures("no_training")
def test_under_submitit_a_signal_saves_and_its_handler_decides(scene_dir, tmp_path):
    answered = []

    def handler(number, _):
        answered.append((number, saved_steps(tmp_path / "checkpoints")[0]))
        if number == signal.SIGUSR2:
            raise SystemExit

    handler.__module__ = "submitit.core.job_environment"
    sent = {5: signal.SIGTERM, 15: signal.SIGUSR2}
    before = {number: signal.signal(number, handler) for number in sent.values()}
    try:
        with pytest.raises(SystemExit):
            settings = tiny_config(scene_dir, "Training.checkpoint_every = 100")
            runs.train(settings, tmp_path, lambda at: at.step in sent and signal.raise_signal(sent[at.step]))
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)
    (first, saved_first), (second, saved_second) = answered
    assert (first, second) == tuple(sent.values()) and 5 < saved_first <= 10 and saved_second > 15
