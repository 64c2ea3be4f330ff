"""The folder in which posing keeps what it has finished, so that it resumes after an interruption."""

import hashlib
import json
import logging
import sys
import zipfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from tqdm.auto import tqdm

from plnerf_jax.geometry.boxes import as_tuples
from plnerf_jax.system import memory
from plnerf_jax.system.devices import usable_cores
from plnerf_jax.system.files import replacing

Result = TypeVar("Result", bound=tuple)  # A NamedTuple of arrays and of values that JSON can hold.

_log = logging.getLogger(__name__)


class Work:
    """Results by name. `scene` is the scene so far."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.scene = folder, folder / "scene"

    def cached(self, name: str, kind: type[Result], compute: Callable[[], Result]) -> Result:
        path = (
            self.folder / "results" / f"{hashlib.sha256(name.encode(errors='backslashreplace')).hexdigest()[:20]}.npz"
        )
        try:
            with np.load(path, allow_pickle=False) as stored:
                values = [stored[f"arr_{i}"] for i in range(len(stored))]
            return kind(*(as_tuples(json.loads(v.item())) if v.dtype.kind == "U" else v for v in values))
        except (FileNotFoundError, EOFError, zipfile.BadZipFile):  # A power cut can leave a file empty.
            result = compute()
        with replacing(path) as temporary:
            np.savez(temporary, *(value if isinstance(value, np.ndarray) else json.dumps(value) for value in result))
        return result

    def each(
        self, doing: str, kind: type[Result], compute: Callable[[Any], Result], items: Sequence[Any], bytes_each: float
    ) -> list[Result]:
        """`compute` of each item, which its `repr` names, on as many threads as the cores and the memory allow."""
        pool = ThreadPoolExecutor(threads(bytes_each))
        try:
            results = pool.map(lambda item: self.cached(f"{doing} {item!r}", kind, lambda: compute(item)), items)
            return list(progress(results, doing, len(items), "photo")) if items else []
        finally:
            pool.shutdown(cancel_futures=True)


def threads(bytes_each: float) -> int:
    """One for each core, as far as half of the memory goes."""
    return int(np.clip(memory.total_bytes() / 2 // bytes_each, 1, len(usable_cores())))


def progress(items: Any, doing: str, total: int | None, unit: str) -> tqdm:
    """A bar, which in a log file is brought up to date twice a minute."""
    quiet = _log.getEffectiveLevel() > logging.INFO
    return tqdm(items, doing, total, unit=unit, disable=quiet, mininterval=0.2 if sys.stderr.isatty() else 30)
