import dataclasses

import jax
import numpy as np
import pytest

import plnerf_jax as pl
from plnerf_jax import config
from plnerf_jax.errors import UserError
from plnerf_jax.fields import NeRF
from plnerf_jax.rendering import Model, Renderer, Strategy, strategies
from plnerf_jax.training import objective
from plnerf_jax.volume.rules import linear_left
from tests.helpers import TINY, Balls, rays_at_origin
from tests.rendering.test_model import PARAMS, brute_force

PRESETS = ["blender_linear.gin", "mipnerf_linear.gin", "diver_linear.gin", "fast.gin", "capture.gin"]


@pytest.mark.parametrize("name", strategies.BUILT_IN)
@pytest.mark.parametrize("preset", PRESETS)
def test_each_pairing_renders_or_is_refused_with_those_that_fit(preset, name):
    def load():
        return config.load([preset, "small.gin", TINY], f"Renderer.strategy = @{name}")

    if (name == "voxels") != ("diver" in preset):
        field = type(config.load(preset).field).__name__
        with pytest.raises(UserError, match=f"@{name} .* {field} .*{'@voxels' if 'diver' in preset else '@split'}"):
            load()
    else:
        settings = load()
        assert config.load([], settings.to_gin()) == settings
        _, rays, passes = Model(settings.field, settings.renderer).trial()
        assert passes[-1].rgb.shape == rays.origins.shape


@pytest.mark.parametrize("rule", [pl.midpoint, pl.linear_colour])
@pytest.mark.parametrize("name", ["hierarchical", "cones", "split"])
def test_any_strategy_finds_the_same_pixels(name, rule):
    # Cones drop the coarse samples, so they need Mip-NeRF's padding to keep some in front of a surface.
    padding = 0.01 if name == "cones" else 1e-5
    renderer = Renderer(rule, pl.precise, 256, 256, resample_padding=padding, strategy=strategies.BUILT_IN[name]())
    rays = rays_at_origin(32)
    final = jax.jit(Model(Balls(), renderer).render)(PARAMS, rays)[-1]
    np.testing.assert_allclose(final.rgb, brute_force(rays), atol=0.01)


class Unfinished(Strategy):
    pass


class Unrelated:
    def render(self, job, params):
        return []


class Bare(Strategy):
    def render(self, job, params):
        return job.at_points(params["fine"], job.along(job.strata(0, 4)))


@dataclasses.dataclass
class Thawed(Bare):
    count: int = 4


@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        (Unfinished(), "Unfinished lacks render.*Subclass"),
        (Unrelated(), "Unrelated lacks .*networks.*Subclass"),
        (Bare, "Give an instance"),
        (Bare(), "Bare did not return its passes"),
        (Thawed(), "frozen=True"),
        (strategies.GaussLaguerre(), "only renders"),
    ],
)
def test_a_strategy_that_cannot_train_says_why(strategy, message):
    with pytest.raises(UserError, match=message):
        objective.check(Model(NeRF(depth=1, width=4), Renderer(strategy=strategy)), config.Config().training)


def test_strategies_that_differ_never_share_a_compiled_program():
    a, b = Bare(), Bare()
    assert a == b
    b.count = 5
    assert a != b


def test_gauss_laguerre_finds_the_pixels_of_solid_and_empty_rays_with_few_colours():
    rays, renderer = rays_at_origin(32), Renderer(num_coarse=256, strategy=strategies.GaussLaguerre())
    model = Model(Balls(), renderer)
    final = jax.jit(model.render)(PARAMS, rays)[-1]
    decided = (final.opacity > 0.999) | (final.opacity == 0)  # Its steps in opacity show only at outlines.
    assert decided.sum() > 25 and model.queries_per_ray < 256 + 16
    np.testing.assert_allclose(final.rgb[decided], brute_force(rays)[decided], atol=3e-3)


def test_the_authors_samples_reach_from_near_to_far_and_lindisp_evens_their_inverses():
    def coarse(**options):
        model = Model(Balls(peak=0.0), Renderer(num_coarse=5, num_fine=0, strategy=strategies.Authors(**options)))
        return jax.jit(model.render)(PARAMS, rays_at_origin(1), None)[0].s[0, 1:6]

    np.testing.assert_allclose(coarse(), [2, 3, 4, 5, 6])
    np.testing.assert_allclose(1 / coarse(lindisp=True), np.linspace(1 / 2, 1 / 6, 5), rtol=1e-6)


@pytest.mark.parametrize(
    ("rule", "fix", "share"), [(pl.linear, False, 1), (pl.linear, True, 0.5), (linear_left, True, 1)]
)
def test_the_authors_far_wall_has_the_last_samples_colour_or_half_of_it(rule, fix, share):
    model = Model(
        Balls(peak=0.0), Renderer(rule, num_coarse=5, num_fine=0, strategy=strategies.Authors(farcolorfix=fix))
    )
    rays = rays_at_origin(1)
    (final,) = jax.jit(model.render)(PARAMS, rays, jax.random.split(jax.random.key(0), 1))
    np.testing.assert_allclose(
        final.rgb, share * np.clip(0.5 + (rays.origins + final.s[0, 5] * rays.directions) / 3, 0, 1), atol=1e-5
    )
