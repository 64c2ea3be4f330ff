"""A run's logs. No log is worth a run, so what cannot be written now is written later."""

import json
import logging
import math
import socket
import struct
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from tensorboardX import summary
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.record_writer import masked_crc32c

from plnerf_jax.system.files import write_text

_log = logging.getLogger(__name__)


def read_metrics(folder: Path) -> list[dict[str, Any]]:
    """The logged steps, less a last line that was cut short."""
    return _rows(folder / "metrics.jsonl")


def read_timed(folder: Path) -> list[dict[str, Any]]:
    """The same with `compile_seconds`, the part of `seconds` that went on compiling, where the run recorded that."""
    timing = {row["step"]: row for row in _rows(folder / "timing.jsonl")}
    return [timing.get(row["step"], {}) | row for row in read_metrics(folder)]


def _rows(path: Path) -> list[dict[str, Any]]:
    lines = path.read_text(encoding="utf-8", errors="replace").splitlines() if path.exists() else []
    rows = []
    for line in lines:
        try:
            rows.append(json.loads(line))
        except (ValueError, RecursionError):
            continue
    return [row for row in rows if isinstance(row, dict) and isinstance(row.get("step"), int)]


class Logs:
    """Opening them drops whatever was logged after `step`, since those steps are about to be taken again.

    TensorBoard's events are written here, because tensorboardX's writer hangs once an error has ended its thread.
    """

    def __init__(self, folder: Path, step: int) -> None:
        def lines(path: Path) -> _Appended:
            return _Appended(
                path, lambda: "".join(json.dumps(row) + "\n" for row in _rows(path) if row["step"] <= step)
            )

        # Apart, so that two runs of one seed have the same lines in the first, but for their `seconds`.
        self._metrics, self._timing = lines(folder / "metrics.jsonl"), lines(folder / "timing.jsonl")
        # TensorBoard reads its files in the order of their names.
        name = f"events.out.tfevents.{time.time():.6f}.{socket.gethostname()}"
        self._board = _Appended(folder / "tensorboard" / name, str)
        purge = _record(step + 1, session_log=SessionLog(status=SessionLog.START))
        self._metrics.add(b"")
        self._timing.add(b"")
        self._board.add(_record(0, file_version="brain.Event:2") + purge)

    def scalars(self, step: int, **values: float) -> None:
        finite = {name: value for name, value in values.items() if math.isfinite(value)}
        self._metrics.add(json.dumps({"step": step} | dict.fromkeys(values) | finite).encode() + b"\n")
        self._board.add(b"".join(_record(step, summary=summary.scalar(*pair)) for pair in finite.items()))

    def timing(self, step: int, compile_seconds: float) -> None:
        if math.isfinite(compile_seconds):
            self._timing.add(json.dumps({"step": step, "compile_seconds": round(compile_seconds, 3)}).encode() + b"\n")

    def preview(self, step: int, pixels: np.ndarray, psnr: float) -> None:
        parts = summary.image("preview", pixels, dataformats="HWC"), summary.scalar("preview_psnr", psnr)
        self._board.add(b"".join(_record(step, summary=part) for part in parts))

    def close(self) -> None:
        for file in (self._metrics, self._timing, self._board):
            file.add(b"")


def _record(step: int, **contents: Any) -> bytes:
    """An event as a TFRecord: its length and its bytes, each followed by a checksum."""
    data = Event(wall_time=time.time(), step=step, **contents).SerializeToString()
    return b"".join(part + struct.pack("<I", masked_crc32c(part)) for part in (struct.pack("<Q", len(data)), data))


class _Appended:
    """A file that starts as the text that `opening` gives, and grows by whole entries."""

    def __init__(self, path: Path, opening: Callable[[], str]) -> None:
        self._path, self._opening = path, opening
        self._size: int | None = None  # Up to the end of the last entry that was written whole.
        self._waiting, self._failed = bytearray(), False

    def add(self, entry: bytes) -> None:
        self._waiting += entry
        try:
            self._write()
        except OSError as error:
            if not self._failed:
                said = "Could not write to %s (%s). Training goes on, and the log catches up when it can."
                _log.warning(said, self._path, error.strerror or error)
            self._failed = True
        else:
            self._waiting, self._failed = bytearray(), False

    def _write(self) -> None:
        if self._size is None or not self._path.exists():
            write_text(self._path, self._opening())
        with self._path.open("ab") as file:
            if self._failed and self._size is not None and file.tell() > self._size:
                file.truncate(self._size)
            self._size = file.seek(0, 2)
            file.write(self._waiting)
        self._size += len(self._waiting)
