"""Evaluating a field at samples. The functions here work on any batch shape, so that skipping can gather rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Jaxpr
from jaxtyping import Array, Float

from plnerf_jax.fields.base import Field, Params, Samples, Shading

_MARK = "query"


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


def density_and_shading(field: Field, params: Params, queries: Queries) -> tuple[Array, Shading]:
    tau, features = density_and_features(field, params, queries)
    return tau, field.shaded(params, features, queries.views)


def density(field: Field, params: Params, queries: Queries) -> Float[Array, "..."]:
    return density_and_features(field, params, queries)[0]


def shading(field: Field, params: Params, queries: Queries) -> Shading:
    return density_and_shading(field, params, queries)[1]


def traced(function: Callable[..., Any], *shapes: Any, counted: Callable[[Field], bool]) -> int | None:
    """The number of samples at which `function` queries the `counted` fields, found without computing anything.

    It is None if that depends on the values, as in a loop that runs for as long as samples are left.
    """
    within: list[nn.Module] = []

    def marking(method: Callable[..., Any], arguments: Any, options: Any, context: Any) -> Any:
        if within or context.method_name != "geometry" or not isinstance(context.module, Field):
            return method(*arguments, **options)
        within.append(context.module)  # A field that is made of others is queried once.
        raw, features = method(*arguments, **options)
        within.pop()
        return checkpoint_name(raw, _MARK) if counted(context.module.clone()) else raw, features

    with nn.intercept_methods(marking), jax.disable_jit():  # Or an earlier trace would be used, which has no marks.
        return _marked(jax.make_jaxpr(lambda *inputs: function(*inputs))(*shapes).jaxpr)


def _marked(program: Jaxpr) -> int | None:
    total = 0
    for step in program.eqns:
        parts = (getattr(part, "jaxpr", part) for part in jax.tree.leaves(dict(step.params)))
        counts = [_marked(part) for part in parts if isinstance(part, Jaxpr)]
        if None in counts or (step.primitive.name == "while" and any(counts)):
            return None
        total += max(filter(None, counts), default=0) * step.params.get("length", 1)  # Of branches, one is taken.
        if step.primitive.name == "name" and step.params["name"] == _MARK:
            total += step.outvars[0].aval.size  # type: ignore[attr-defined]
    return total
