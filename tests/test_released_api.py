"""Programs written against released versions. Never edit what is in `fixtures/api`: add an old name to `compat`.

`COMMIT.txt` has a line for each module of that release, with its names and their arguments. `extending_COMMIT.md`
is its docs/extending.md.
"""

import dataclasses
import functools
import importlib
import inspect

import flax.linen as nn
import gin
import jax
import numpy as np
import pytest

from plnerf_jax import config
from plnerf_jax.fields import DIVeR, Grid, NeRF
from plnerf_jax.geometry import Space
from plnerf_jax.rendering import Model, Renderer, strategies
from plnerf_jax.training import Training, objective
from plnerf_jax.training.step import Stats
from tests.helpers import ROOT, Balls, command, make_rays, python_path, rays_at_origin

RELEASED = ROOT / "tests" / "fixtures" / "api"
RELEASES = ["b256f04", "276511d", "c8d3b81"]


def old_keywords(thing):
    makers = (thing.__init__, thing.__new__) if inspect.isclass(thing) else (thing,)
    return {old: new for maker in makers for old, new in getattr(maker, "old_keywords", {}).items()}


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_name_imports_and_takes_its_arguments(release):
    broken = []
    for module, *entries in map(str.split, (RELEASED / f"{release}.txt").read_text().splitlines()):
        for name, _, arguments in (entry.rstrip(")").partition("(") for entry in entries):
            thing = functools.reduce(
                lambda x, part: getattr(x, part, broken), name.split("."), importlib.import_module(module)
            )
            if thing is broken:
                broken.append(f"{module}.{name}")
            elif arguments:
                # Flax puts a module's `parent` and `name` last, as keywords.
                old = [old_keywords(thing).get(a, a) for a in arguments.split(",") if a not in ("parent", "name")]
                new = [p for p in inspect.signature(thing).parameters.values() if p.name not in ("parent", "name")]
                if [p.name for p in new[: len(old)]] != old or any(p.default is p.empty for p in new[len(old) :]):
                    broken.append(f"{module}.{name}()")
    assert broken == []


@pytest.mark.slow
def test_a_script_for_b256f04_runs(scene_dir, tmp_path):
    path = python_path(RELEASED)
    assert "All is well" in command("script_b256f04", scene_dir, tmp_path / "run", env={"PYTHONPATH": path})


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_the_examples_in_a_releases_docs_run_unchanged(release, scene_dir, tmp_path):
    assert "All is well" in command("tests.released_examples", release, scene_dir, devices=1, cwd=tmp_path)


def test_a_moved_module_is_the_same_module_however_it_is_reached():
    import plnerf_jax
    from plnerf_jax.scenes.alignment import errors
    from plnerf_jax.system import devices

    names = {}
    exec("from plnerf_jax.rendering.job import *", names)
    assert plnerf_jax.devices is devices and errors.__name__ == "plnerf_jax.checks.epipolar"
    assert names["Job"] is names["RenderContext"] and "Places" in names


def test_hooks_that_are_overridden_by_their_old_names_are_called_and_reach_their_parents():
    class Rough(Grid):
        start_opacity: float = -3.0

        @nn.nowrap
        def roughness(self, params):
            return 2 * super().roughness(params)

    class Mixin:
        def moves_rays(self, renderer):
            return "mine"

    @dataclasses.dataclass(frozen=True)
    class Mine(Mixin, strategies.Proposal):
        takes = "opacity"

        def losses(self):
            return super().losses() | {"mass": lambda passes, rule: passes[-1].opacity}

        def render(self, job, params):
            assert job.strata(0, 4).shape == (3, 4) and job.alive(places=None, starts=None) is None
            return super().render(job=job, params=params)

    field = Rough(resolution=2, opacity_rate_factor=7.0)
    model = Model(field, Renderer(strategy=Mine(resolution=2), num_coarse=4, num_fine=2))
    plain = Model(Grid(resolution=2), dataclasses.replace(model.renderer, strategy=strategies.Proposal(resolution=2)))

    @jax.jit
    def both(key):
        params, rays = model.init(key), rays_at_origin(3)
        inputs = objective.Inputs(model.render(params, rays), rays, params, *[None] * 5, model, Training())
        terms = [{name: loss(inputs) for name, loss in m.strategy.loss_terms().items()} for m in (model, plain)]
        return params, terms, [m.field.regulariser(params["fine"]) for m in (model, plain)], inputs.passes[-1].opacity

    params, (mine, usual), (doubled, single), opacity = both(jax.random.key(0))
    assert (params["fine"]["opacity"] == -3).all() and field.density_rate_factor == field.opacity_rate_factor == 7
    assert doubled == 2 * single and model.strategy.differentiable_in_rays(None) == "mine"
    np.testing.assert_array_equal([mine["interlevel"], mine["mass"]], [usual["interlevel"], opacity])
    assert (NeRF.gives, DIVeR().gives, strategies.Voxels.takes) == ("opacity", "optical depth", "optical depth")


def test_an_override_of_an_optional_method_reaches_the_default():
    class Loose(strategies.Split):
        def bounded(self, rays, space):
            return super().bounded(rays, space)._replace(far=rays.far)

    class Marked(NeRF):
        @nn.nowrap
        def baked(self, params, places, alive):
            return super().baked(params, places=places, alive=alive)[0], "baked"

        @nn.nowrap
        def informed(self, params, views):
            return super().informed(params, views), views

    rays = make_rays([[0, 0, 4]], [0, 0, -1])
    inside = Loose().bounded(rays, Space(isolated=True))
    assert (inside.near, inside.far) == (2.5, 6) and Loose().losses() == Loose().loss_terms() == {}
    assert Marked().baked({}, None, None) == (Marked(), "baked") and Marked().init_from_views(1, 2) == (1, 2)


def test_renamed_settings_and_attributes_take_their_old_names(request):
    request.addfinalizer(gin.clear_config)
    gin.parse_config_files_and_bindings(["fast.gin"], ["Grid.start_opacity = -4"], finalize_config=False)
    loaded = config.load("fast.gin", "Grid.start_opacity = -4")
    assert config.from_gin() == loaded and loaded.field.start_density == -4
    assert loaded.field.clone(start_opacity=1.0).start_density == 1
    assert dataclasses.replace(Renderer(), ambient="mine").bindings_scope == "mine"
    assert Stats(0, 0, matter=1, finite=0)._replace(matter=2).opacity == Stats(0, 0, 2, 0).matter == 2


def test_a_field_that_says_it_gives_optical_depth_still_does():
    class Segments(Balls):
        gives = "optical depth"
        usual_strategy = "voxels"

    assert Model(Segments()).counts_voxels
