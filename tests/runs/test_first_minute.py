"""What `train` says before its first step and as it goes."""

import logging
import shutil
import signal
import sys
import threading
import time
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from PIL import Image

from plnerf_jax import config, runs
from plnerf_jax.runs import loop, reporter
from plnerf_jax.runs.logs import read_metrics
from plnerf_jax.scenes import builtin
from plnerf_jax.system import devices
from plnerf_jax.system.errors import UserError
from plnerf_jax.training import Stats, Training
from tests.helpers import start, tiny_config
from tests.scenes import captures


class Loading(Exception):
    pass


def stop(*_, **__):
    raise Loading


@pytest.mark.parametrize(("files", "warns"), [([], True), (["small.gin"], False)])
def test_a_run_of_weeks_is_said_before_the_scene_is_loaded(files, warns, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(devices, "usable_cores", lambda: [0, 1])
    monkeypatch.setattr(loop, "_load", stop)
    with pytest.raises(Loading):
        runs.train(config.load(["blender_linear.gin", *files]), tmp_path)
    # 500,000 steps of 1.17 TFLOP, at 150 GFLOP/s.
    assert ("roughly 6.4 weeks. Add --gin_configs=small.gin" in caplog.text) == warns == ("no GPU" in caplog.text)


def test_compiling_is_announced_before_the_first_step(scene_dir, tmp_path, caplog):
    caplog.set_level(logging.INFO, "plnerf_jax")
    with pytest.raises(Loading):
        runs.train(tiny_config(scene_dir), tmp_path, stop)
    assert caplog.text.count("Compiling the training step.") == 1


def test_the_built_in_scene_is_announced_or_its_cache_is_blamed(tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "plnerf_jax")
    monkeypatch.setenv("PLNERF_CACHE", str(tmp_path))
    monkeypatch.setattr(builtin, "write_scene", stop)
    with pytest.raises(Loading):
        builtin.folder()
    assert "Ray-tracing the built-in scene" in caplog.text
    (tmp_path / "file").touch()
    monkeypatch.setenv("PLNERF_CACHE", str(tmp_path / "file"))
    with pytest.raises(UserError, match="Set PLNERF_CACHE"):
        builtin.folder()


@pytest.mark.parametrize("blocked", ["compiled", "compiled/xla_gpu_per_fusion_autotune_cache_dir"])
@pytest.mark.parametrize("ours", [True, False])
def test_a_cache_that_cannot_be_written_is_not_handed_to_xla(blocked, ours, tmp_path, monkeypatch, caplog, request):
    from jax._src import compiler

    def autotune_folder():
        options = compiler.get_compile_options(1, 1)  # Its parts are freed with it.
        return options.executable_build_options.debug_options.xla_gpu_per_fusion_autotune_cache_dir

    usual = jax.config.values["jax_compilation_cache_dir"]
    request.addfinalizer(lambda: jax.config.update("jax_compilation_cache_dir", usual))
    (tmp_path / blocked).parent.mkdir(exist_ok=True)
    (tmp_path / blocked).touch()
    monkeypatch.setenv("PLNERF_CACHE", str(tmp_path if ours else tmp_path / "elsewhere"))
    jax.config.update("jax_compilation_cache_dir", None if ours else str(tmp_path / "compiled"))
    assert ours or autotune_folder().startswith(str(tmp_path))
    devices.prepare()
    assert f"Set {'PLNERF_CACHE' if ours else 'JAX_COMPILATION_CACHE_DIR'} to" in caplog.text and not autotune_folder()


def test_the_time_left_leaves_out_compiling(scene_dir, tmp_path, monkeypatch, capsys, caplog):
    caplog.set_level(logging.INFO, "plnerf_jax")
    clock = iter([0.0, 600.0, 602.0, 604.0])
    monkeypatch.setattr(reporter, "time", SimpleNamespace(perf_counter=clock.__next__))
    shown = reporter.Reporter(tmp_path, Training(steps=3603), 0, captures.load(scene_dir).views("train"))
    shown.compiling()
    said = []
    for step in (1, 2, 3):
        shown.advanced(step, 0.0, Stats(*np.ones((2, 1)), *np.ones((2, 1, 1))), None)
        said.append(str(shown._bar))
    shown.close()
    assert "left" not in said[0] and "rays/s" not in said[0] and "512 rays/s, 2.0 hours left" in said[2]


BUSY = """
import hashlib
from plnerf_jax.system import cli
def main():
    print("Busy", flush=True)
    hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)  # Like a compilation, it runs no Python for minutes.
cli.run(main)
"""


@pytest.mark.slow
def test_ctrl_c_is_acknowledged_while_python_cannot_answer_and_a_second_one_quits(tmp_path):
    (tmp_path / "busy.py").write_text(BUSY)
    with start("busy", cwd=tmp_path) as process:
        (timer := threading.Timer(120, process.kill)).start()
        assert process.stdout.readline() == "Busy\n"
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        assert "Ctrl-C again" in process.stdout.readline() + process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
        timer.cancel()


@pytest.mark.usefixtures("no_training")
def test_sys_exit_in_a_callback_loses_no_training(scene_dir, tmp_path, caplog):
    assert runs.train(tiny_config(scene_dir), tmp_path / "a", on_log=lambda _: sys.exit()).step == 20
    assert "on_log failed at step 5, and training goes on: SystemExit" in caplog.text
    with pytest.raises(SystemExit):
        runs.train(tiny_config(scene_dir), tmp_path / "b", on_progress=lambda _: sys.exit())
    assert runs.Run.open(tmp_path / "b").step == 5


def test_a_module_that_exits_as_it_is_imported_is_a_mistake(tmp_path, monkeypatch):
    (tmp_path / "exits.py").write_text("raise SystemExit")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(UserError, match="ends the program as it is imported"):
        reporter.logging_callback("exits.log")
    with pytest.raises(UserError, match="ends the program as it is imported"):
        config.load([], "import exits")


def test_a_batch_that_masks_hide_logs_no_psnr_and_is_no_collapse(scene_dir, tmp_path, caplog):
    scene = shutil.copytree(scene_dir, tmp_path / "scene")
    for name, kept in (("none.png", 0), ("one.png", 1)):
        Image.fromarray(np.uint8(255 * kept * (np.arange(576) == 300)).reshape(24, 24)).save(scene / name)
    captures.edit_json(
        scene / "transforms_train.json",
        lambda stored: [f.update(mask_path="none.png" if i else "one.png") for i, f in enumerate(stored["frames"])],
    )
    bindings = "Training.log_every = 1", "Training.collapse_patience = 3"
    scores = [row["psnr"] for row in read_metrics(runs.train(tiny_config(scene, *bindings), tmp_path / "run").folder)]
    assert None in scores and max(filter(None, scores), default=0) < 60
    assert caplog.text.count("The masks hide every pixel that was drawn") == 1
