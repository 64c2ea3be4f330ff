"""Hash grids as 8-bit rows, and those as the page's compressed blocks."""

import base64
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt8

from plnerf_jax.geometry.levels import Levels

_LAYER_ROWS = 2048 * 512
MOST_ROWS = 256 * _LAYER_ROWS  # WebGL2 guarantees a texture this many layers.


class Quantised(NamedTuple):
    """Up to four features of one level."""

    rows: UInt8[np.ndarray, "rows channels"]
    low: Float[np.ndarray, "channels"]
    range: Float[np.ndarray, "channels"]
    level: int
    of: Levels


def quantised(table: Float[np.ndarray, "rows features"], levels: Levels, channels: int) -> Iterator[Quantised]:
    """Each level's features, so many at a time, with a range for each."""
    for level, values in enumerate(np.split(padded(table, 1, channels), np.cumsum(levels.sizes)[:-1])):
        for part in np.split(values, values.shape[1] // channels, axis=1):
            low, span = part.min(axis=0), np.maximum(np.ptp(part, axis=0), 1e-12)
            yield Quantised(np.rint((part - low) * (255 / span)).astype(np.uint8), low, span, level, levels)


def padded(values: np.ndarray, axis: int, multiple: int = 4) -> np.ndarray:
    """With zeros, until its length along this axis is a multiple."""
    return np.pad(values, [(0, -size % multiple * (i == axis)) for i, size in enumerate(np.shape(values))])


def blocks(parts: Sequence[Quantised]) -> Iterator[str]:
    """A layer of the texture in each, one channel after another, since each channel has its own statistics."""
    rows = np.concatenate([part.rows for part in parts])
    for start in range(0, len(rows), _LAYER_ROWS):
        # Hashed rows have no repeats to find, but rows that no ray reached come in runs.
        packer = zlib.compressobj(9, strategy=zlib.Z_RLE)
        packed = packer.compress(rows[start : start + _LAYER_ROWS].T.tobytes()) + packer.flush()
        yield base64.b64encode(packed).decode()
