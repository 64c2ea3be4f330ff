import jax
import numpy as np

from plnerf_jax.fields.encoding import encode, encode_gaussian, sine


def waves(x, octaves):
    return np.concatenate([f(2.0**k * x) for k in range(octaves) for f in (np.sin, np.cos)], axis=-1)


def test_sine_is_accurate_far_from_zero():
    x = np.float32(np.random.default_rng(0).uniform(-1e4, 1e4, 100_000))
    assert np.abs(jax.jit(sine)(x) - np.sin(x.astype(float))).max() < 1e-6
    assert np.abs(sine(np.float32([1e12, -3e30]))).max() <= 1


def test_encoding_matches_float64():
    x = np.float32(np.random.default_rng(1).uniform(-6, 6, (100, 3)))
    expected = np.concatenate([x, waves(x.astype(float), 10)], axis=-1)
    np.testing.assert_allclose(jax.jit(encode, static_argnums=1)(x, 10), expected, atol=1e-6)


def test_integrated_encoding_matches_monte_carlo():
    mean, variance = np.array([0.3, -1.2, 2.0]), np.array([0.5, 0.02, 1e-4])
    draws = np.random.default_rng(2).normal(mean, np.sqrt(variance), (200_000, 3))
    np.testing.assert_allclose(encode_gaussian(mean, variance, 8), waves(draws, 8).mean(axis=0), atol=6e-3)
