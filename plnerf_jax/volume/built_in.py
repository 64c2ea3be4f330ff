"""The rules and samplers that have a short name in a configuration, such as `@linear`."""

from plnerf_jax.volume import authors, node_samplers, rules, sampling

RULES = (rules.constant, *rules.CENTRED)
SAMPLERS = (sampling.surrogate, sampling.precise, node_samplers.histogram, node_samplers.l0, authors.clamped)
