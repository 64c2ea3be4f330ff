import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plnerf_jax as pl
from plnerf_jax.fields import Field, NeRF
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering import Model, Renderer, strategies
from plnerf_jax.rendering.images import ImageRenderer
from tests.helpers import Balls, make_rays, rays_at_origin, ring_of_cameras

PARAMS = {"coarse": {"gain": jnp.ones(())}, "fine": {"gain": jnp.ones(())}}
ALONE = Space(isolated=True)


class SplitBalls(Field):
    """`Balls`, sampled as the grid field is."""

    activation: object = jax.nn.relu
    usual_strategy = "split"

    def geometry(self, samples):
        return Balls(parent=None).apply_method("geometry", PARAMS["fine"], samples)

    colour = Balls.colour


def brute_force(rays):
    s = np.linspace(2, 6, 4001)
    points = np.asarray(rays.origins)[:, None] + s[:, None] * np.asarray(rays.directions)[:, None]
    tau = 50 * np.clip(0.5 + (0.7 - np.linalg.norm(points, axis=-1)) / 0.1, 0, 1)
    w = tau * 1e-3 * np.exp(-(np.cumsum(tau, axis=1) - tau / 2) * 1e-3)
    return (w[..., None] * (0.5 + points / 3)).sum(axis=1) + 1 - w.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("rule", [pl.constant, pl.linear])
@pytest.mark.parametrize("sampler", [pl.surrogate, pl.precise])
@pytest.mark.parametrize("field", [Balls(), SplitBalls()], ids=["points", "split"])
def test_pixels_match_brute_force(field, rule, sampler):
    rays = rays_at_origin(32)
    final = jax.jit(Model(field, Renderer(rule, sampler, 256, 32)).render)(PARAMS, rays)[-1]
    np.testing.assert_allclose(final.rgb, brute_force(rays), atol=0.01)


def test_one_ray_under_vmap_equals_the_batch():
    model, rays = Model(Balls(), Renderer(num_coarse=16, num_fine=8, noise=1.0)), rays_at_origin(6)
    keys = jax.random.split(jax.random.key(0), 6)
    mapped = jax.jit(jax.vmap(model.render, (None, 0, 0)))(PARAMS, rays, keys)[-1]
    np.testing.assert_allclose(mapped.rgb, jax.jit(model.render)(PARAMS, rays, keys)[-1].rgb, atol=1e-5)


@pytest.mark.parametrize(("opaque", "opacity"), [(False, 0), (True, 1)])
def test_an_empty_ray_shows_the_background_unless_the_far_end_is_opaque(opaque, opacity):
    model, ray = Model(Balls(), Renderer(num_coarse=64, opaque_far=opaque)), make_rays((0, 4, 1.2), (0, -1, 0))
    final = jax.jit(model.render)(PARAMS, ray)[-1]
    assert final.opacity == opacity
    np.testing.assert_allclose(final.rgb, [0.5, 0, 0.9] if opaque else 1, atol=1e-5)
    assert model.distance(final, ray) == pytest.approx(6, abs=0.05)


@pytest.mark.slow
@pytest.mark.optimised(True)  # It takes 400 samples on each ray.
@pytest.mark.parametrize("tighten", [False, True])
def test_skipping_keeps_the_image_and_thin_parts(tighten):
    # The second ball is a cell and a half across.
    field = Balls(balls=((0.5, 0, 0, 0.5), (-0.6, 0.3, 0.2, 0.035)), edge=0.02, peak=200.0)
    dense = Model(field, Renderer(num_coarse=400, num_fine=16, occupancy_resolution=64), ALONE)
    skipping, camera = dense.with_renderer(skip=True, tighten=tighten), ring_of_cameras(width=64, height=64)[2]
    occupancy = jax.jit(skipping.occupancy_grid)(PARAMS)
    expected, found = ImageRenderer(dense, PARAMS)(camera), ImageRenderer(skipping, PARAMS, occupancy)(camera)
    column, row = camera.project(np.array([field.balls[1][:3]]))[0][0].astype(int)
    assert (occupancy.floor >= 0).mean() < 0.05
    assert found.opacity[row, column] > 0.9
    np.testing.assert_allclose(found.rgb, expected.rgb, atol=0.03)


def test_the_linear_rule_puts_no_matter_in_a_skipped_gap():
    field = Balls(balls=((-1, 0, 0, 0.3), (1, 0, 0, 0.3)), peak=1.0)
    model = Model(field, Renderer(num_coarse=64, num_fine=32, skip=True, tighten=True, occupancy_resolution=48), ALONE)
    final = jax.jit(lambda p: model.render(p, make_rays((-4, 0, 0), (1, 0, 0)), None, model.occupancy_grid(p)))(PARAMS)[
        -1
    ]
    entering, leaving = pl.cdf(final.s, final.tau, np.array([3.45, 4.55]), pl.linear)
    assert leaving == entering
    assert final.opacity == pytest.approx(1 - np.exp(-1.2), abs=5e-3)


def test_rays_end_where_no_light_is_left():
    model = Model(Balls(peak=100.0), Renderer(skip=True, occupancy_resolution=64), ALONE)
    rays = make_rays([(-4, 0, 0), (-4, 1.2, 0)], (1, 0, 0))
    near, far = jax.jit(lambda p: model.occupancy_grid(p).visible_range(rays, ALONE))(PARAMS)
    assert 3.0 < near[0] < 3.25 and 3.4 < far[0] < 3.8  # The ball spans 3.25 to 4.75.
    assert near[1] == far[1]


def test_bfloat16_changes_only_the_networks():
    model, rays = Model(NeRF(depth=2, width=16), Renderer(num_coarse=16, num_fine=0)), rays_at_origin(8)
    params = jax.jit(model.init)(jax.random.key(0))
    half = Model(model.field.clone(dtype=jnp.bfloat16), model.renderer)
    a, b = (jax.jit(m.render)(params, rays)[-1] for m in (model, half))
    assert all(x.dtype == jnp.float32 for x in jax.tree.leaves(b))
    np.testing.assert_array_equal(a.s, b.s)
    assert 0 < np.abs(a.rgb - b.rgb).max() < 0.02


def test_an_image_is_its_pixels_rays_whatever_the_block_size():
    model, camera = Model(Balls(), Renderer(num_coarse=16, num_fine=4)), ring_of_cameras(width=131, height=67)[1]
    rays = make_rays(camera.centre, camera.directions())
    expected = jax.jit(model.render)(PARAMS, rays)[-1].rgb
    np.testing.assert_allclose(
        ImageRenderer(model.with_renderer(block_size=7), PARAMS)(camera).rgb, expected, atol=1e-3
    )


@pytest.mark.slow
def test_an_image_leaves_out_only_the_rays_that_the_first_proposal_finds_empty():
    renderer = Renderer(pl.linear, pl.surrogate, 32, 32, strategy=strategies.Deferred(12, 4, 8))
    model, camera = Model(Balls(), renderer, ALONE), ring_of_cameras(1)[0]
    params, lattice = model.init(jax.random.key(0)), model.modules["first_proposal"].table_levels().lattices[0]
    everything = ImageRenderer(model, params)(camera).opacity
    z, y, x = np.meshgrid(*[np.linspace(-1.5, 1.5, n) for n in lattice.vertices], indexing="ij")

    def with_ball(radius):
        table = np.where(x**2 + y**2 + z**2 < radius**2, -1.0, -30.0).reshape(-1, 1)
        return ImageRenderer(model, params | {"first_proposal": {"table": np.float32(table)}})(camera).opacity

    assert everything.max() > 0.99 and not with_ball(0.0).any()
    assert ((with_ball(1.2) > 0.5) == (everything > 0.5)).mean() > 0.98
