import dataclasses
import itertools

import jax
import numpy as np
import pytest

import plnerf_jax as pl
from plnerf_jax import config
from plnerf_jax.fields import NeRF
from plnerf_jax.geometry.rays import clip_to_box
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering import Model, Renderer, Strategy, strategies
from plnerf_jax.system.errors import UserError
from plnerf_jax.training import checking
from plnerf_jax.volume.rules import linear_left
from tests.helpers import GRID, HASH_GRID, TINY, Balls, rays_at_origin, slow
from tests.rendering.bakes import baked_everywhere
from tests.rendering.test_model import PARAMS, brute_force

PRESETS = ["blender_linear.gin", "mipnerf_linear.gin", "diver_linear.gin", GRID, HASH_GRID]


def pairings():
    """Those that render are slow, except for one of each strategy."""
    quick = {"cones": "mipnerf_linear.gin", "split": GRID, "proposal": HASH_GRID}
    for preset, name in itertools.product(PRESETS, [name for name in strategies.BUILT_IN if name != "baked"]):
        is_slow = name != "voxels" and "diver" not in preset and preset != quick.get(name, PRESETS[0])
        yield pytest.param(preset, name, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize(("preset", "name"), list(pairings()))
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
        assert_renders_its_field(settings)


@pytest.mark.parametrize("preset", [PRESETS[0], *slow("mipnerf_linear.gin", GRID, HASH_GRID)])
def test_baked_density_renders_its_field(preset):
    bindings = "strategy = @baked", "quadrature = @midpoint", "sampler = @precise"
    settings = config.load([preset, "small.gin", TINY], [*(f"Renderer.{x}" for x in bindings), "baked.quantiles = 64"])
    assert_renders_its_field(settings)


def assert_renders_its_field(settings):
    """Against the integral, in float64, of what the untrained field gives at 600 points along each ray."""
    field = settings.field.clone(activation=mild)
    model = Model(field, settings.renderer, Space(isolated=True))
    model = model.with_renderer(num_coarse=96, num_fine=96, skip=False, tighten=False, resample_padding=0.01)
    rays = clip_to_box(rays_at_origin(4), model.space.field_box)
    s = np.linspace(rays.near, rays.far, 601, axis=1)
    points = (rays.origins[:, None] + (s[:, 1:, None] + s[:, :-1, None]) / 2 * rays.directions[:, None]).reshape(-1, 3)

    @jax.jit
    def both(key, voxels):
        params, views = model.init(key), np.repeat(rays.views, 600, axis=0)
        return model.render(params, rays, None, voxels)[-1].rgb, model.query(params, points, views)

    key = jax.random.key(0)
    voxels = baked_everywhere(model, jax.jit(model.init)(key)) if model.strategy.name == "baked" else None
    pixels, (tau, rgb) = jax.tree.map(np.float64, both(key, voxels))
    depths = tau.reshape(4, 600) * np.diff(s)
    if model.counts_voxels:  # A voxel's optical depth does not depend on how much of it a ray crosses.
        cells = np.floor((np.asarray(points) + 1.5) / field.lattice().cell_size).reshape(4, 600, 3) @ [1, 100, 10_000]
        depths = tau.reshape(4, 600) * field.lattice().spacing / (cells[:, None] == cells[:, :, None]).sum(axis=-1)
    w = -np.expm1(-depths) * np.exp(depths - np.cumsum(depths, axis=1))
    rgb = rgb.reshape(4, 600, 3)
    # The scene is bounded, and without jitter the authors' opaque far end has no thickness, so white lies behind.
    true = (w[..., None] * rgb).sum(axis=1) + 1 - w.sum(axis=1, keepdims=True)
    # Gauss-Laguerre knows a ray's opacity only to its nearest root, and deferred shading averages features.
    np.testing.assert_allclose(
        pixels, true, atol={"gauss_laguerre": 0.07, "deferred": 0.03}.get(model.strategy.name, 0.02)
    )
    assert np.abs(true - 1).min() > 0.15


def mild(raw):
    return 0.7 + 0.3 * jax.numpy.tanh(raw)


@pytest.mark.parametrize("rule", [pl.linear_colour, *slow(pl.midpoint, pl.linear_emission)])
@pytest.mark.parametrize("name", ["hierarchical", "cones", "split"])
def test_any_strategy_finds_the_same_pixels(name, rule):
    # Cones drop the coarse samples, so they need Mip-NeRF's padding to keep some in front of a surface.
    padding = 0.01 if name == "cones" else 1e-5
    renderer = Renderer(rule, pl.precise, 256, 256, resample_padding=padding, strategy=strategies.BUILT_IN[name]())
    rays = rays_at_origin(32)
    final = jax.jit(Model(Balls(), renderer).render)(PARAMS, rays)[-1]
    np.testing.assert_allclose(final.rgb, brute_force(rays), atol=0.01)


@pytest.mark.parametrize(
    ("rule", "opaque_far"),
    [(pl.linear_colour, False), *slow((pl.midpoint, True), (pl.constant, False), (pl.linear_emission, True))],
)
def test_deferred_shading_is_exact_for_a_colour_that_is_linear_in_the_features(rule, opaque_far):
    renderer = Renderer(rule, pl.surrogate, 16, 400, opaque_far=opaque_far, strategy=strategies.Deferred(4, 8, 8))
    model, rays = Model(Balls(peak=4.0), renderer, Space(box=((-4,) * 3, (4,) * 3))), rays_at_origin(8, spread=0.1)
    final = jax.jit(lambda key: model.render(model.init(key), rays)[-1])(jax.random.key(0))
    s = final.s.at[:, -1].set(final.s[:, -2]).at[:, 0].set(final.s[:, 1])  # The ends repeat their neighbours' colour.
    each = pl.composite(final.s, final.tau, 0.5 + model.space.points(rays, s) / 3, rule, 1.0)
    np.testing.assert_allclose(final.rgb, each.rgb, atol=5e-4)
    assert opaque_far or final.opacity.min() > 0.9


class Unfinished(Strategy):
    pass


class Unrelated:
    def render(self, context, params):
        return []


class Bare(Strategy):
    def render(self, context, params):
        return context.at_points(params["fine"], context.along(context.stratified(0, 4)))


@dataclasses.dataclass
class Thawed(Bare):
    count: int = 4


@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        (Unfinished(), "Unfinished is not a complete strategy. Subclass"),
        (Unrelated(), "Unrelated is not a complete strategy. Subclass"),
        (Bare, "Give an instance"),
        (Bare(), "Bare did not return its passes"),
        (Thawed(), "frozen=True"),
        (strategies.GaussLaguerre(), "only renders"),
    ],
)
def test_a_strategy_that_cannot_train_says_why(strategy, message):
    with pytest.raises(UserError, match=message):
        checking.check(Model(NeRF(depth=1, width=4), Renderer(strategy=strategy)), config.Config().training)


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
