"""Marching through baked density, against the samplers on every node of a dense array."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import plnerf_jax as pl
from plnerf_jax.geometry.rays import clip_to_box
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering import Renderer
from plnerf_jax.rendering.baked_density import BLOCK, BakedDensity
from plnerf_jax.rendering.marching import CLEAR, DARK, March
from plnerf_jax.system.tuning import behind_barrier
from plnerf_jax.volume.node_samplers import histogram
from plnerf_jax.volume.rules import log_linear, midpoint
from tests.helpers import rays_at_origin, ring_of_cameras, slow

SIDE, LIMITS, U = 48, (-2.0, 5.0), np.float32([0.1, 0.5, 0.9])
BOX = (-1.5, -1.5, -1.5), (1.5, 1.5, 1.5)


@functools.cache
def vertices():
    """Balls of several sizes and densities, far enough apart that rays skip between them."""
    random, points = np.random.default_rng(0), np.indices((SIDE,) * 3).T
    balls = zip(random.uniform(10, SIDE - 10, (7, 3)), random.uniform(3, 8, 7), random.uniform(90, 255, 7), strict=True)
    values = [peak * np.minimum((radius - np.linalg.norm(points - at, axis=-1)) / 2, 1) for at, radius, peak in balls]
    return np.max(values, axis=0).clip(0).astype(np.uint8)


def baked_in(box):
    blocks = vertices().reshape((SIDE // BLOCK, BLOCK) * 3).transpose(0, 2, 4, 1, 3, 5)
    kept = blocks.any(axis=(3, 4, 5))
    return BakedDensity.of_blocks(box, kept, blocks[kept], np.array(LIMITS))


def density_at(points, box):
    at = (np.asarray(points, float) - box[0]) / (box[1][0] - box[0][0]) * SIDE
    values = ndimage.map_coordinates(vertices().astype(float), np.moveaxis(at, -1, 0), order=1)
    return np.where(values > 0, np.exp(LIMITS[0] + np.ptp(LIMITS) / 255 * values), 0)


def marched(rays, space, renderer, step, opaque_far=False):
    def quantiles(baked, rays):
        march = March(baked, jnp.exp, space, renderer, step, opaque_far)
        return march.quantiles(rays, jnp.tile(U, (len(rays.near), 1)), jnp.full(len(rays.near), 0.5))

    return map(np.asarray, jax.jit(quantiles)(baked_in(space.field_box), rays))


def test_blocks_come_back_as_they_were_and_the_grid_has_their_distances():
    baked = baked_in(BOX)
    again = BakedDensity.of_blocks(BOX, *baked.blocks(), baked.limits)
    assert np.array_equal(again.faces, baked.faces) and np.array_equal(again.grid, baked.grid)
    padded, blocks = np.pad(vertices(), (0, 1)), np.indices(baked.grid.shape).reshape(3, -1).T
    touched = np.array([padded[*(slice(BLOCK * i, BLOCK * i + BLOCK + 1) for i in block)].any() for block in blocks])
    away = np.abs(blocks[:, None] - blocks[touched]).max(axis=-1).min(axis=1)
    assert np.array_equal(np.maximum(-baked.grid.ravel(), 0), away) and away.max() > 2


@pytest.mark.parametrize(
    ("rule", "sampler", "step", "count"),
    [
        (pl.linear, pl.precise, 1.0, 2048),  # So many that the last rays are gathered.
        *slow(
            (midpoint, pl.precise, 2.0, 200),
            (log_linear, pl.precise, 0.7, 200),
            (midpoint, histogram, 1.0, 200),
            (pl.constant, pl.surrogate, 2.0, 200),
        ),
    ],
)
def test_quantiles_are_those_of_the_sampler_on_all_nodes(rule, sampler, step, count):
    rays, space = rays_at_origin(count, spread=0.9), Space(isolated=True)
    x, tau, opacity = marched(rays, space, Renderer(quadrature=rule, sampler=sampler), step)

    width = step * 3 / SIDE
    s = np.asarray(clip_to_box(rays, BOX).near)[:, None] + width * (np.arange(round(5 / width)) + 0.5)
    dense = np.where(s < 6, density_at(space.points(rays, s), BOX), 0)
    whole = np.asarray(pl.weights(s, dense, rule).sum(axis=-1))
    clear, dark = whole < CLEAR / 2, whole > 1 - DARK / 2
    partial = (whole > 2 * CLEAR) & (whole < 1 - 2 * DARK)
    assert min(clear.sum(), dark.sum(), partial.sum()) > count / 20
    assert (opacity[clear] == 0).all() and (opacity[dark] == 1).all()
    np.testing.assert_allclose(opacity[partial], whole[partial], atol=1e-3)
    expected = sampler(s, dense, U / np.where(dark, whole, 1)[:, None], rule) - (rule is pl.constant) * width / 2
    assert np.quantile(np.abs(x - expected)[dark | partial], 0.995) < width / 100
    np.testing.assert_allclose(tau[dark], density_at(space.points(rays, x), BOX)[dark], rtol=2e-3, atol=0.14)


def test_rays_that_all_miss_are_empty():
    rays = rays_at_origin(16)
    *_, opacity = marched(rays._replace(origins=rays.origins + 20), Space(isolated=True), Renderer(), 1.0)
    assert (opacity == 0).all()


@pytest.mark.slow
def test_in_ndc_an_opaque_far_end_takes_the_quantiles_that_are_left():
    space = Space("forward", near=1.0, far=50.0)
    cameras = space.camera_table([ring_of_cameras(1)[0].moved(np.eye(3, 4))])
    rays = space.rays(cameras, np.zeros(768, int), *np.divmod(np.arange(768), 24))
    check_against_integral(rays, space)


@pytest.mark.slow
def test_in_contracted_space_quantiles_are_those_of_a_dense_integral():
    space = Space("unbounded", box=((-0.5,) * 3, (0.5,) * 3), knee=5.0)
    rays = rays_at_origin(300, spread=0.8)
    rays = rays._replace(near=0 * rays.near + 0.1, far=0 * rays.far + 7.49)
    check_against_integral(rays, space)


def check_against_integral(rays, space):
    x, _, opacity = marched(rays, space, Renderer(), 0.25, opaque_far=True)
    s = np.linspace(rays.near, rays.far, 4000, axis=1)
    found = pl.cdf(s, density_at(space.points(rays, s), space.field_box), x, pl.linear)
    at_far = x == np.asarray(rays.far)[:, None]
    assert 0.1 < at_far.mean() < 0.95 and (opacity == 1).all()
    assert np.abs(found - U)[~at_far].max() < 0.05 and (found - U)[at_far].max() < 0.05


def test_the_course_of_a_contracted_ray_is_the_derivative_of_its_points():
    space = Space("unbounded", box=((-0.5, -0.2, -1), (0.7, 0.4, 0.5)))
    rays, t = rays_at_origin(50), np.linspace(0.5, 9, 50, dtype=np.float32)
    expected = jax.jvp(lambda t: space.contract(rays.origins + t[:, None] * rays.directions), (t,), (np.ones_like(t),))
    points, heading, speed = space.course(rays.origins.T, rays.directions.T, t)
    true_speed = np.linalg.norm(expected[1], axis=-1)
    np.testing.assert_allclose(np.transpose(points), expected[0], atol=1e-5)
    np.testing.assert_allclose(np.transpose(heading), expected[1] / true_speed[:, None], atol=1e-4)
    assert (speed >= true_speed - 1e-5).all() and np.isclose(speed, true_speed, rtol=1e-4).mean() > 0.4


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, bool])
def test_a_barrier_keeps_small_integers_that_begin_with_zero(dtype):
    assert jax.jit(behind_barrier)(np.array([0, 1], dtype)).tolist() == [0, 1]
