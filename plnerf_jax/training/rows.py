"""Short rows of pixels within a batch, along which `Training.planarity_weight` measures how depth bends."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

ROW, ROW_EVERY = 4, 16  # The first four of every 16 rays lie in a row.

_SHORTEST, _LONGEST = 0.04, 0.32  # The range of a row's spacing, as a share of the photo's shorter side.


def count(rays: int) -> int:
    """The rows in a batch of this many rays. At least one ray is left over."""
    return len(range(0, rays - ROW, ROW_EVERY))


def places(
    rays: Int[Array, "rays"], in_rows: int
) -> tuple[Bool[Array, "rays"], Int[Array, "rays"], Int[Array, "rays"]]:
    """Whether each ray is in a row, its place there, and how many single rays precede it, if `in_rows` are in rows."""
    row, place = jnp.divmod(rays, ROW_EVERY)
    in_row = (place < ROW) & (row * ROW < in_rows)
    return in_row, jnp.where(in_row, place, 0), rays - jnp.minimum(row * ROW + jnp.minimum(place, ROW), in_rows)


def windows(values: Array, length: int = ROW) -> Array:
    """Every run of this many consecutive values, along a new first axis."""
    return jnp.stack([values[i : len(values) - length + 1 + i] for i in range(length)])


def starts(view: Array, column: Array, row: Array, counted: Array) -> Bool[Array, "rays-3"]:
    """The rays at which a row of counted pixels starts. It tells by the pixels, so a batch may be cut anywhere."""
    steps = jnp.diff(windows(jnp.column_stack([view, column, row])), axis=0)
    even = (steps == steps[0]).all(axis=(0, 2)) & (steps[0, :, 0] == 0) & steps[0].any(axis=-1)
    return even & windows(counted).all(axis=0)


def pixel_in_row(
    middle: Int[Array, "3 rays"], place: Int[Array, "rays"], sizes: Int[Array, "views 2"], u: Float[Array, "2 rays"]
) -> Int[Array, "3 rays"]:
    """The view, column and row at this `place` in a row through `middle`. `u` chooses the row's direction and spacing.

    Short rows smooth a surface, and long ones tie it to the textured parts around it.
    """
    size, angle, share = sizes[middle[0]].T, jnp.pi * u[0], _SHORTEST * (_LONGEST / _SHORTEST) ** u[1]
    step = jnp.maximum(share * size.min(axis=0), 1) * jnp.stack([jnp.cos(angle), jnp.sin(angle)])
    step = jnp.clip(jnp.rint(step).astype(jnp.int32), -((size - 1) // (ROW - 1)), (size - 1) // (ROW - 1))
    span = (ROW - 1) * step  # A row that would cross the photo's edge is moved inside.
    first = jnp.clip(middle[1:] - span // 2, jnp.maximum(-span, 0), size - 1 - jnp.maximum(span, 0))
    return jnp.concatenate([middle[:1], first + step * place])
