import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from plnerf_jax.evaluation import metrics

A = np.random.default_rng(0).random((20, 24, 3))
B = np.clip(A + np.random.default_rng(1).normal(0, 0.2, A.shape), 0, 1)


@pytest.mark.parametrize("variant", ["gaussian", "uniform"])
def test_ssim_matches_its_definition(variant):
    taps = np.exp(-(np.arange(-5, 6) ** 2) / 4.5) if variant == "gaussian" else np.ones(7)
    window, unbias = np.outer(taps, taps) / taps.sum() ** 2, 1 if variant == "gaussian" else 49 / 48

    def mean(x):
        return (sliding_window_view(x, window.shape, (0, 1)) * window).sum(axis=(-1, -2))

    a, b = mean(A), mean(B)
    covariance, variances = unbias * (mean(A * B) - a * b), unbias * (mean(A**2 + B**2) - a**2 - b**2)
    local = (2 * a * b + 1e-4) * (2 * covariance + 9e-4) / ((a**2 + b**2 + 1e-4) * (variances + 9e-4))
    assert metrics.ssim(A, B, variant) == pytest.approx(local.mean())
    assert metrics.ssim(A[:6], B[:6], variant) is None


def test_masked_pixels_do_not_count():
    mask = np.indices((20, 24))[1] < 12
    assert metrics.psnr(A, A + 0.1) == pytest.approx(20)
    assert metrics.psnr(A, np.where(mask[..., None], A + 0.01, B), mask) == pytest.approx(40)
    assert metrics.ssim(A, np.where(mask[..., None], A, B), mask=mask) == pytest.approx(1)


def test_depth_rmse_takes_the_nearest_known_hypothesis():
    truth = np.array([[[4.0, 1.0], [0, 0], [0, 7.0]]])
    assert metrics.depth_rmse(np.full((1, 3), 3.0), truth) == pytest.approx(np.sqrt(17 / 2))
    assert metrics.depth_rmse(np.ones((1, 3)), 0 * truth) is None
