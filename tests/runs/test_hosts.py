"""Two processes on loopback, each with one device."""

import socket
import time

import jax
import numpy as np
import pytest
from PIL import Image

from plnerf_jax import runs
from plnerf_jax.runs.logs import read_metrics
from plnerf_jax.training.checkpoints import saved_steps
from tests.helpers import start, tiny_config, train_flags


def start_pair(module, *flags, **env):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    hosts = [f"--coordinator={address}", "--num_processes=2"]
    env |= {"JAX_COORDINATOR_BIND_ADDRESS": address}
    return [start(module, *flags, *hosts, f"--process_id={i}", devices=1, env=env) for i in range(2)]


def finish(processes):
    try:
        for process in processes:
            output = process.communicate(timeout=300)[0]
            assert process.returncode == 0, output
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
@pytest.mark.long
def test_two_hosts_survive_losing_one_and_match_one_host(scene_dir, tmp_path):
    bindings = ["Training.checkpoint_every = 2", "Training.preview_every = 10"]
    pair = tmp_path / "pair"
    flags = train_flags(scene_dir, pair, *(f"--gin_bindings={binding}" for binding in bindings))
    leader, other = start_pair("plnerf_jax.train", *flags)
    try:
        while not saved_steps(pair / "checkpoints"):
            assert leader.poll() is None and other.poll() is None, leader.communicate()[0]
            time.sleep(0.005)
        other.kill()
        leader.communicate(timeout=300)
    finally:
        for process in (leader, other):
            process.kill()
            process.communicate()
    assert leader.returncode != 0 and saved_steps(pair / "checkpoints")[0] < 20

    # The hosts could disagree about what is in a cache, so none is used, even if the user names one.
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    finish(start_pair("plnerf_jax.train", *flags, **cache))
    assert not list(tmp_path.glob("cache/*"))
    alone = runs.train(tiny_config(scene_dir, *bindings), tmp_path / "alone")
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), runs.Run.open(pair).params, alone.params)
    assert [row["step"] for row in read_metrics(pair)] == [5, 10, 15, 20]
    previews = [np.asarray(Image.open(folder / "previews" / "0000020.png"), int) for folder in (pair, alone.folder)]
    np.testing.assert_allclose(*(preview[:, :48] for preview in previews), atol=1)


@pytest.mark.slow
@pytest.mark.long
def test_two_hosts_start_warm_and_validate(scene_dir, trained, tmp_path):
    bindings = f"Training.init_from = '{trained.folder}'", "Training.validate_every = 10"
    finish(
        start_pair("plnerf_jax.train", *train_flags(scene_dir, tmp_path, *(f"--gin_bindings={b}" for b in bindings)))
    )
    curve = [row["val_psnr"] for row in read_metrics(tmp_path) if "val_psnr" in row]
    assert len(curve) == 2 and curve[1] == pytest.approx(
        runs.evaluate(runs.Run.open(tmp_path), "val")["psnr"], abs=1e-3
    )
