"""Every setting either changes what a run computes or draws a message.

Each is changed in one setup, drawn by a seed. PLNERF_EVERY_SETUP=1 tries it in all of them, which takes many minutes.
"""

import dataclasses
import functools
import hashlib
import os
import random
import shutil
import typing

import jax
import numpy as np
import pytest

from plnerf_jax import config, runs, sweeps
from plnerf_jax.config.registry import SECTIONS, registered
from plnerf_jax.config.values import is_section, settings_of
from plnerf_jax.rendering import Model
from plnerf_jax.runs import loop
from plnerf_jax.sweeps.design import Sweep
from plnerf_jax.sweeps.folder import Index
from plnerf_jax.sweeps.jobs import Job
from plnerf_jax.system.errors import UserError
from plnerf_jax.training.dispatch import compiled_steps
from plnerf_jax.training.trainer import initial_state
from tests.helpers import TINY

SETUPS = {
    "nerf": ["blender_linear.gin"],
    "constant": ["blender_constant.gin"],
    "mipnerf": ["mipnerf_linear.gin"],
    "diver": ["diver_linear.gin"],
    "grid": ["fast.gin"],
    "hash": ["capture.gin"],
    "features": ["fast.gin", "Model.field = @FeatureGrid"],
    "authors": ["blender_linear.gin", "Renderer.strategy = @authors"],
    "split": ["blender_linear.gin", "Renderer.strategy = @split", "Renderer.skip = True"],
}
OWN_SETUP = {"NeRF": "nerf", "MipNeRF": "mipnerf", "DIVeR": "diver", "Grid": "grid", "HashGrid": "hash"}
OWN_SETUP |= {"cones": "mipnerf", "proposal": "hash", "authors": "authors", "gauss_laguerre": "nerf", "Data": "nerf"}
OWN_SETUP |= {"FeatureGrid": "features", "deferred": "features", "fixed_step": "nerf"}
# These show only in a whole run, which is quickest in the setup whose programs the other tests have compiled.
QUICKEST = dict.fromkeys(["Evaluation.ssim", "Evaluation.lpips", "Renderer.jitter_tests"], "nerf")
EXEMPT = {
    "Training.log_every": "says only when to write; tests/runs checks what is written",
    "Training.checkpoint_every": "the same",
    "Training.preview_every": "the same",
    "Training.collapse_patience": "acts only on a run that has collapsed; see test_faults.py",
    "Training.dense_steps": "acts only once some cells are empty; see test_together.py",
    "Data.revision": "acts only on files that releases read differently; see tests/scenes",
    "Data.upright_photos": "acts only on photos with an EXIF orientation; see test_orientation.py",
    "Data.leave_out_misposed": "acts only on photos with wrong poses; see test_alignment.py",
    "Evaluation.mesh": "acts only in the mesh command; see test_capture.py",
    "Data.check_cameras": "adds only warnings, and bounds for photos with features; see test_alignment.py",
    "Evaluation.protocol": "acts only on the authors' test sets; see test_protocol.py",
    "Training.minutes": "chooses other settings; see test_budget.py",
    "Renderer.supersample": "acts only on views smaller or further than the training ones; see test_budget.py",
}
EXEMPT_IN = {
    ("Model.field", "hash"): "the new value is that setup's own",
    ("Training.constant_steps", "diver"): "its first stage hands on only a mask, which a tiny run leaves full",
}
VALUES = {
    "Model.field": "@HashGrid",
    "Renderer.quadrature": "@midpoint",
    "Renderer.sampler": "@l0",
    "Renderer.strategy": "@gauss_laguerre",
    "Model.precision": "'highest'",
    "Renderer.block_size": "8",
    "Renderer.empty_below": "0.5",
    "Training.losses": f"[@{__name__}.haze]",
    "Training.clip_gradients": "0.001",
    "Training.robust_threshold": "0.1",
    "Grid.grow_at": "(0.6,)",
    "Data.dir": "'nowhere'",
    "Data.downscale": "2",
    "Data.llff_factor": "2",
    "Data.box_margin": "2",
    "Data.scales": "(1, 2)",
    "Data.near": "1",
    "Data.leave_out": "('train/r_1.png',)",
    "Data.far": "7",
    "Data.box": "((-1, -1, -1), (1, 1, 1))",
    "Data.background": "(0, 0, 0)",
    "Data.depth_unit": "2",
    "Data.download_url": "'none'",
    "Data.format": "'llff'",
    "Data.model": "'sparse/1'",
    "Data.kind": "'unbounded'",
    "Data.validation": "4",
    "Evaluation.lpips_weights": "'none'",
}
SWEEP_VALUES = {
    **{"title": "other", "configs": ["fast.gin"], "axes": {"Renderer.num_fine": [3]}, "scenes": ["builtin:0.5"]},
    **{"seeds": [5], "compare": [], "split": "val", "max_views": 1, "further_tests": {"near": {"near": 1}}},
    **{"reference_mesh": "builtin", "mesh_resolution": 8, "mesh_threshold": 1, "published": "scene, psnr"},
    **{"published_note": "note", "slurm": {"timeout_min": 9}, "for_scene": {"other": []}, "more_seeds": {"2": [7]}},
    **{"also_against": ["4"], "spread": True},
}
MODEL_PARTS = ["initialisation", "rendering", "step"]
OWNERS = SECTIONS | {name: part for kind in ("field", "strategy") for name, part in registered(kind).items()}
OWNERS = {name: part for name, part in OWNERS.items() if is_section(part) and part.__module__.startswith("plnerf_jax")}
SETTINGS = {f"{name}.{setting}": kind for name, part in OWNERS.items() for setting, kind in settings_of(part).items()}


def haze(inputs):
    return inputs.passes[-1].opacity


def cases():
    for name in SETTINGS.keys() - EXEMPT:
        own = OWN_SETUP.get(name.partition(".")[0])
        one = QUICKEST.get(name) or random.Random(name).choice(list(SETUPS))
        drawn = list(SETUPS) if os.environ.get("PLNERF_EVERY_SETUP") else [one]
        yield from ((name, setup) for setup in ([own] if own else drawn) if (name, setup) not in EXEMPT_IN)


def changed(name, before):
    choices = [value for kind in (SETTINGS[name], *typing.get_args(SETTINGS[name])) for value in typing.get_args(kind)]
    choices = [value for value in choices if isinstance(value, str) and repr(value) != before]
    if name in VALUES or name.endswith(".activation"):
        return VALUES.get(name, "@relu")
    if choices or before in ("True", "False"):
        return repr(choices[0] if choices else before == "False")
    if SETTINGS[name] is int:
        return str(int(before) // 2 if int(before) > 7 else int(before) + 1)
    return str(0.7 * float(before) or 0.1)


def load(setup, scene, *bindings):
    preset, *more = SETUPS[setup]
    return config.load([preset, "small.gin", TINY], [f"Data.dir = {str(scene)!r}", *more, *bindings])


class Ready(Exception):
    pass


@dataclasses.dataclass
class Effects:
    """What a configuration comes to, in parts that are each made only if the cheaper ones before show no change."""

    config: config.Config
    folder: object

    @functools.cached_property
    def start(self):
        """The model and pixels with which `train` would begin."""

        def stop(model, training, pixels, start):
            raise Ready(model, pixels)

        with pytest.MonkeyPatch.context() as patch, pytest.raises(Ready) as ready:
            patch.setattr(loop, "Trainer", stop)
            patch.setattr(loop.objective, "check", lambda *_: None)
            runs.train(self.config, self.folder)
        return ready.value.args

    @functools.cached_property
    def data(self):
        model, pixels = self.start
        batches = [pixels.draw(step, self.config.training) for step in (0, 1, 19)]
        return digest(model.space, pixels.fingerprint(), *jax.tree.leaves(batches), pixels.views[0].distances())

    @functools.cached_property
    def initialisation(self):
        return self.config.field.stage_starts(), str(jax.make_jaxpr(self.start[0].init)(jax.random.key(0)))

    @functools.cached_property
    def rendering(self):
        model = self.start[0].at_stage(len(self.config.field.stage_starts()) // 2)
        state, rays = initial_state.eval_shape(model, self.config.training), model.trial()[1]

        def render(params, rays, occupancy, key):
            passes = model.render(params, rays, jax.random.split(key, len(rays.near)), occupancy, key_progress(key))
            return passes[-1], occupancy and model.occupancy_grid(params)

        return jax.jit(render).lower(state.params, rays, state.occupancy, jax.random.key(0)).as_text()

    @functools.cached_property
    def step(self):
        (model, pixels), training = self.start, self.config.training
        state, overview = initial_state.eval_shape(model, training, pixels.photos), pixels.overview(model.space, 0)
        batches = jax.tree.map(lambda x: np.stack([x] * training.steps_per_dispatch), pixels.draw(0, training))
        arguments = state, overview, batches, np.int32(0), np.int32(0)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((1, *x.shape), x.dtype), arguments)
        return compiled_steps(model, training).lower(*shapes).as_text()

    @functools.cached_property
    def result(self):
        shutil.rmtree(self.folder, ignore_errors=True)
        run = runs.train(self.config, self.folder)
        scores = runs.evaluate(run, max_views=1)
        return digest(*jax.tree.leaves((run.params, run.occupancy)), scores)


def key_progress(key):
    return jax.random.uniform(key)


def digest(*parts):
    return [hashlib.sha256(part.tobytes()).hexdigest() if hasattr(part, "tobytes") else repr(part) for part in parts]


@pytest.fixture(scope="module")
def unchanged(scene_dir, tmp_path_factory):
    return functools.cache(
        lambda setup: Effects(load(setup, scene_dir, "Data.check_cameras = False"), tmp_path_factory.mktemp(setup))
    )


@pytest.mark.slow
@pytest.mark.parametrize(("name", "setup"), sorted(cases()))
def test_a_setting_has_an_effect_or_draws_a_message(name, setup, unchanged, scene_dir, tmp_path, caplog):
    before, section = unchanged(setup), name.partition(".")[0]
    default = getattr(OWNERS[section], name.partition(".")[2], None)
    value = before.config.settings().get(name, repr(default))
    value = repr(before.start[0].opaque_far) if name == "Renderer.opaque_far" else value  # None stands for either.
    binding = f"{name} = {changed(name, value)}"
    try:
        after = Effects(load(setup, scene_dir, "Data.check_cameras = False", binding), tmp_path / "run")
        assert after.start
    except UserError:
        return
    if name in caplog.text:
        return
    parts = {"Data": ["data"], "Training": ["data", "step"], "Evaluation": []}.get(section, MODEL_PARTS)
    differs = any(getattr(before, part) != getattr(after, part) for part in (*parts, "result"))
    assert differs or name in caplog.text, binding


@pytest.mark.parametrize("name", settings_of(Sweep))
def test_a_sweeps_setting_has_an_effect_or_draws_a_message(name, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(sweeps.launch.local, "run", lambda *_: None)
    monkeypatch.setattr(sweeps.launch, "report", lambda _: None)

    def effects(folder, *bindings):
        plan = sweeps.plan([], ["Sweep.axes = {'Renderer.num_fine': [2, 4]}", *bindings])
        sweeps.run(plan, tmp_path / folder)
        return Index.of(plan), [Job.of(plan, trial, tmp_path) for trial in plan.trials]

    assert effects("a") != effects("b", f"Sweep.{name} = {SWEEP_VALUES[name]!r}") or f"Sweep.{name}" in caplog.text


def test_no_preset_draws_a_warning_and_an_old_file_with_an_idle_setting_draws_one(scene_dir, tmp_path, caplog):
    for preset in ("blender_linear.gin", "llff_constant.gin", "mipnerf_linear.gin", "diver_linear.gin"):
        config.load([preset, "small.gin", "authors.gin", "skip.gin"])
    assert Effects(load("hash", scene_dir), tmp_path / "run").start and "no effect" not in caplog.text
    (tmp_path / "old.gin").write_text(config.Config().to_gin().replace("march = False", "march = True"))
    assert Model(config.Config().field, config.load(tmp_path / "old.gin").renderer).renderer.march
    assert caplog.messages == [
        "Renderer.march = True has no effect, because Renderer.skip is False. Set it, or give --skip to render a "
        "trained run."
    ]
