"""Reading a field's table in the way that lets training update it sparsely."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from plnerf_jax.fields.base import Field
from plnerf_jax.kernels.owners import from_owners
from plnerf_jax.kernels.probes import probed
from plnerf_jax.kernels.tables import blend
from plnerf_jax.system.tuning import fusion_barrier


def is_sparse(field: Field) -> bool:
    """Whether training is updating this field's table sparsely, so that it must be read with `read_table`."""
    return field.has_variable("params", "probe")


def read_table(
    field: Field, table: Float[Array, "rows features"], points: Float[Array, "... 3"]
) -> Float[Array, "levels ... features"]:
    """Each level's features at these points.

    Training may put two things beside the parameters: a "probe", which takes the features' gradient, and
    "own_levels", the only levels that are up to date on this device.
    """
    levels = field.table_levels()
    probe: Any = field.get_variable("params", "probe")
    own: Any = field.get_variable("params", "own_levels")
    assert levels is not None
    table, own = table if probe is None else jax.lax.stop_gradient(table), own if own is None else own.astype(int)

    @fusion_barrier
    def read(points: Array) -> Array:
        return blend(table, *fusion_barrier(levels.corners)(points, 0, own))

    values = read(points) if own is None else from_owners(read, points)[: len(levels.lattices)]
    return values if probe is None else probed(values, points, probe)


@fusion_barrier
def read_features(
    field: Field,
    table: Float[Array, "rows features"],
    points: Float[Array, "... 3"],
    in_use: Float[Array, "... levels"],
) -> Float[Array, "... levels*features"]:
    """The features of all levels side by side, each level's multiplied by its share `in_use`."""
    values = jnp.moveaxis(read_table(field, table, points), 0, -2) * in_use[..., None]
    return values.reshape(*points.shape[:-1], -1)
