import logging

import numpy as np
import pytest

from plnerf_jax import runs
from plnerf_jax.runs.logs import read_metrics
from plnerf_jax.system.errors import UserError
from plnerf_jax.training.checkpoints import digest
from plnerf_jax.training.fast.sampled_rmsprop import decayed
from tests.helpers import tiny_config

FINISHED = "Training.baked_share = 0.5", "Training.steps = 240", "Training.checkpoint_every = 150"


@pytest.mark.slow
def test_baked_steps_train_the_field_and_resume_exactly(scene_dir, tmp_path, caplog):
    def stop(progress):
        if progress.step == 150:  # Within the second bake's steps.
            raise SystemExit

    caplog.set_level(logging.INFO)
    config = tiny_config(scene_dir, *FINISHED, "Training.validate_every = 20", preset="instant.gin")
    whole = runs.train(config, tmp_path / "whole")
    assert caplog.text.count("Baking density") == 4 and not list((whole.folder / "baked").iterdir())
    lines = {line["step"]: line for line in read_metrics(whole.folder)}
    assert [step for step in lines if "loss/interlevel" not in lines[step]] == list(range(110, 230, 5))
    assert lines[220]["val_psnr"] > lines[100]["val_psnr"] + 0.5 and not whole.is_baked

    with pytest.raises(SystemExit):
        runs.train(config, tmp_path / "cut", stop)
    assert runs.Run.open(tmp_path / "cut").step == 150
    assert digest(runs.train(config, tmp_path / "cut").params) == digest(whole.params)


@pytest.mark.parametrize(
    ("preset", "binding", "named"),
    [
        ("blender_linear.gin", "Training.seed = 1", "another model"),
        ("instant.gin", "Training.refine_poses = True", "refine_poses"),
        ("instant.gin", "Training.gradient_samples = 0", "dense updates"),
    ],
)
def test_what_baked_steps_cannot_do_is_refused(scene_dir, tmp_path, preset, binding, named):
    with pytest.raises(UserError, match=f"baked_share cannot be used with .*{named}"):
        runs.train(tiny_config(scene_dir, *FINISHED, binding, preset=preset), tmp_path)


def test_after_a_warm_start_the_penalty_spares_rows_that_no_ray_has_touched():
    table, second = np.ones((2, 1), np.float32), np.float32([0, 1e-12])
    cold, warm = (decayed(table, second, 0.01, 1e-8, 0.0, warm)[0][:, 0] for warm in (False, True))
    assert cold[0] < 1e-6 and warm[0] == 1 and warm[1] == cold[1] < 1
