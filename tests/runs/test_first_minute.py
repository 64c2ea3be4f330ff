"""What `train` says before its first step."""

import logging

import jax
import pytest

from plnerf_jax import config, runs
from plnerf_jax.runs import loop
from plnerf_jax.scenes import builtin
from plnerf_jax.system import devices
from plnerf_jax.system.errors import UserError
from tests.helpers import tiny_config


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
