"""Runs the examples of a release's docs/extending.md as they are written, but tiny, in the working directory.

python -m tests.released_examples RELEASE SCENE

Each release needs a process of its own, since they give gin the same names.
"""

import re
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from plnerf_jax import config, runs, train
from plnerf_jax.runs.logs import read_metrics
from plnerf_jax.scenes import builtin
from tests.helpers import ROOT, TINY


def parts_train_together(files, scene):
    """`siren.gin` has the field. `mine.gin` has the strategy, the rule and the losses, if the release had those."""
    configs = [f"--gin_configs={name}" for name in ("mine.gin", "siren.gin") if name in files]
    assert not train.main([*configs, f"--gin_configs={TINY}", "--steps=40", f"--data_dir={scene}", "--out_dir=run"])
    run = runs.Run.open("run")
    first, *_, last = read_metrics(run.folder)
    assert type(run.model.field).__name__ == "Siren" and run.model.field.width == 48
    assert last["loss/photometric"] < 0.8 * first["loss/photometric"]
    if "mine.gin" in files:
        assert run.model.strategy.rounds == 1 and run.model.renderer.quadrature.__name__ == "plateaus"
        assert 0 < last["loss/haze"] < 0.025 / 4
    if "my_optimiser.gin" in files:
        assert run.config.training.optimiser.keywords == {"most": 0.5} and last["loss/small_weights"] > 0
        assert config.load("lion.gin").training.optimiser.keywords == {"b1": 0.95}


def drop_in_renders_fog(code):
    def fog(points):
        return jnp.full(len(points), 0.5), jnp.zeros_like(points)

    exec(code, names := {})
    pixel = jax.jit(lambda key: names["render_ray"](fog, jnp.zeros(3), jnp.eye(3)[0], key))(jax.random.key(0))
    np.testing.assert_allclose(pixel, np.exp(-2), atol=1e-5)


def loop_learns(code, scene):
    load = config.load
    with (
        mock.patch.object(config, "load", lambda files, bindings: load([*files, TINY], bindings)),
        mock.patch.object(builtin, "folder", lambda name: scene),
    ):
        exec(code, names := {})
    assert names["losses"][-1] < 0.7 * names["losses"][0]


def main(release, scene):
    text = (ROOT / "tests" / "fixtures" / "api" / f"extending_{release}.md").read_text("utf-8")
    files = dict(re.findall(r"(?:as|in) `(\w+\.(?:py|gin))`.*?```\w+\n(.*?)```", text, re.DOTALL))
    for name, content in files.items():
        Path(name).write_text(content)
    parts_train_together(files, scene)
    # Each release has one example that is not a file.
    (code,) = (code for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL) if code not in files.values())
    if "def render_ray" in code:
        drop_in_renders_fog(code)
    elif code not in (ROOT / "docs" / "extending.md").read_text("utf-8"):  # Or test_docs.py runs the very same.
        loop_learns(code, Path(scene))
    print("All is well")


if __name__ == "__main__":
    main(*sys.argv[1:])
