"""How releases up to c8d3b81 drew a batch, with NumPy on the host. It is the oracle for the drawing on the devices."""

import contextlib
from unittest import mock

import jax
import numpy as np

from plnerf_jax.compat.drawing import ErrorMap, around, indices
from plnerf_jax.training import dispatch
from plnerf_jax.training.batches import Batch


def draw(pixels, step, training, errors=None):
    pool, random = pixels.pool, np.random.default_rng([training.seed, step])
    sizes, starts = pixels.sizes, np.append(pool.starts, len(pool.rgba))
    rgba = pool.rgba[:, None].view(np.uint8)
    extent = training.crop_fraction if step < training.phase_end(training.crop_steps) else 1.0
    only = int(random.integers(len(sizes))) if training.one_view else None
    among = starts[[0, -1]] if only is None else starts[only : only + 2]

    def index(view, column, row):
        return starts[view] + row * sizes[view, 0] + column

    def evenly(count):
        view = np.searchsorted(starts, random.integers(*among, size=count), side="right") - 1
        return np.vstack([view, (sizes[view] * (0.5 + extent * (random.random((count, 2)) - 0.5))).astype(int).T])

    in_rows = indices(training.batch_size if training.planarity_weight else 0)
    count = training.batch_size - in_rows.size
    if errors and extent == 1:
        chosen, weight = errors.draw(random, count, only)
    else:
        chosen, weight, pending = evenly(count), np.ones(count, np.float32), np.arange(count)
        for _ in range(6 if training.background_rate < 1 and pool.cut_out and not training.error_sampling else 0):
            unlucky, (view, *place) = random.random(len(pending)) >= training.background_rate, chosen[:, pending]
            beside = np.clip(np.transpose(place) + random.integers(-3, 4, size=(len(view), 2)), 0, sizes[view] - 1)
            pending = pending[unlucky & (rgba[index(view, *place), 3] == 0) & (rgba[index(view, *beside.T), 3] == 0)]
            chosen[:, pending] = evenly(len(pending))
    if in_rows.size:
        more, before = around(evenly(len(in_rows)), sizes, random), in_rows.ravel() - np.arange(in_rows.size)
        chosen, weight = np.insert(chosen, before, more.reshape(3, -1), axis=1), np.insert(weight, before, 1)
        if errors and extent == 1:
            weight = training.batch_size / (in_rows.size + count * errors.density(chosen, only))
    at = index(*chosen)
    weight = weight * pool.areas[chosen[0]] * (1 if pool.mask is None else pool.mask[at])
    distances = None if pool.distances is None else pool.distances[at]
    return Batch(*chosen.astype(np.int32), rgba[at], np.float32(weight), distances)


@contextlib.contextmanager
def in_place_of_the_devices(pixels, training):
    """Within, the compiled loop asks the host for each of a run's batches."""

    def on_host(step, rays, *arrays):
        errors = ErrorMap(pixels.sizes, training.error_sampling, np.stack(arrays)) if arrays else None
        return jax.tree.map(lambda x: x[np.asarray(rays)], draw(pixels, int(step), training, errors))

    def from_host(pool, errors, seed, step, _, rays):
        shapes = jax.tree.map(lambda x: x[: len(rays)], draw(pixels, 0, training))
        return jax.pure_callback(on_host, shapes, step, rays, *(errors[:3] if errors else ()))

    with mock.patch.object(dispatch, "draw", from_host):
        dispatch.compiled_loop.cache_clear()
        yield
    dispatch.compiled_loop.cache_clear()
