"""PL-NeRF in JAX. The names here are the maths along one ray, and importing them loads JAX alone."""

from plnerf_jax.volume.compositing import Composite, cdf, composite, weights
from plnerf_jax.volume.rules import Rule, constant, linear
from plnerf_jax.volume.sampling import Sampler, precise, surrogate

__version__ = "0.1.0"

__all__ = [
    "Composite",
    "Rule",
    "Sampler",
    "cdf",
    "composite",
    "constant",
    "linear",
    "precise",
    "surrogate",
    "weights",
]
