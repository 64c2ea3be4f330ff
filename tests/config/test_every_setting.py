"""Every setting changes what a run computes, with no message, in a setup that it is for.

In any other it does so or draws a message. Each is changed in one setup, drawn by a seed, and in its `HOME` if it has
one. PLNERF_EVERY_SETUP=1 tries it in all of them, which takes many minutes.
"""

import dataclasses
import functools
import hashlib
import os
import random
import shutil
import typing

import jax
import pytest

from plnerf_jax import config, runs, sweeps
from plnerf_jax.config.registry import SECTIONS, is_section, registered, settings_of
from plnerf_jax.rendering import Model
from plnerf_jax.rendering.strategies import Baked
from plnerf_jax.runs import loop
from plnerf_jax.sweeps.design import Sweep
from plnerf_jax.sweeps.folder import Index
from plnerf_jax.sweeps.jobs import Job
from plnerf_jax.system.errors import UserError
from plnerf_jax.training.trainer import Trainer, initial_state, lowered_steps
from tests import shared_runs
from tests.helpers import GRID, HASH_GRID, TINY, rays_at_origin
from tests.scenes import captures, test_export, test_layouts

SETUPS = {
    "nerf": ["blender_linear.gin"],
    "constant": ["blender_constant.gin"],
    "mipnerf": ["mipnerf_linear.gin"],
    "diver": ["diver_linear.gin"],
    "grid": [GRID],
    "hash": [HASH_GRID],
    "features": ["instant.gin"],
    "360": ["mipnerf360.gin"],
    "authors": ["blender_linear.gin", "Renderer.strategy = @authors"],
    "split": ["blender_linear.gin", "Renderer.strategy = @split", "Renderer.skip = True"],
}
OWN_SETUP = {"NeRF": "nerf", "MipNeRF": "mipnerf", "DIVeR": "diver", "Grid": "grid", "HashGrid": "hash"}
OWN_SETUP |= {"cones": "mipnerf", "proposal": "hash", "authors": "authors", "gauss_laguerre": "nerf", "Data": "nerf"}
OWN_SETUP |= {"FeatureGrid": "features", "deferred": "features", "fixed_step": "nerf"}
OWN_SETUP |= {"MipNeRF360": "360", "multinerf": "360"}
# These show only in a whole run, which is quickest in the setup whose programs the other tests have compiled.
QUICKEST = dict.fromkeys(["Evaluation.ssim", "Renderer.jitter_tests"], "nerf")
SKIP, DEPTH = "Renderer.skip = True", "Training.depth_weight = 0.02"
# For a setting that needs more than any setup has: a setup, and further bindings or the name of a scene.
HOME = {
    "Data.box_margin": ("nerf", "Data.kind = 'unbounded'"),
    "Data.cut_out_object": ("nerf", "outlined"),
    "Data.format": ("nerf", "two formats"),
    "Data.holdout": ("nerf", "llff"),
    "Data.llff_factor": ("nerf", "llff"),
    "Data.masks": ("nerf", "masked"),
    "Data.model": ("nerf", "two models"),
    "Data.validation": ("nerf", "llff"),
    "Renderer.centre_bins": ("constant",),
    "Renderer.empty_below": ("nerf", SKIP),
    "Renderer.march": ("nerf", SKIP),
    "Renderer.occupancy_resolution": ("nerf", SKIP),
    "Renderer.shared_network": ("nerf",),
    "Training.charbonnier": ("360",),
    "Training.clip_norm": ("360",),
    "Training.phase_in_distortion": ("360",),
    "Training.clearance_weight": ("nerf", "Data.kind = 'unbounded'"),
    "Training.crop_fraction": ("nerf", "Training.crop_steps = 2"),
    "Training.depth_centred": ("constant", DEPTH),
    "Training.depth_over_all_rays": ("constant", DEPTH),
    "Training.exposure_rate": ("nerf", "Training.fit_exposure = True", "Training.refine_poses = True"),
    "Training.gradient_samples": ("features",),
    "Training.interlevel_weight": ("hash",),
    "Training.occupancy_every": ("grid",),
    "Training.planarity_revision": ("nerf", "Training.planarity_weight = 0.1"),
    "Training.relative_clearance": ("nerf", "Data.kind = 'unbounded'", "Training.clearance_weight = 0.1"),
    "Training.points_weight": ("nerf", "two models"),
    "Training.pose_rate": ("nerf", "Training.fit_exposure = True", "Training.refine_poses = True"),
    "Training.smoothness_weight": ("grid",),
    "fixed_step.steps_per_cell": ("nerf", "Renderer.strategy = @fixed_step", SKIP),
    "proposal.cones": ("mipnerf", "Renderer.strategy = @proposal"),
    "proposal.num_between": ("hash", "proposal.rounds = 2"),
    **dict.fromkeys(["proposal.depth", "proposal.width", "proposal.octaves"], ("hash", "proposal.kind = 'network'")),
    "gauss_laguerre.points": ("nerf", "Renderer.strategy = @gauss_laguerre"),
}
EXEMPT = {
    "Data.download_url": "acts only on a scene that is downloaded; see test_prepared.py",
    "Data.extras": "only a user's loss reads them; see test_extras.py",
    "Evaluation.lpips": "needs a network's weights; see test_lpips.py",
    "Evaluation.lpips_weights": "the same",
    "Training.lazy_tables": "acts only on a large table; see test_lazy.py",
    "Training.log_every": "says only when to write; tests/runs checks what is written",
    "Training.checkpoint_every": "the same",
    "Training.preview_every": "the same",
    "Training.validate_every": "the same",
    "Training.init_from": "needs another run; see test_warm_start.py",
    "Training.collapse_patience": "acts only on a run that has collapsed; see test_faults.py",
    "Training.dense_steps": "acts only once some cells are empty; see test_together.py",
    "Data.revision": "acts only on files that releases read differently; see tests/scenes",
    "Data.up": "acts on videos, pages and GLB files; see test_up.py",
    "Data.upright_photos": "acts only on photos with an EXIF orientation; see test_orientation.py",
    "Data.leave_out_misposed": "acts only on photos with wrong poses; see test_alignment.py",
    "Evaluation.mesh": "acts only in the mesh command; see test_capture.py",
    "Data.check_cameras": "adds only warnings, and bounds for photos with features; see test_alignment.py",
    "Evaluation.protocol": "acts only on the authors' test sets; see test_protocol.py",
    "Training.baked_share": "needs a run that has formed surfaces; see test_finishing.py",
    **{f"baked.{name}": "acts only on a baked run; see test_baking.py" for name in settings_of(Baked)},
    "Training.minutes": "chooses other settings; see test_budget.py",
    "Training.size_from_photos": "the same; see test_sizing.py",
    "Renderer.min_supersample": "acts only on a run's images; see test_budget.py",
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
    "Training.clip_norm": "0.0005",
    "Training.charbonnier": "0.01",
    "Training.robust_threshold": "0.1",
    "Grid.grow_at": "(0.6,)",
    "Training.planarity_revision": "2",
    "Training.warmup_steps": "1",
    "Training.planned_lengths": "((0, 10), (8, 20))",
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
    "Data.format": "'colmap'",
    "Data.model": "'sparse/0'",
    "Data.kind": "'unbounded'",
    "Data.validation": "4",
    "Data.train_views": "3",
    "MipNeRF360.directions": "21",
    "multinerf.directions": "21",
    "proposal.rounds": "2",
}
SWEEP_VALUES = {
    **{"title": "other", "configs": ["instant.gin"], "axes": {"Renderer.num_fine": [3]}, "scenes": ["builtin:0.5"]},
    **{"seeds": [5], "compare": [], "split": "val", "max_views": 1, "further_tests": {"near": {"near": 1}}},
    **{"reference_mesh": "builtin", "mesh_resolution": 8, "mesh_threshold": 1, "published": "scene, psnr"},
    **{"published_note": "note", "for_scene": {"builtin": ["Data.near = 1"]}, "more_seeds": {"2": [7]}},
    **{"also_against": ["4"], "spread": True},
}
SWEEP_NEEDS = dict.fromkeys(["mesh_resolution", "mesh_threshold"], ["Sweep.reference_mesh = 'builtin'"])
SWEEP_NEEDS |= {"published_note": ["Sweep.published = 'scene, psnr'"], "for_scene": ["Sweep.scenes = ['builtin']"]}
MODEL_PARTS = ["initialisation", "rendering", "step"]
OWNERS = SECTIONS | {name: part for kind in ("field", "strategy") for name, part in registered(kind).items()}
OWNERS = {name: part for name, part in OWNERS.items() if is_section(part) and part.__module__.startswith("plnerf_jax")}
SETTINGS = {f"{name}.{setting}": kind for name, part in OWNERS.items() for setting, kind in settings_of(part).items()}


def haze(inputs):
    return inputs.passes[-1].opacity


def cases():
    """The setting, where it is changed, and whether it is for that."""
    for name in SETTINGS.keys() - EXEMPT:
        own = OWN_SETUP.get(name.partition(".")[0])
        one = own or QUICKEST.get(name) or random.Random(name).choice(list(SETUPS))
        home = HOME.get(name, (one,))
        others = list(SETUPS) if os.environ.get("PLNERF_EVERY_SETUP") and not own else [one]
        for where in {home, *((setup,) for setup in others if (name, setup) not in EXEMPT_IN)}:
            yield name, where, where == home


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
            # Each of these would trace the model.
            patch.setattr(loop.checking, "check", lambda *_: None)
            patch.setattr(loop.duration, "warn_beforehand", lambda *_: None)
            patch.setattr(loop, "_with_usable_tables", lambda config, *_: config)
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
        state, rays = initial_state.eval_shape(model, self.config.training), rays_at_origin(5)

        def render(params, rays, occupancy, key):
            passes = model.render(params, rays, jax.random.split(key, len(rays.near)), occupancy, key_progress(key))
            return passes[-1], occupancy and model.occupancy_grid(params)

        return jax.jit(render).lower(state.params, rays, state.occupancy, jax.random.key(0)).as_text()

    @functools.cached_property
    def step(self):
        return lowered_steps(self.start[0], self.config.training, self.start[1], None).as_text()

    @functools.cached_property
    def first_steps(self):
        """For the numbers that the compiled step takes as arguments."""
        trainer = Trainer(self.start[0], self.config.training, self.start[1])
        trainer._compile_next_stage = lambda: None  # These steps end before it.
        while trainer.step < 4:
            trainer.advance(4)
        return digest(*jax.tree.leaves(trainer.snapshot().state))

    @functools.cached_property
    def result(self):
        shutil.rmtree(self.folder, ignore_errors=True)
        run = runs.train(self.config, self.folder)
        scores = runs.evaluate(run, max_views=1)
        return digest(*jax.tree.leaves((run.params, run.occupancy)), scores["views"])


def key_progress(key):
    return jax.random.uniform(key)


def digest(*parts):
    return [hashlib.sha256(part.tobytes()).hexdigest() if hasattr(part, "tobytes") else repr(part) for part in parts]


@pytest.fixture(scope="module")
def scenes(scene_dir, tmp_path_factory):
    root = tmp_path_factory.mktemp("scenes")
    shared_runs.mask(masked := shutil.copytree(scene_dir, root / "masked"))
    test_layouts.smaller_model_first(models := captures.colmap_text(root / "models"), models / "sparse" / "0")
    found = {"masked": masked, "two models": models, "outlined": test_export.outlined(root / "outlined")}
    found["two formats"] = captures.colmap_text(captures.transforms(root / "formats"))
    return found | {"llff": captures.llff(root / "llff")}


@pytest.fixture(scope="module")
def effects(scene_dir, scenes, tmp_path_factory):
    def of(where, *bindings):
        setup, *more = (f"Data.dir = {str(scenes[word])!r}" if word in scenes else word for word in where)
        return Effects(load(setup, scene_dir, *more, *bindings), tmp_path_factory.mktemp(setup))

    return of


@pytest.fixture(scope="module")
def unchanged(effects):
    return functools.cache(effects)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "where", "is_for_it"), sorted(cases()), ids=lambda x: x[0] if type(x) is tuple else x)
def test_a_setting_has_an_effect_or_draws_a_message(name, where, is_for_it, effects, unchanged, scenes, caplog):
    before, section = unchanged(where), name.partition(".")[0]
    default = getattr(OWNERS[section], name.partition(".")[2], None)
    value = before.config.settings().get(name, repr(default))
    value = repr(before.start[0].opaque_far) if name == "Renderer.opaque_far" else value  # None stands for either.
    binding = f"{name} = {repr(str(scenes['llff'])) if name == 'Data.dir' else changed(name, value)}"
    caplog.clear()
    try:
        after = effects(where, binding)
        assert after.start
    except UserError as refusal:
        assert not is_for_it and name in str(refusal)
        return
    if any(message.startswith(f"{name} ") for message in caplog.messages):
        assert not is_for_it, "Give it a HOME in which it acts."
        return
    parts = {"Data": ["data"], "Training": ["data", "step", "first_steps"], "Evaluation": []}.get(section, MODEL_PARTS)
    assert any(getattr(before, part) != getattr(after, part) for part in (*parts, "result")), binding


@pytest.mark.slow
@pytest.mark.parametrize("setup", SETUPS)
def test_where_nothing_is_changed_nothing_differs(setup, effects, unchanged):
    """Or every setting would seem to have an effect."""
    before, again = unchanged((setup,)), effects((setup,))
    for part in ["data", "initialisation", "rendering"] + ["step", "first_steps", "result"] * (setup == "nerf"):
        assert getattr(before, part) == getattr(again, part), part


@pytest.mark.parametrize("name", sorted(settings_of(Sweep).keys() - {"slurm"}))  # For that, see test_launch.py.
def test_a_sweeps_setting_has_an_effect(name, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(sweeps.launch.local, "run", lambda *_: None)
    monkeypatch.setattr(sweeps.launch, "report", lambda _: None)

    def effects(folder, *bindings):
        needed = ["Sweep.axes = {'Renderer.num_fine': [2, 4]}", *SWEEP_NEEDS.get(name, ())]
        sweeps.run(plan := sweeps.plan([], [*needed, *bindings]), tmp_path / folder)
        return Index.of(plan), [Job.of(plan, trial, tmp_path) for trial in plan.trials]

    assert effects("a") == effects("b") != effects("c", f"Sweep.{name} = {SWEEP_VALUES[name]!r}")
    assert f"Sweep.{name}" not in caplog.text


def test_no_preset_draws_a_warning_and_an_old_file_with_an_idle_setting_draws_one(scene_dir, tmp_path, caplog):
    for preset in ("blender_linear.gin", "llff_constant.gin", "mipnerf_linear.gin", "diver_linear.gin"):
        config.load([preset, "small.gin", "authors.gin", "skip.gin"])
    assert Effects(load("features", scene_dir), tmp_path / "run").start and "no effect" not in caplog.text
    (tmp_path / "old.gin").write_text(config.Config().to_gin().replace("march = False", "march = True"))
    assert Model(config.Config().field, config.load(tmp_path / "old.gin").renderer).renderer.march
    assert caplog.messages == [
        "Renderer.march = True has no effect, because Renderer.skip is False. Set it, or give --skip to render a "
        "trained run."
    ]
