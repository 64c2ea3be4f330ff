import shutil

import gin
import jax.numpy as jnp
import numpy as np
import pytest

from plnerf_jax import runs
from plnerf_jax.runs.logs import read_metrics
from plnerf_jax.system.errors import UserError
from tests.helpers import tiny_config
from tests.runs.test_faults import contents

IMPORT = f"import {__name__}"


@gin.configurable
def offset(by=0.0):
    return by


@gin.configurable
def error_again(inputs, weight=1.0):
    return weight * ((inputs.passes[-1].rgb - inputs.target) ** 2).mean(axis=-1)


@gin.configurable
def clock(inputs):
    return jnp.full(len(inputs.rays.near), inputs.progress + offset()) + 0 * inputs.params["fine"]["rgb"]["bias"][0]


@gin.configurable
def averaged(inputs):
    return inputs.passes[-1].opacity.mean()


@gin.configurable
def by_channel(inputs):
    return inputs.target


@gin.configurable
def needy(inputs, weight=gin.REQUIRED):
    return weight * inputs.passes[-1].opacity


@pytest.mark.slow
def test_each_term_is_logged_trained_stored_and_deaf_to_gins_globals(scene_dir, tmp_path, request):
    bindings = [IMPORT, "Training.losses = [@error_again, @clock]", "error_again.weight = 0.25", "offset.by = 2"]
    request.addfinalizer(gin.clear_config)
    gin.parse_config("error_again.weight = 99\noffset.by = 99")
    run = runs.train(tiny_config(scene_dir, *bindings, "Training.steps = 10"), tmp_path)
    for row in read_metrics(tmp_path):
        terms = {name[5:]: value for name, value in row.items() if name.startswith("loss/")}
        assert set(terms) == {"photometric", "coarse", "error_again", "clock"}
        assert sum(terms.values()) == pytest.approx(row["loss"], rel=1e-5)
        np.testing.assert_allclose(terms["error_again"], 0.25 * terms["photometric"], rtol=1e-5)
        assert terms["clock"] == pytest.approx(2 + (row["step"] - 1) / 10)
    assert "error_again.weight = 0.25" in (tmp_path / "config.gin").read_text()
    assert runs.Run.open(tmp_path).config == run.config
    for changed, message in ((["offset.by = 3"], "offset.by was 2 and is now 3"), ([], "was 2 and is now not bound")):
        with pytest.raises(UserError, match=message):
            runs.train(tiny_config(scene_dir, *bindings[:3], *changed), tmp_path)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("averaged", r"averaged gave the shape \(\) .* one value for each ray"),
        ("by_channel", r"by_channel gave the shape \(\d+, 3\)"),
        ("needy", "needy cannot be called with the inputs alone.*weight"),
    ],
)
def test_a_wrong_loss_is_refused_before_anything_is_written(name, message, scene_dir, tmp_path):
    with pytest.raises(UserError, match=message):
        runs.train(tiny_config(scene_dir, IMPORT, f"Training.losses = [@{name}]"), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_run_whose_module_is_gone_is_left_alone(trained, tmp_path):
    folder = shutil.copytree(trained.folder, tmp_path / "run")
    (folder / "config.gin").write_text("import long_gone\n" + trained.config.to_gin())
    before = contents(folder)
    for attempt in (lambda: runs.Run.open(folder), lambda: runs.train(trained.config, folder)):
        with pytest.raises(UserError, match="config.gin, line 1: cannot import long_gone.*PYTHONPATH"):
            attempt()
    assert contents(folder) == before
