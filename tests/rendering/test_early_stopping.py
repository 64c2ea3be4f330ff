import jax
import numpy as np
import pytest

from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies.cones import Cones
from plnerf_jax.volume import rules
from tests.helpers import Balls, rays_at_origin, slow

SPACE = Space("bounded", 2.0, 6.0, ((-1.5,) * 3, (1.5,) * 3))


@pytest.mark.parametrize(
    ("rule", "peak", "options"),
    [
        (rules.linear_colour, 50.0, {}),
        *slow((rules.linear_emission, 50.0, {"opaque_far": True}), (rules.constant, 50.0, {"opaque_far": True})),
        *slow((rules.midpoint, 1.0, {"strategy": Cones()})),  # Nothing is hidden, so every sample must be asked.
    ],
)
def test_it_gives_the_dense_pixels_and_gradient_and_queries_nothing_occluded(rule, peak, options):
    renderer = Renderer(rule, num_coarse=48, num_fine=16, occupancy_resolution=4, **options)
    dense, rays = Model(Balls(peak=peak), renderer, SPACE), rays_at_origin(24)
    params, everywhere = dense.init(jax.random.key(0)), Occupancy.full(dense.occupancy_lattice)

    def rendered(model):
        def total(params):
            return (final := model.render(params, rays, occupancy=everywhere)[-1]).rgb.sum(), final

        return jax.jit(jax.grad(total, has_aux=True))(params)

    (slope, final), (true_slope, true) = rendered(dense.with_renderer(skip=True, march=True)), rendered(dense)
    np.testing.assert_allclose(final.rgb, true.rgb, atol=3e-3)
    np.testing.assert_allclose(slope["fine"]["gain"], true_slope["fine"]["gain"], rtol=0.02, atol=0.01)
    asked = np.count_nonzero(final.tau) / np.count_nonzero(true.tau)
    assert asked < 0.8 if peak > 1 else asked == 1


@pytest.mark.parametrize("march", [False, True])
def test_skipping_keeps_a_surface_that_ends_the_light_between_two_samples(march):
    renderer = Renderer(rules.linear, num_coarse=12, num_fine=0, occupancy_resolution=48)
    dense, rays = Model(Balls(peak=1e5), renderer, SPACE), rays_at_origin(24)
    params, skipping = dense.init(jax.random.key(0)), dense.with_renderer(skip=True, march=march)
    found = jax.jit(lambda: skipping.render(params, rays, occupancy=skipping.occupancy_grid(params))[-1].opacity)()
    true = jax.jit(dense.render)(params, rays)[-1].opacity
    assert true.mean() > 0.5
    np.testing.assert_allclose(found, true, atol=0.01)
