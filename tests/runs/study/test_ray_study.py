import numpy as np
import pytest

from plnerf_jax import runs
from plnerf_jax.runs.study import ray_study


def test_in_even_fog_every_rule_has_the_closed_form(trained):
    s = np.float32(np.linspace(2, 6, 2048))
    dense = ray_study.DenseRay(
        s, np.float32(0 * s + 0.5), np.float32(np.tile([1, 0.5, 0], (2048, 1))), np.float32([0, 0, 1])
    )
    found = ray_study.study(dense, trained.model.renderer.num_coarse, trained.model.renderer.num_fine, "linear")
    left = np.exp(-2)
    for pixel, cdf in [(found.pixel, found.cdf), *((rule.pixel[7], rule.cdf[7]) for rule in found.rules.values())]:
        np.testing.assert_allclose(pixel, [1 - left, 0.5 * (1 - left), left], atol=1e-4)
        np.testing.assert_allclose(cdf, 1 - np.exp(-0.5 * (s - 2)), atol=1e-4)
    np.testing.assert_allclose(found.nodes[16, 1:-1] - found.nodes[0, 1:-1], 0.5 * 4 / 12, atol=1e-5)


def test_a_pixels_dense_ray_is_near_its_render(trained):
    camera = trained.cameras[3]
    found = runs.inspect_ray(trained, camera, 12, 11)
    np.testing.assert_allclose(found.pixel, trained.render(camera).rgb[11, 12], atol=0.06)
    assert found.cdf[-1] == pytest.approx(trained.render(camera).opacity[11, 12], abs=0.06)


def backwards(values):
    return values[..., 1:], values[..., 1:]


def test_the_runs_own_rule_is_studied_and_others_by_name(trained):
    run = trained.with_bindings([f"Renderer.quadrature = @{__name__}.backwards"])
    found = runs.inspect_ray(run, run.cameras[3], 12, 11, ["log_linear", "linear"])
    assert list(found.rules) == [*ray_study.RULES, "backwards", "log_linear"] and found.rule == "backwards"
    # A geometric mean is below the arithmetic one.
    assert (found.rules["log_linear"].cdf[:, -1] < found.rules["linear"].cdf[:, -1]).all()
    assert len(runs.plot_ray(found).legends[0].get_texts()) == 8
