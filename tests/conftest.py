import gc
import os
from pathlib import Path

import jax
import pytest
from jax._src import compiler

from plnerf_jax import runs
from plnerf_jax.evaluation import lpips_weights
from plnerf_jax.scenes import builtin
from plnerf_jax.system import devices
from plnerf_jax.training import storage
from tests.helpers import SHARED, tiny_config

# The tests' own cache, kept between runs because compiling is most of their time.
os.environ["PLNERF_CACHE"] = str(Path(__file__).parents[1] / ".pytest_cache" / "plnerf_jax")
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ.pop("TFDS_DATA_DIR", None)
os.environ["IMAGEIO_FFMPEG_NO_PREVENT_SIGINT"] = "1"  # Or reading a video forks, of which JAX warns.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # For the commands that tests start; see `optimised`.
# XLA's older code generator compiles in two thirds of the time. An unknown flag is fatal, so only on the pinned JAX.
QUICK_CODE = jax.__version__ == "0.10.2"
if QUICK_CODE:
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)
devices.prepare()
gc.set_threshold(100_000, 20, 100)  # Tracing makes so many objects that the default collects for 6% of the time.
storage.RETRY_SECONDS = (0, 0, 0)
for files in lpips_weights.PUBLISHED.values():  # No test downloads anything.
    files[:] = [file._replace(url=f"file:///absent/{file.name}") for file in files]


@pytest.fixture(autouse=True)
def optimised(request, monkeypatch):
    """Tests of precision compile as users do. The rest compile in half the time, without LLVM's optimisations."""
    exact = request.path.parent.name == "volume" or request.path.name in ("test_encoding.py", "test_reference.py")
    jax.config.update("jax_disable_most_optimizations", not exact)
    if exact and QUICK_CODE:
        usual = compiler.get_compile_options

        def as_users_do(*arguments, env_options_overrides=None, **options):
            return usual(*arguments, env_options_overrides={"xla_cpu_use_fusion_emitters": True}, **options)

        monkeypatch.setattr(compiler, "get_compile_options", as_users_do)


@pytest.fixture(scope="session")
def scene_dir(tmp_path_factory):
    """A small copy of the built-in scene. Do not change it."""
    folder = tmp_path_factory.mktemp("scenes") / "tiny"
    builtin.write_scene(folder, size=24, views=(("train", 12), ("val", 1), ("test", 2)))
    return folder


@pytest.fixture(scope="session")
def trained(scene_dir, tmp_path_factory):
    """A tiny NeRF, trained for long enough to have a shape. Do not change it."""
    return runs.train(tiny_config(scene_dir, "Training.steps = 300"), tmp_path_factory.mktemp("runs") / "nerf")


@pytest.fixture(scope="session")
def finished(scene_dir, tmp_path_factory):
    """The folder of a tiny NeRF's whole run of 20 steps. Do not change it."""
    return runs.train(tiny_config(scene_dir), tmp_path_factory.mktemp("finished")).folder


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs the real captures and reference numbers in ../shared")
    return SHARED
