import importlib.metadata
import types

import jax
import pytest

from plnerf_jax import runs
from plnerf_jax.diagnostics import machine
from plnerf_jax.system import plugins
from plnerf_jax.system.errors import UserError
from tests.helpers import tiny_config

JAXLIB = importlib.metadata.version("jaxlib")
H100, V100 = ("NVIDIA H100", "580.65.06", "9.0"), ("Tesla V100", "580.65.06", "7.0")
T4, OLD_T4 = ("Tesla T4", "580.65.06", "7.5"), ("Tesla T4", "550.54.15", "7.5")
K80 = ("Tesla K80", "470.82.01", None)  # So old a driver does not know the field compute_cap.


@pytest.fixture
def having(tmp_path, monkeypatch):
    """Gives the machine a driver with one card, and these plug-ins. JAX stays on the CPU, though it was not told to."""
    jax.devices()
    monkeypatch.setenv("PATH", str(tmp_path))
    for name in ("JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES"):
        monkeypatch.delenv(name, raising=False)
    jax.config.update("jax_platforms", None)

    def install(gpu, *kinds, version=JAXLIB):
        names = [f"jax_{kind}_{part}" for kind in kinds for part in ("plugin", "pjrt")]
        found = [types.SimpleNamespace(name=name, version=version) for name in (*names, "jaxtyping")]
        monkeypatch.setattr(importlib.metadata, "distributions", lambda: found)
        if gpu:
            name, driver, capability = gpu
            cases = f"*=name,driver_version) echo '{name}, {driver}';; *=driver_version) echo {driver};;"
            cases += f" *=compute_cap) echo {capability};;" * bool(capability)
            (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\ncase $1 in {cases} *) echo No.; exit 2;; esac\n")
            (tmp_path / "nvidia-smi").chmod(0o755)

    yield install
    jax.config.update("jax_platforms", "cpu")


@pytest.mark.parametrize(
    ("gpu", "kinds", "said"),
    [
        (H100, [], 'H100 (driver 580.65.06). Install the "cuda" extra: pip install -e ".[cuda]"'),
        (T4, [], 'pip install -e ".[cuda]"'),
        (OLD_T4, [], 'pip install -e ".[cuda12]"'),
        (V100, [], 'pip install -e ".[cuda12]"'),
        (K80, [], "JAX needs driver 525"),
        (OLD_T4, ["cuda13"], 'pip uninstall jax-cuda13-pjrt jax-cuda13-plugin, then pip install -e ".[cuda12]"'),
        (V100, ["cuda13"], "cuda13 does not support this machine's Tesla V100"),
        (H100, ["cuda13"], "Unset LD_LIBRARY_PATH"),
        (H100, ["cuda12"], "Unset LD_LIBRARY_PATH"),
        (H100, ["cuda12", "cuda13"], "Keep cuda13: run pip uninstall jax-cuda12-pjrt jax-cuda12-plugin."),
        (OLD_T4, ["cuda12", "cuda13"], "Keep cuda12: run pip uninstall jax-cuda13-pjrt jax-cuda13-plugin."),
        (V100, ["cuda12", "cuda13"], "Keep cuda12"),
    ],
)
def test_a_warning_and_the_doctor_give_the_remedy_for_the_driver_and_the_card(having, caplog, gpu, kinds, said):
    having(gpu, *kinds)
    plugins.warn()
    assert said in caplog.text and len(caplog.records) == 1
    with pytest.raises(UserError) as fault:
        machine.versions(), machine.accelerators()
    assert said in str(fault.value)


def test_a_plugin_of_another_version_is_mended_without_adding_a_second(having):
    having(H100, "cuda12", version="0.4.35")
    assert f'pip install "jax[cuda12]=={JAXLIB}"' in plugins.installation_fault()


def test_nothing_is_said_without_a_gpu_or_if_it_works_or_if_the_cpu_was_asked_for(having, monkeypatch, caplog):
    having(None)
    plugins.warn()
    having(H100, "cuda13")
    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        plugins.warn()
    with monkeypatch.context() as patch:
        patch.setenv("CUDA_VISIBLE_DEVICES", "")
        plugins.warn()
    jax.config.update("jax_platforms", "cpu")
    plugins.warn()
    assert not caplog.text


@pytest.mark.parametrize(("kinds", "said"), [([], "This run is on the CPU"), (["cuda12", "cuda13"], "both installed")])
def test_training_says_so_before_it_reads_the_scene(having, tmp_path, caplog, kinds, said):
    having(H100, *kinds)
    with pytest.raises(UserError, match="absent"):
        runs.train(tiny_config(tmp_path / "absent"), tmp_path / "run")
    assert said in caplog.text
