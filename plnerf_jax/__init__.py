"""PL-NeRF in JAX. The names here are the maths along one ray, and importing them loads JAX alone."""

from plnerf_jax import compat
from plnerf_jax.volume.compositing import Composite, cdf, composite, weights
from plnerf_jax.volume.node_samplers import histogram, l0
from plnerf_jax.volume.rules import Profile, Rule, constant, linear, linear_colour, linear_emission, midpoint
from plnerf_jax.volume.sampling import Sampler, precise, surrogate

__version__ = "0.1.0"

__all__ = [
    "Composite",
    "Profile",
    "Rule",
    "Sampler",
    "cdf",
    "composite",
    "constant",
    "histogram",
    "l0",
    "linear",
    "linear_colour",
    "linear_emission",
    "midpoint",
    "precise",
    "surrogate",
    "weights",
]

compat.install()  # Keeps the names of earlier releases working.
