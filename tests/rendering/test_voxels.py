import jax
import numpy as np
import pytest

import plnerf_jax as pl
from plnerf_jax.fields import DIVeR
from plnerf_jax.geometry.lattice import Lattice
from plnerf_jax.rendering import Model, Renderer
from plnerf_jax.rendering.strategies import voxels
from tests.helpers import make_rays, rays_at_origin

LATTICE = Lattice(((-1, -1, -1), (1, 1, 1)), (4, 4, 8))
RAYS = {
    "oblique": ((-3, 0.3, -2), (1, -0.15, 0.8)),
    "backwards": ((2, 2.2, 1.4), (-1, -0.9, -0.7)),
    "along an axis": ((-3, 0.1, 0.3), (1, 0, 0)),
    "along an edge": ((0, 0.5, 3), (0, 0, -1)),
    "through corners": ((-2, -2, -2), (1, 1, 1)),
    "from inside": ((0.2, -0.3, 0.1), (0.3, 1, -0.2)),
    "missing": ((-3, 2, 0), (1, 0.1, 0)),
    "missing in parallel": ((-3, 2, 0), (1, 0, 0)),
    "facing away": ((3, 0, 0), (1, 0, 0)),
}


@pytest.mark.parametrize("name", RAYS)
def test_traversal_matches_small_steps(name):
    rays = make_rays([RAYS[name][0]], RAYS[name][1], near=0, far=8)
    origin, direction = np.array(rays.origins[0], float), np.array(rays.directions[0], float)

    def length_in_each_voxel(t, lengths):
        cells = np.floor((origin + t[:, None] * direction + 1) / LATTICE.cell_size).astype(int)
        inside = ((cells >= 0) & (cells < LATTICE.cells)).all(axis=1)
        return np.bincount(np.ravel_multi_index(cells[inside].T, LATTICE.cells), lengths[inside], 128)

    edges = np.array(jax.jit(voxels.crossings, static_argnums=1)(rays, LATTICE)[0], float)
    assert (np.diff(edges) >= 0).all()
    expected = length_in_each_voxel(np.arange(0.5, 80_000) * 1e-4, np.full(80_000, 1e-4))
    np.testing.assert_allclose(length_in_each_voxel((edges[1:] + edges[:-1]) / 2, np.diff(edges)), expected, atol=2e-4)
    assert edges[-1] - edges[0] == pytest.approx(expected.sum(), abs=2e-4)


def test_both_rules_keep_the_optical_depth_that_the_decoder_gives():
    field, rays = DIVeR(resolution=8, features=4, width=8, activation=jax.nn.softplus), rays_at_origin(20)
    params = jax.jit(Model(field).init)(jax.random.key(0))
    for rule in (pl.constant, pl.linear):
        (final,) = jax.jit(Model(field, Renderer(rule)).render)(params, rays)
        assert final.opacity.min() > 0.1
        np.testing.assert_allclose(final.opacity, 1 - np.exp(-final.tau[:, 1:-1].sum(axis=1)), atol=1e-5)
