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
from tests.helpers import TINY, Balls, rays_at_origin
from tests.rendering.test_model import PARAMS, brute_force

PRESETS = ["blender_linear.gin", "mipnerf_linear.gin", "diver_linear.gin", "fast.gin"]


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
