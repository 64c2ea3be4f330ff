import jax
import jax.numpy as jnp
import numpy as np

from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering import Renderer
from plnerf_jax.rendering.context import RenderContext
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.volume.compositing import weights
from tests.helpers import Balls, rays_at_origin


def test_gradients_pass_through_the_sampler_only_when_asked():
    rays, s, u = rays_at_origin(1), jnp.linspace(2, 6, 5)[None], jnp.array([[0.1, 0.45, 0.8]])
    context = RenderContext(Balls(), Renderer(), Space(), rays, None, None, rays.far, False)

    def drawn(tau, **options):
        w = weights(s, tau[None], context.renderer.quadrature)
        return context.resample(Pass(jnp.zeros((1, 3)), w.sum(-1), w, s, tau[None], s), u, **options).sum()

    tau, steps = jnp.array([0.3, 0.5, 0.2, 0.9, 0.4]), 2e-3 * np.eye(5, dtype=np.float32)
    both = jax.jit(jax.value_and_grad(lambda tau: drawn(tau, gradient=True)))
    differences = [(both(tau + step)[0] - both(tau - step)[0]) / 4e-3 for step in steps]
    assert np.abs(differences).min() > 0.01
    np.testing.assert_allclose(both(tau)[1], differences, atol=2e-3)
    assert not jax.jit(jax.grad(drawn))(tau).any()
