"""Evaluating a field at samples. The functions here work on any batch shape, so that skipping can gather rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from plnerf_jax.fields.base import Field, Params, Samples


class Queries(NamedTuple):
    samples: Samples
    noise: Float[Array, "..."]  # Added to density before its activation.
    views: Float[Array, "... 3"]  # The view directions, which broadcast against the points.

    def in_rows(self) -> "Queries":
        """With a view direction for each sample."""
        return self._replace(views=jnp.broadcast_to(self.views, self.samples.points.shape))


def density_and_features(field: Field, params: Params, queries: Queries) -> tuple[Array, Array]:
    raw, features = field.apply_method("geometry", params, queries.samples)
    return field.activation(raw + queries.noise), features


def density_and_colour(field: Field, params: Params, queries: Queries) -> tuple[Array, Array]:
    tau, features = density_and_features(field, params, queries)
    return tau, field.apply_method("colour", params, features, queries.views)


def density(field: Field, params: Params, queries: Queries) -> Float[Array, "..."]:
    return density_and_features(field, params, queries)[0]


def colour(field: Field, params: Params, queries: Queries) -> Float[Array, "... 3"]:
    return density_and_colour(field, params, queries)[1]
