import itertools

import jax
import numpy as np
import pytest
from scipy.spatial import Delaunay

from plnerf_jax.geometry.lattice import Lattice
from plnerf_jax.geometry.levels import Levels

BOX, CELLS = ((-1.0, 0.0, 2.0), (2.0, 2.0, 6.0)), (3, 2, 4)  # A cell is a unit cube.


def corners(levels, points):
    return map(np.asarray, jax.jit(lambda points: levels.corners(points, -1))(np.float32(points)))


def test_a_body_centred_level_interpolates_in_the_delaunay_tetrahedra_of_its_vertices():
    points = np.random.default_rng(0).uniform(*BOX, (2000, 3))
    rows, shares = corners(Levels((Lattice(BOX, CELLS),), 12, body_centred=True), points)
    cubic = np.array(list(itertools.product(*(range(-2, n + 2) for n in CELLS)))) + BOX[0]
    mesh = Delaunay(np.concatenate([cubic, cubic + 0.5]))
    found = mesh.find_simplex(points)
    true = np.einsum("nij,nj->ni", mesh.transform[found, :3], points - mesh.transform[found, 3])
    true = np.column_stack([true, 1 - true.sum(axis=1)])
    np.testing.assert_allclose(np.sort(shares[..., 0].T), np.sort(true), atol=1e-5)

    vertices = np.take_along_axis(mesh.simplices[found], true.argsort(), axis=1)
    rows = np.take_along_axis(rows[..., 0].T, shares[..., 0].T.argsort(), axis=1)
    untied = np.diff(np.sort(true)).min(axis=1) > 1e-4
    pairs = {*zip(rows[untied].ravel(), vertices[untied].ravel(), strict=True)}
    assert len(pairs) == len({row for row, _ in pairs}) == len({vertex for _, vertex in pairs}), "A row is one vertex."


@pytest.mark.parametrize("body_centred", [False, True])
def test_points_on_and_beyond_the_faces_stay_in_their_levels_rows(body_centred):
    """Updates scatter without checking their bounds."""
    levels = Levels.over(BOX, 2, 5000, 6, 14, body_centred)
    sides = [np.concatenate([np.linspace(low, high, 13), [low - 9, high + 9]]) for low, high in np.transpose(BOX)]
    rows, shares = corners(levels, list(itertools.product(*sides)))
    ends = np.cumsum(levels.sizes)
    assert (ends - levels.sizes <= rows).all() and (rows < ends).all()
    np.testing.assert_allclose(shares.sum(axis=0), 1, atol=1e-5)


def test_both_lattices_have_about_as_many_vertices():
    cubic, centred = (Levels.over(BOX, 200, 400, 2, 30, body_centred) for body_centred in (False, True))
    np.testing.assert_allclose([centred.sizes / cubic.sizes, centred.spacings / cubic.spacings], 1, rtol=0.06)
