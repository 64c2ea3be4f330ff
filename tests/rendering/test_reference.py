"""One forward pass of the authors' PyTorch code."""

import numpy as np
import pytest

import plnerf_jax as pl
from plnerf_jax.fields import NeRF, Samples, base
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering import Renderer
from plnerf_jax.rendering.context import RenderContext
from plnerf_jax.volume.rules import interval_means
from tests.helpers import make_rays


@pytest.mark.parametrize(("rule", "first_interval"), [(pl.constant, 1), (pl.linear, 0)])
def test_the_authors_weights_give_the_authors_numbers(shared, rule, first_interval):
    stored = np.load(shared / "reference" / "authors_forward.npz")

    def layer(name):
        return {"kernel": stored[f"net/{name}.weight"].T, "bias": stored[f"net/{name}.bias"]}

    heads = {"opacity": "alpha_linear", "bottleneck": "feature_linear", "view": "views_linears.0", "rgb": "rgb_linear"}
    params = {ours: layer(theirs) for ours, theirs in heads.items()}
    params["trunk"] = {f"layer_{i}": layer(f"pts_linears.{i}") for i in range(8)}
    field, rays = NeRF(activation=base.relu, width=32), make_rays(stored["origins"], stored["directions"])

    tau, rgb = field.apply({"params": params}, Samples(stored["points"]), rays.views[:, None])
    context = RenderContext(field, Renderer(rule), Space(), rays, None, None, rays.far, opaque_far=True)
    ours = context.at_points(params, stored["s"])
    # The authors have no interval of zero width before the far end, and under the constant rule none from near.
    weights = np.delete(ours.weights, -2, axis=1)[:, first_interval:]
    depth = (ours.weights * interval_means(ours.s, rule)).sum(axis=-1)
    name = rule.__name__
    found = {"tau": tau, "rgb": rgb, f"{name}_weights": weights, f"{name}_pixel": ours.rgb, f"{name}_depth": depth}
    for key, value in found.items():
        np.testing.assert_allclose(value, stored[key], atol=1e-4, rtol=0, err_msg=key)
