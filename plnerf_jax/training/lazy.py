"""Adam on only those rows of a large table that a batch touched. Runs under `pmap`.

The other rows keep their values and moments, as in PyTorch's SparseAdam.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from plnerf_jax.devices import AXIS, on_cpu
from plnerf_jax.kernels.sparse import living


class Table(NamedTuple):
    values: Float[Array, "rows width"]
    mu: Float[Array, "shard"]  # This device's shards of Adam's moments.
    nu: Float[Array, "shard"]


def row_squares(gradient: Float[Array, "rows width"]) -> Float[Array, "rows"]:
    """Summed over the devices' own gradients."""
    return jax.lax.psum(jnp.einsum("rw,rw->r", gradient, gradient), AXIS)


def updated(
    table: Table,
    gradient: Float[Array, "rows width"],
    touched: Bool[Array, "rows"],
    optimiser: optax.GradientTransformation,
    state: Any,
    rate: Array,
) -> Table:
    """`gradient` is this device's own, and `state` the optimiser's before this step, for its count."""
    count, me, (rows, width) = jax.lax.psum(1, AXIS), jax.lax.axis_index(AXIS), table.values.shape
    owned = table.mu.size // width
    chunk = min(2048 if on_cpu() else 65536, owned)
    by_owner = jnp.pad(touched, (0, count * owned - rows)).reshape(count, owned)
    lists = jax.lax.all_gather(living(by_owner[me], chunk), AXIS)

    def some(i: Array, table: Table) -> Table:
        local = lists[:, i]
        index = jnp.where(local < owned, local + owned * jnp.arange(count)[:, None], rows)
        summed = jax.lax.psum_scatter(gradient.at[index].get(mode="clip"), AXIS)
        old, mu, nu = (
            x.at[at].get(mode="clip") for x, at in zip(table, (index[me], local[me], local[me]), strict=True)
        )
        direction, (_, adam, *_) = optimiser.update(
            summed, (state[0], state[1]._replace(mu=mu, nu=nu), *state[2:]), old
        )
        new = jax.lax.all_gather(old - rate * direction, AXIS), adam.mu, adam.nu
        places = index, local[me], local[me]
        return Table(*(x.at[at].set(to, mode="drop") for x, at, to in zip(table, places, new, strict=True)))

    start = Table(table.values, table.mu.reshape(owned, width), table.nu.reshape(owned, width))
    values, mu, nu = jax.lax.fori_loop(0, (lists[:, :, 0] < owned).sum(axis=1).max(), some, start)
    return Table(values, mu.ravel(), nu.ravel())
