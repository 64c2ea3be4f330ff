"""The other tests compile quickly, without LLVM's optimisations. These train each field as users do."""

import functools
import shutil

import jax.flatten_util
import numpy as np
import pytest
from jax._src import compiler

from plnerf_jax import runs
from plnerf_jax.runs.logs import read_metrics
from plnerf_jax.training import dispatch, trainer
from tests.helpers import optimising
from tests.shared_runs import RECIPES


@pytest.mark.slow
@pytest.mark.parametrize("field", RECIPES)
def test_the_last_steps_of_a_run_come_out_alike_with_optimisations_on(field, trained_field, tmp_path, monkeypatch):
    plain = trained_field(field)
    folder = shutil.copytree(plain.folder, tmp_path / "run")
    shutil.rmtree(folder / "checkpoints" / str(plain.step))
    before = runs.Run.open(folder)
    levels = {}

    def noting(backend, module, devices, options, *rest, usual=compiler.compile_or_get_cached, **more):
        levels[len(str(module))] = options.executable_build_options.debug_options.xla_backend_optimization_level
        return usual(backend, module, devices, options, *rest, **more)

    monkeypatch.setattr(compiler, "compile_or_get_cached", noting)
    for name, cached in (
        ("compiled_loop", dispatch.compiled_loop),
        ("compiled_grid_update", trainer.compiled_grid_update),
    ):
        monkeypatch.setattr(trainer, name, functools.cache(cached.__wrapped__))  # Or they would be the plain run's.
    with optimising():
        optimised = runs.train(before.config, folder)

    assert levels[max(levels)] > 0, "The step, which is the longest program, was not optimised."
    assert (before.step, optimised.step) == (plain.step - 2, plain.step)
    assert read_metrics(folder)[-1]["loss"] == pytest.approx(read_metrics(plain.folder)[-1]["loss"], rel=1e-3)
    start, expected, found = (jax.flatten_util.ravel_pytree(run.params)[0] for run in (before, plain, optimised))
    assert np.linalg.norm(found - expected) < 0.05 * np.linalg.norm(expected - start)
