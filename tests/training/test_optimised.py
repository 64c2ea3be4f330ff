"""The other tests compile quickly, without LLVM's optimisations. These train each field as users do."""

import shutil

import jax.flatten_util
import numpy as np
import pytest

from plnerf_jax import runs
from plnerf_jax.runs.logs import read_metrics
from tests.helpers import AS_USERS, command
from tests.shared_runs import RECIPES


@pytest.mark.slow
@pytest.mark.parametrize("field", RECIPES)
def test_the_last_steps_of_a_run_come_out_alike_with_optimisations_on(field, trained_field, tmp_path):
    plain = trained_field(field)
    folder = shutil.copytree(plain.folder, tmp_path / "run")
    shutil.rmtree(folder / "checkpoints" / str(plain.step))
    before = runs.Run.open(folder)
    command("plnerf_jax.train", f"--gin_configs={folder / 'config.gin'}", env=AS_USERS)
    optimised = runs.Run.open(folder)

    assert (before.step, optimised.step) == (plain.step - 2, plain.step)
    assert read_metrics(folder)[-1]["loss"] == pytest.approx(read_metrics(plain.folder)[-1]["loss"], rel=1e-3)
    start, expected, found = (jax.flatten_util.ravel_pytree(run.params)[0] for run in (before, plain, optimised))
    assert np.linalg.norm(found - expected) < 0.05 * np.linalg.norm(expected - start)
