"""Reading a `torch.save` file without PyTorch, and without running anything that it names."""

import collections
import io
import math
import pickle
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from plnerf_jax.errors import UserError, require
from plnerf_jax.files import refuse_lfs_pointer

_MOST_BYTES = 2**30  # Unpacked. The paper's checkpoints have 10 MB.
_STORAGES = {"Float": "<f4", "Double": "<f8", "Half": "<f2", "Long": "<i8", "Int": "<i4", "Byte": "u1", "Bool": "?"}


def read(path: Path) -> Any:
    """What was saved, with tensors as NumPy arrays."""
    require(path.is_file(), f"{path} is not a file. Give --checkpoint one of the authors' NNNNNN.tar files.")
    with path.open("rb") as file:
        start = file.read(64)
    refuse_lfs_pointer(start, path)
    require(
        start.startswith(b"PK") or len(start) < 2,
        f"{path} is not a checkpoint as PyTorch writes them since 1.6. If it is older, load and save it there once.",
    )
    try:
        with zipfile.ZipFile(path) as archive:
            return _Reader(archive, path).load()
    except UserError:
        raise
    except Exception as error:  # Damage comes out of zipfile and pickle as almost any kind of error.
        raise UserError(f"{path} is cut off or damaged ({str(error)[:100]}). Copy it again.") from error


class _Reader(pickle.Unpickler):
    def __init__(self, archive: zipfile.ZipFile, path: Path) -> None:
        index = [name for name in archive.namelist() if name.rpartition("/")[2] == "data.pkl"]
        require(len(index) == 1, f"{path} is an archive, but not one of torch.save. Give the authors' NNNNNN.tar.")
        self._archive, self._path, self._root, self._budget = archive, path, index[0].removesuffix("data.pkl"), 0
        self._spend(sum(entry.file_size for entry in archive.infolist()))
        if f"{self._root}byteorder" in archive.namelist():
            order = archive.read(f"{self._root}byteorder")
            require(order == b"little", f"{path} is from a big-endian machine. Load and save it on another.")
        self._storages: dict[tuple[str, str], np.ndarray] = {}
        super().__init__(io.BytesIO(archive.read(index[0])))

    def find_class(self, module: str, name: str) -> Any:
        """Stand-ins of our own. Nothing is ever imported."""
        if module == "torch" and name.removesuffix("Storage") in _STORAGES:
            return _STORAGES[name.removesuffix("Storage")]
        known = {
            "collections.OrderedDict": lambda *items: collections.OrderedDict(*items),
            "torch._utils._rebuild_tensor_v2": lambda *parts: self._tensor(*parts[:4]),
            "torch._utils._rebuild_parameter": lambda tensor, *_: tensor,
        }
        require(
            f"{module}.{name}" in known,
            f"{self._path} holds {module[:80]}.{name[:80]}, which is neither a tensor nor a plain value, so it was not "
            "loaded. If you trust the file, load it in PyTorch and save only its state dictionaries and global_step.",
        )
        return known[f"{module}.{name}"]

    def persistent_load(self, saved: Any) -> np.ndarray:
        _, dtype, key, _, _ = saved
        if dtype not in _STORAGES.values():
            raise ValueError("a storage of no known type")
        if (key, dtype) not in self._storages:
            self._storages[key, dtype] = np.frombuffer(self._archive.read(f"{self._root}data/{key}"), dtype)
        return self._storages[key, dtype]

    def _tensor(self, storage: np.ndarray, offset: int, shape: tuple[int, ...], strides: tuple[int, ...]) -> np.ndarray:
        self._spend(abs(math.prod(shape)) * storage.itemsize)
        if min((offset, *shape, *strides)) < 0:
            raise ValueError("a tensor of negative size")
        # NumPy checks that this view lies within the storage.
        steps = [stride * storage.itemsize for stride in strides]
        return np.ndarray(shape, storage.dtype, storage, offset * storage.itemsize, steps).copy()

    def _spend(self, size: int) -> None:
        self._budget += size
        require(self._budget <= _MOST_BYTES, f"{self._path} unpacks to over 1 GiB, unlike any NeRF. Check the file.")
