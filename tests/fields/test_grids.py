import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from plnerf_jax.fields import DIVeR, Grid, Samples
from plnerf_jax.fields.diver import EXPLICIT, GENERATED, segment_mean
from plnerf_jax.geometry.lattice import Lattice, interpolate
from plnerf_jax.kernels.sparse import sparse_map

LATTICE = Lattice(((-1, 0, 2), (1, 3, 3)), (4, 5, 3))


def trilinear(table):
    axes = [np.linspace(low, high, n) for low, high, n in zip(*LATTICE.box, LATTICE.vertices, strict=True)]
    return RegularGridInterpolator(axes, table.reshape(*LATTICE.vertices, *table.shape[1:]))


@pytest.mark.parametrize("channels", [(), (2,)])
def test_interpolation_and_its_gradients_match_scipy(channels):
    random = np.random.default_rng(0)
    table, points = random.random((120, *channels)), random.uniform(*LATTICE.box, (50, 3))

    def read(table, points):
        return interpolate(table, LATTICE.vertices, *LATTICE.locate(points))

    np.testing.assert_allclose(jax.jit(read)(table, points), trilinear(table)(points), atol=1e-5)
    gradients = jax.jit(jax.grad(lambda *a: (read(*a) ** 2).sum(), (0, 1)))(table, points)
    nudges = random.normal(size=table.shape), random.normal(size=points.shape)
    up, down = ((trilinear(table + h * nudges[0])(points + h * nudges[1]) ** 2).sum() for h in (1e-7, -1e-7))
    assert sum(map(np.vdot, gradients, nudges)) == pytest.approx((up - down) / 2e-7, rel=1e-3)


def test_the_mean_over_a_segment_matches_brute_force():
    random = np.random.default_rng(1)
    table, cells = random.normal(size=(120, 3)), random.integers(0, LATTICE.cells, (40, 3))
    fractions = random.random((2, 40, 3))
    fractions[:, 0] = [[0, 0, 0], [1, 1, 1]]  # Corner to corner.
    fractions[:, 1] = [[0, 0.5, 0.5], [1, 0.5, 0.5]]  # Along an axis.
    start, end = LATTICE.box[0] + (cells + fractions) * LATTICE.cell_size
    t = (np.arange(2000) + 0.5)[:, None, None] / 2000
    expected = trilinear(table)(start + t * (end - start)).mean(axis=0)
    samples = Samples(jnp.asarray((start + end) / 2), spans=jnp.asarray(end - start))
    np.testing.assert_allclose(segment_mean(jnp.asarray(table), LATTICE, samples), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("before", "stage"),
    [
        (Grid(box=((0, 0, 0), (1, 1, 1)), start_resolution=4, resolution=8, grow_at=(0.5,), colour_detail=1.0), 1),
        (
            DIVeR(box=((0, 0, 0), (1, 1, 1)), resolution=4, generator_depth=1, generator_width=8, stage=GENERATED),
            EXPLICIT,
        ),
    ],
)
def test_the_next_stage_starts_as_the_same_function(before, stage):
    random = np.random.default_rng(2)
    inputs = Samples(jnp.asarray(random.random((30, 3)))), jnp.ones(3)
    shapes = jax.eval_shape(before.init, jax.random.key(0), *inputs)["params"]
    trained = jax.tree.map(lambda x: jnp.asarray(random.normal(size=x.shape) / 2), shapes)
    after = before.clone(stage=stage)

    @jax.jit
    def outputs(trained):
        versions = (
            (before, trained),
            (after, after.inherit(None, before, trained)),
            before.baked(trained, inputs[0], None),
        )
        return [jnp.column_stack(field.apply({"params": params}, *inputs)) for field, params in versions]

    first, *others = outputs(trained)
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-4)


@pytest.mark.parametrize("share", [0.0, 0.3, 1.0])
def test_sparse_map_equals_masking_in_value_and_gradient(share):
    random = np.random.default_rng(3)
    w, x, mask = random.normal(size=(3, 2)), random.normal(size=(7, 9, 3)), random.random((7, 9)) < share

    def layer(w, x):
        return jnp.cos(x @ w)

    sparse = jax.value_and_grad(lambda w: (sparse_map(layer, w, x, mask, 8) * x[..., :2]).sum())
    dense = jax.value_and_grad(lambda w: (layer(w, x) * mask[..., None] * x[..., :2]).sum())
    for a, b in zip(jax.jit(sparse)(w), jax.jit(dense)(w), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-4)
