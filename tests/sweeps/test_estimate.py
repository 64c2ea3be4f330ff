import jax
import pytest

from plnerf_jax import sweeps
from plnerf_jax.fields import NeRF
from plnerf_jax.rendering import Model
from plnerf_jax.sweeps import estimate
from plnerf_jax.sweeps.launch import pending
from plnerf_jax.training import Training, timing
from tests.helpers import TINY


def test_time_follows_the_pace_and_the_length_and_disk_the_checkpoints(scene_dir, tmp_path, monkeypatch):
    timed = []
    monkeypatch.setattr(timing, "pace", lambda _, training, *__: timed.append(1) or timing.Pace(training.batch_size, 7))
    axes = "Sweep.axes = {'Training.steps': [100, 200], 'Renderer.quadrature': [@constant, @linear]}"
    bindings = [f"Data.dir = {str(scene_dir)!r}", axes, "NeRF.width = 256", "Training.batch_size = 128"]
    jobs = pending(sweeps.plan(["blender_linear.gin", TINY], bindings), tmp_path)
    (short, size), _, (long, _), _ = estimate.costs_of(jobs)
    assert timed == [1] and short == pytest.approx(7 + 100 * 128 + 2 * 24 * 24 / 3) and long - short == 100 * 128
    assert size > 2 * 2 * 3 * 4 * 256 * 60  # Two checkpoints of two networks with Adam's moments, of one layer or more.


def test_a_small_batch_holds_whole_patches():
    small = timing.with_small_batch(Model(NeRF()), Training(batch_size=4096, patch_size=12))
    assert small.batch_size == 144 * jax.local_device_count()
