import jax
import numpy as np
import pytest

import plnerf_jax as pl
from plnerf_jax.fields import MipNeRF
from plnerf_jax.geometry import cones
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering import Model, Renderer
from tests.helpers import make_rays, rays_at_origin


@pytest.mark.parametrize(
    ("kind", "start", "end", "radius"),
    [
        ("bounded", 0.0, 2.0, 0.3),
        ("bounded", 4.0, 4.001, 1e-3),
        ("forward", 0.5, 1.0, 0.1),
        ("unbounded", 4.0, 4.05, 4e-3),
    ],
)
def test_gaussians_match_points_drawn_from_the_solid(kind, start, end, radius):
    random = np.random.default_rng(0)
    axis, space = np.array([2, -1, 2.0]) / 3, Space(kind)
    t, disc = random.uniform(start, end, 1_000_000), random.uniform(-1, 1, (1_000_000, 2))
    widest = radius if kind == "forward" else radius * end
    inside = np.linalg.norm(disc, axis=1) * widest < (radius if kind == "forward" else radius * t)
    across = np.linalg.svd(axis[None])[2][1:]
    origin = np.array([0.5, 0.1, -0.2])
    drawn = np.asarray(space.contract((origin + t[:, None] * axis + widest * disc @ across)[inside]), float)

    samples = cones.gaussians(space, make_rays([origin], axis, radius=radius), np.float32([[start, end]]))
    np.testing.assert_allclose(samples.points[0, 0], drawn.mean(axis=0), atol=0.02 * drawn.std(axis=0).max())
    np.testing.assert_allclose(samples.variances[0, 0], drawn.var(axis=0), rtol=0.02)


def test_the_constant_rule_is_mip_nerf_as_published():
    renderer = Renderer(pl.constant, pl.surrogate, 8, 8, shared_network=True, resample_blur=True, resample_padding=0.01)
    model, rays = Model(MipNeRF(depth=1, width=8, octaves=2), renderer), rays_at_origin(3)
    params = jax.jit(model.init)(jax.random.key(0))
    coarse, fine = jax.jit(model.render)(params, rays)

    edges = np.tile(np.linspace(2, 6, 9, dtype=np.float32), (3, 1))
    tau, _ = model.field.apply(
        {"params": params["fine"]}, cones.gaussians(model.space, rays, edges), rays.views[:, None]
    )
    alpha = 1 - np.exp(-tau * 0.5)
    weights = alpha * np.cumprod(np.c_[np.ones(3), 1 - alpha[:, :-1]], axis=1)
    np.testing.assert_allclose(coarse.weights[:, 1:], weights, atol=1e-6)
    for w, found in zip(weights, fine.s, strict=True):
        peaks = np.maximum(np.r_[w[0], w], np.r_[w, w[-1]])
        total = np.r_[0, np.cumsum((peaks[1:] + peaks[:-1]) / 2 + 0.01)]
        np.testing.assert_allclose(found[1:], np.interp(np.linspace(0, total[-1], 9), total, edges[0]), atol=1e-4)
