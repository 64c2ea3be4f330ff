"""An accelerator's rounding of matrix products, emulated."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from plnerf_jax import config
from plnerf_jax.geometry.refinement import corrected
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.volume.rules import linear_colour
from tests.helpers import Balls, rays_at_origin, ring_of_cameras, tiny_config

SPACE = Space("bounded", 2.0, 6.0, ((-1.5,) * 3, (1.5,) * 3))


@contextlib.contextmanager
def as_on_a_tpu():
    """Any product that does not ask for the highest precision has its factors cut to 7 bits."""
    bind = jax.lax.dot_general_p.bind

    def rounded(*factors, precision, **options):
        if precision != (jax.lax.Precision.HIGHEST,) * 2:
            factors = [jax.lax.reduce_precision(factor, 8, 7) for factor in factors]
        return bind(*factors, precision=precision, **options)

    # The context also keeps these traces apart from other tests'.
    with pytest.MonkeyPatch.context() as patch, jax.default_matmul_precision("bfloat16"):
        patch.setattr(jax.lax.dot_general_p, "bind", rounded)
        yield


def test_geometry_and_quadrature_are_exact_under_the_coarsest_precision():
    model = Model(Balls(matmul_precision="bfloat16"), Renderer(linear_colour, num_coarse=8, num_fine=8), SPACE)
    cameras, params = SPACE.camera_table(ring_of_cameras(3)), model.init(jax.random.key(0))

    def pixels(changes):
        rays = SPACE.rays(
            cameras.replace(poses=corrected(cameras.poses, changes)), *jnp.array([[0, 1, 2], [15] * 3, [9] * 3])
        )
        return (final := model.render(params, rays)[-1]).rgb.sum(), final

    changes = np.random.default_rng(0).normal(0, 0.01, (3, 6))
    exact = jax.jit(jax.grad(pixels, has_aux=True))(changes)
    with as_on_a_tpu():
        jax.tree.map(np.testing.assert_array_equal, jax.jit(jax.grad(pixels, has_aux=True))(changes), exact)
    assert np.abs(exact[0]).max() > 0


@pytest.mark.slow
@pytest.mark.parametrize(("preset", "stage"), [("blender_linear.gin", 0), ("diver_linear.gin", 1)])
def test_the_setting_reaches_a_fields_products_and_is_stored(preset, stage):
    def rendered(precision):
        settings = config.load([], tiny_config("any", f"Model.precision = {precision!r}", preset=preset).to_gin())
        model = Model(settings.field, settings.renderer, SPACE).at_stage(stage)
        params = jax.tree.map(lambda x: np.float32(np.random.default_rng(0).normal(0, 0.3, x.shape)), model.trial()[0])
        return jax.jit(lambda rays: model.render(params, rays)[-1].rgb)(rays_at_origin(8))

    exact = rendered(None)
    with as_on_a_tpu():
        np.testing.assert_allclose(rendered("highest"), exact, atol=1e-6)
        assert np.abs(rendered(None) - exact).max() > 1e-4
