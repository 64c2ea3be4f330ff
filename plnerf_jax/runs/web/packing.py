"""A baked run's table and voxels as the page's blocks of text, with as many bits as its size allows.

Both are rows of bytes. A row loses more of its low bits the less the pictures depend on it, so that every value adds
about the same squared error to them, its `noise`. That gives the least error for a size. script/tables.js reads them.
"""

import dataclasses
import logging
import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Integer

from plnerf_jax.rendering.baked_density import BLOCK
from plnerf_jax.runs.run import Run
from plnerf_jax.runs.web import usage
from plnerf_jax.system.errors import require

MOST_TEXELS = 256 * 2048 * 512  # WebGL2 guarantees a texture this many layers.
_BLOCK_BYTES = 2**22  # Unpacked.
_MARKUP = 200  # The bytes around each block in the page, at most.
_ALL_BITS = 8
_WORST = 1e-3  # The most squared error that a page may be expected to have, which is 30 dB.
_RUN, _EVERY = 256, 16  # Sizes are estimated from runs of this many rows, of which one in so many is taken.
_log = logging.getLogger(__name__)


class Rows(NamedTuple):
    """A table's signed bytes, or blocks of voxels. `stands_for` is more than 1 in a sample of them."""

    values: Integer[np.ndarray, "rows ..."]
    importance: Float[np.ndarray, "rows"]
    stands_for: float = 1.0

    def sample(self) -> Self:
        taken = np.arange(len(self.values)) // _RUN % _EVERY == 0
        return type(self)(self.values[taken], self.importance[taken], len(taken) / max(taken.sum(), 1))

    def rounded(self, noise: float) -> tuple[Integer[np.ndarray, "rows 1"], Integer[np.ndarray, "rows width"]]:
        """How many bits each row loses, and the nearest values without those."""
        values = self.values.reshape(-1, math.prod(self.values.shape[1:]))
        lost = np.log2(np.maximum(12 * noise / np.maximum(self.importance, 1e-30), 1)) / 2
        lost = np.minimum(np.rint(lost), _ALL_BITS).astype(np.int16)[:, None]
        sizes = np.minimum((np.abs(values) + ((1 << lost) - 1) // 2) >> lost, np.iinfo(values.dtype).max >> lost)
        lost[~sizes.any(axis=1)] = _ALL_BITS
        return lost, (np.sign(values) * (sizes << lost)).astype(values.dtype)

    def error(self, noise: float) -> float:
        errors = (self.rounded(noise)[1].ravel() - self.values.ravel().astype(np.float32)).reshape(self.values.shape)
        return self.stands_for * float((errors.T**2 * self.importance).sum())

    def blocks(self, noise: float) -> list[str]:
        """Each has the bits that its rows lost, and then the rows in order of those, since they differ in spread."""
        lost, values = self.rounded(noise)
        lost, texts, count = lost.astype(np.uint8), [], _BLOCK_BYTES // values.shape[1]
        codes = (values >> lost).astype(np.uint8).reshape(self.values.shape)
        for axis in range(1, codes.ndim) if codes.ndim > 2 else ():  # Neighbouring voxels are alike.
            codes = np.diff(codes, axis=axis, prepend=np.uint8(0))
        for start in range(0, len(codes), count):
            own, rows = lost[start : start + count, 0], codes[start : start + count]
            parts = own, *(rows[own == bits] for bits in range(_ALL_BITS))
            texts.append(as_text(b"".join(part.tobytes() for part in parts), zlib.Z_RLE))  # They have no repeats.
        return texts


def as_text(data: bytes, strategy: int = zlib.Z_DEFAULT_STRATEGY) -> str:
    """Deflated and written in base 85, with "~" in place of "<". The first character counts the bytes of padding."""
    packer = zlib.compressobj(strategy=strategy)
    data = packer.compress(data) + packer.flush()
    words = np.frombuffer(data + bytes(-len(data) % 4), "<u4")
    digits = np.stack([(words // 85**place % 85).astype(np.uint8) for place in range(4, -1, -1)], axis=1)
    return f"{-len(data) % 4}{(digits + ord('(')).tobytes().decode().replace('<', '~')}"


def padded(values: np.ndarray, axis: int, multiple: int = 4) -> np.ndarray:
    """With zeros, until its length along this axis is a multiple."""
    return np.pad(values, [(0, -size % multiple * (i == axis)) for i, size in enumerate(np.shape(values))])


def units(run: Run) -> Float[np.ndarray, "levels features"]:
    """What 1 stands for when each level's features are signed bytes."""
    return np.array([np.maximum(np.abs(level).max(axis=0), 1e-12) / 127 for level in _by_level(run)])


def _by_level(run: Run, table: np.ndarray | None = None) -> list[np.ndarray]:
    levels: Any = run.model.field.table_levels()
    return np.split(np.asarray(run.params["fine"]["table"] if table is None else table), np.cumsum(levels.sizes)[:-1])


def fitted(run: Run, megabytes: float, taken: int) -> tuple[Run, dict[str, list[str]]]:
    """The run as the page has it, and its blocks. The rest of the page has `taken` bytes."""
    voxels: Any = run.occupancy
    unit, room = units(run), 1e6 * megabytes - taken
    table = np.concatenate([np.rint(x / one).astype(np.int8) for x, one in zip(_by_level(run), unit, strict=True)])
    parts = [Rows(values, np.ones(len(values), np.float32)) for values in (padded(table, 1), voxels.blocks()[1])]
    noise, blocks = 0.0, []
    if _estimate([part.sample() for part in parts], noise) < 1.5 * room:
        blocks = [part.blocks(noise) for part in parts]
    if not blocks or _size(blocks) > room:
        _log.info("Finding what the training views depend on, to fit the page into %g MB.", megabytes)
        parts = [Rows(part.values, found) for part, found in zip(parts, usage.importance(run, unit), strict=True)]
        noise, blocks = _within(parts, room)
        require(
            _size(blocks) <= room,
            f"This run does not fit into {megabytes:g} MB and still look like itself. Give "
            f"--megabytes={math.ceil((taken + _size(blocks)) / 1e4) / 100:g} or more.",
        )
    table, values = (part.rounded(noise)[1] for part in parts)
    levels = _by_level(run, table[:, : unit.shape[1]])
    fine = run.params["fine"] | {"table": np.concatenate([x * one for x, one in zip(levels, unit, strict=True)])}
    voxels = voxels.with_values(values.reshape(-1, BLOCK, BLOCK, BLOCK))
    reduced = dataclasses.replace(run, params=run.params | {"fine": fine}, occupancy=voxels)
    return reduced, dict(zip(("features", "voxels"), blocks, strict=True))


def _within(parts: Sequence[Rows], room: float) -> tuple[float, list[list[str]]]:
    """About the least noise whose blocks fit, or else the most that is allowed, and those blocks."""
    samples, target = [part.sample() for part in parts], room
    most = _least(lambda noise: sum(sample.error(noise) for sample in samples) > _WORST)
    while True:
        noise = min(_least(lambda noise, target=target: _estimate(samples, noise) <= target), most)  # type: ignore[misc]
        blocks = [part.blocks(noise) for part in parts]
        if _size(blocks) <= room or noise == most:
            return noise, blocks
        target *= 0.99 * room / _size(blocks)


def _least(enough: Callable[[float], bool]) -> float:
    """The least noise that is `enough`, by bisection."""
    noise = 1.0
    for halving in range(1, 12):
        trial = noise * 2 ** (-64 / 2**halving)
        noise = trial if enough(trial) else noise
    return noise


def _estimate(samples: Sequence[Rows], noise: float) -> float:
    return sum(sample.stands_for * sum(map(len, sample.blocks(noise))) for sample in samples)


def _size(blocks: list[list[str]]) -> int:
    return sum(len(text) + _MARKUP for texts in blocks for text in texts)
