"""Drawing a batch of pixels from the photos on a device, as a pure function of the seed and the step.

Every ray has random numbers of its own, so a device draws its part of a batch without the others.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped, UInt8, UInt32

from plnerf_jax.system.tuning import behind_barrier, fusion_barrier
from plnerf_jax.training.capture import planarity
from plnerf_jax.training.error_map import Errors
from plnerf_jax.training.groups import Groups, pixel_in_patch
from plnerf_jax.training.settings import Training, is_on

_OUTLINE = 3  # Pixels within this distance of the object count as near it.
_REDRAWS = 6
_FIRST_KEY = 2**31  # The numbers below this give the keys that jitter each ray's samples.


@struct.dataclass
class Pool:
    """The views that a batch is drawn from, with their pixels end to end."""

    rgba: UInt32[Array, "pixels"]  # Each pixel's four bytes.
    mask: Bool[Array, "pixels"] | None
    distances: Float[Array, "pixels hypotheses"] | None
    starts: Int[Array, "views"]  # Where each view's pixels begin.
    held: Bool[Array, "views"]  # Which of all the training views are in the pool.
    sizes: Int[Array, "views 2"]  # Each view's width and height.
    areas: Float[Array, "views"]  # The area of a view's pixels, in those of the full-sized photo.
    cut_out: bool = struct.field(pytree_node=False)  # Whether any pixel is transparent.
    extras: dict[str, Shaped[Array, "pixels *channels"]] = struct.field(default_factory=dict)

    @property
    def per_pixel(self) -> dict[str, Any]:
        """The fields that have an entry for each pixel."""
        return {name: getattr(self, name) for name in ("rgba", "mask", "distances", "extras")}

    def index(self, view: Array, column: Array, row: Array) -> Int[Array, "..."]:
        return self.starts[view] + row * self.sizes[view, 0] + column

    def colours(self, index: Int[Array, "..."]) -> UInt8[Array, "... 4"]:
        return jax.lax.bitcast_convert_type(self.rgba[index], jnp.uint8)


class Batch(NamedTuple):
    """Pixels of the training photos."""

    view: Int[Array, "... rays"]  # The index of the training photo, counted on through each of `Data.scales`.
    column: Int[Array, "... rays"]  # From the left.
    row: Int[Array, "... rays"]  # From the top.
    rgba: UInt8[Array, "... rays 4"]  # The photo's pixel, from 0 to 255.
    # The loss weight: the pixel's area, or 0 if masked, times the importance weight under `Training.error_sampling`
    # and `Training.patch_size`. It does not correct for the central crop or for `Training.background_rate`.
    weight: Float[Array, "... rays"]
    distances: Float[Array, "... rays hypotheses"] | None  # True depth, if a built-in loss uses it. 0 is unknown.
    # The value of each map of `Data.extras`, by its name: int32 if its files hold integers, and otherwise float32.
    extras: dict[str, Shaped[Array, "rays *channels"]] = {}


@fusion_barrier
def draw(
    pool: Pool, errors: Errors | None, seed: ArrayLike, step: Array, training: Training, rays: Int[Array, "rays"]
) -> Batch:
    """Samples a pixel for each index in `rays`: uniformly, or by importance from the error map `errors` if given."""
    key = jax.random.fold_in(jax.random.key(seed), step)
    groups, side = Groups.of(training), training.patch_size
    total, in_rows = groups.rays, groups.number * groups.size if side == 1 else 0
    rays = rays if side == 1 else rays % total  # Those that fill up a device are whole patches too.
    in_group, place, singles_before = groups.places(rays)

    def uniform(number: Array, *shape: int) -> Array:
        return jax.random.uniform(jax.random.fold_in(key, jnp.uint32(_FIRST_KEY) + number.astype(jnp.uint32)), shape)

    thins = pool.cut_out and is_on(training.background_rate, off=1) and not training.error_sampling
    tries = 1 + _REDRAWS * thins
    u = fusion_barrier(jax.vmap(lambda ray: uniform(ray, tries, 6 if thins or in_rows else 3), out_axes=-1))(
        rays - place
    )
    held = pool.held
    if training.one_view:
        held = jnp.arange(len(held)) == _choice(held.astype(jnp.int32), uniform(jnp.array(total)))

    cropped = is_on(training.crop_steps) and step < training.phase_end(training.crop_steps)
    extent = jnp.where(cropped, training.crop_fraction, 1.0)
    even = _evenly(pool, held, extent, u)
    pixel, weight = _first_kept(pool, even, u, training.background_rate) if thins else even[:, 0], jnp.ones(len(rays))
    if errors is not None:  # The middles of patches are drawn by error, as single rays are. Rows are drawn evenly.
        number, count = (singles_before, total - in_rows) if side == 1 else (rays // groups.size, groups.number)
        pixel = jnp.where(cropped, pixel, _by_error(pool, errors, held, number, count, u[0]))
    if in_rows:
        of_rows = planarity.pixel_in_row(even[:, 0], place, pool.sizes, u[0, 3:5], training.planarity_revision)
        pixel = jnp.where(in_group, of_rows, pixel)
    view, column, row = pixel = behind_barrier(pixel)
    if errors is not None:  # Each pixel could have come from either draw (Veach's balance heuristic).
        weight = jnp.where(cropped, 1.0, total / (in_rows + (total - in_rows) * _density(pool, errors, held, pixel)))
    if side > 1:
        (view, column, row), evening = pixel_in_patch(pixel, place, side, pool.sizes, extent)
        weight *= evening

    index, weight = pool.index(view, column, row), weight * pool.areas[view]
    weight = weight if pool.mask is None else weight * pool.mask[index]
    distances = None if pool.distances is None else pool.distances[index]
    extras = {name: values[index] for name, values in pool.extras.items()}
    extras = jax.tree.map(lambda x: x.astype(jnp.float32) if x.dtype == jnp.float16 else x, extras)
    return Batch(view, column, row, pool.colours(index), weight, distances, extras)


@fusion_barrier
def _evenly(pool: Pool, held: Array, extent: Array, u: Float[Array, "tries k rays"]) -> Int[Array, "3 tries rays"]:
    """The view, column and row of pixels drawn evenly from the central `extent` of the views that are `held`."""
    view = _choice(held * pool.sizes.prod(axis=1), u[:, 0])
    column, row = (_below(pool.sizes[view, i], 0.5 + extent * (u[:, 1 + i] - 0.5)) for i in range(2))
    return jnp.stack([view, column, row])


@fusion_barrier
def _first_kept(
    pool: Pool, tries: Int[Array, "3 tries rays"], u: Float[Array, "tries 6 rays"], rate: Array | float
) -> Int[Array, "3 rays"]:
    """Each ray's first try that is kept. A pixel is kept only at this `rate` if it and a neighbour are transparent."""
    view, *place = tries
    shifts = (_below(2 * _OUTLINE + 1, u[:, 3 + i]) - _OUTLINE for i in range(2))
    beside = [
        jnp.clip(x + shift, 0, pool.sizes[view, i] - 1) for i, (x, shift) in enumerate(zip(place, shifts, strict=True))
    ]
    alpha = pool.colours(jnp.stack([pool.index(view, *place), pool.index(view, *beside)]))[..., 3]
    kept = (alpha > 0).any(axis=0) | (u[:, 5] < rate)
    first = jnp.where(kept, jnp.arange(len(kept))[:, None], _REDRAWS).min(axis=0)
    return jnp.take_along_axis(tries, first[None, None], axis=1)[:, 0]


@fusion_barrier
def _by_error(
    pool: Pool, errors: Errors, held: Array, number: Array, count: int, u: Float[Array, "k rays"]
) -> Int[Array, "3 rays"]:
    """Pixels drawn by their tile's probability. Each ray is that `number` among `count` stratified draws."""
    tiles, before = errors.tiles, errors.mass_before
    ends = jnp.cumsum(held * errors.view_masses)
    whole, rest = jnp.divmod(ends[-1], count)  # Apart, so that float32 only has to resolve one stratum.
    at = jnp.minimum(number * whole + (number * (rest / count) + u[0] * (ends[-1] / count)).astype(int), ends[-1] - 1)
    view = _interval(ends, at)
    tile = _interval(before, at - ends[view] + before[tiles.starts[view + 1]]) - 1
    top, left = (tiles.side * x for x in jnp.divmod(tile - tiles.starts[view], tiles.across[view]))
    column = left + _below(jnp.minimum(tiles.side, pool.sizes[view, 0] - left), u[1])
    row = top + _below(jnp.minimum(tiles.side, pool.sizes[view, 1] - top), u[2])
    return jnp.stack([view, column, row])


def _density(pool: Pool, errors: Errors, held: Array, pixel: Int[Array, "3 rays"]) -> Float[Array, "rays"]:
    """The probability that `_by_error` gives each of these pixels, over that of an even draw."""
    tiles, before = errors.tiles, errors.mass_before
    mean = (held * errors.view_masses).sum() / (held * pool.sizes.prod(axis=1)).sum()
    tile = tiles.holding(*pixel)
    return (before[tile + 1] - before[tile]) / tiles.areas[tile] / mean


def _choice(masses: Int[Array, "n"], u: Float[Array, "..."]) -> Int[Array, "..."]:
    """Indices drawn in proportion to `masses`."""
    ends = jnp.cumsum(masses)
    return _interval(ends, _below(ends[-1], u))


@fusion_barrier
def _interval(ends: Int[Array, "n"], at: Int[Array, "..."]) -> Int[Array, "..."]:
    """The first of these sorted `ends` that lies above each value. A loop would cost a GPU a kernel for each turn."""
    return jnp.searchsorted(ends, behind_barrier(at), side="right", method="scan_unrolled")


def _below(count: Array | int, u: Float[Array, "..."]) -> Int[Array, "..."]:
    """A whole number from 0 to `count` - 1, even where rounding takes `u` × `count` to the end."""
    return jnp.minimum((u * count).astype(jnp.int32), count - 1)
