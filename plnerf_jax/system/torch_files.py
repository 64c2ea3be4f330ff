"""Reading a `torch.save` file without PyTorch, and without running anything that it names."""

import collections
import functools
import io
import math
import pickle
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from plnerf_jax.system.errors import UserError, require
from plnerf_jax.system.files import refuse_lfs_pointer

_MOST_BYTES = 2**30  # Unpacked. The paper's checkpoints have 10 MB, and VGG-16 has 550.
_UNZIPPED = pickle.dumps(0x1950A86A20F9469CFC6C, protocol=2)  # PyTorch's magic number.
_STORAGES = {"Float": "<f4", "Double": "<f8", "Half": "<f2", "Long": "<i8", "Int": "<i4", "Byte": "u1", "Bool": "?"}


def read(path: Path) -> Any:
    """What was saved, with tensors as NumPy arrays."""
    require(path.is_file(), f"{path} is not a file. Give --checkpoint a run's NNNNNN.tar or model_NNNNNN.npy.")
    with path.open("rb") as file:
        start = file.read(64)
    refuse_lfs_pointer(start, path)
    require(
        start.startswith((b"PK", _UNZIPPED)) or len(start) < 2,
        f"{path} is not a checkpoint that torch.save wrote. If it is a very old one, load and save it there once.",
    )
    try:
        if start.startswith(_UNZIPPED):
            with path.open("rb") as file:
                return _unzipped(file, path)
        with zipfile.ZipFile(path) as archive:
            return _zipped(archive, path)
    except UserError:
        raise
    except Exception as error:  # Damage comes out of zipfile and pickle as almost any kind of error.
        raise UserError(f"{path} is cut off or damaged ({str(error)[:100]}). Copy it again.") from error


def _zipped(archive: zipfile.ZipFile, path: Path) -> Any:
    index = [name for name in archive.namelist() if name.rpartition("/")[2] == "data.pkl"]
    require(len(index) == 1, f"{path} is an archive, but not one of torch.save. Give the authors' NNNNNN.tar.")
    root = index[0].removesuffix("data.pkl")
    _check_size(sum(entry.file_size for entry in archive.infolist()), path)
    if f"{root}byteorder" in archive.namelist():
        order = archive.read(f"{root}byteorder")
        require(order == b"little", f"{path} is from a big-endian machine. Load and save it on another.")
    pickled = io.BytesIO(archive.read(index[0]))
    return _Reader(pickled, path, lambda key, dtype, _: np.frombuffer(archive.read(f"{root}data/{key}"), dtype)).load()


def _unzipped(file: BinaryIO, path: Path) -> Any:
    """The format before PyTorch 1.6: three pickled headers, the object, its storages' keys, and their bytes."""
    storages: dict[str, np.ndarray] = {}

    def storage(key: str, dtype: str, count: int) -> np.ndarray:
        _check_size(sum(one.nbytes for one in storages.values()) + count * np.dtype(dtype).itemsize, path)
        return storages.setdefault(key, np.zeros(count, dtype))

    *_, saved, keys = (_Reader(file, path, storage).load() for _ in range(5))
    if sorted(keys) != sorted(storages):
        raise ValueError("its storages are not all listed")
    for key in keys:
        count, view = int.from_bytes(file.read(8), "little"), storages[key].view(np.uint8)
        if count != len(storages[key]) or file.readinto(view) != len(view):  # type: ignore[attr-defined]
            raise EOFError("a storage is not whole")
    return saved


def _check_size(size: int, path: Path) -> None:
    require(size <= _MOST_BYTES, f"{path} unpacks to over 1 GiB, unlike any NeRF. Check the file.")


class _Reader(pickle.Unpickler):
    def __init__(self, file: BinaryIO, path: Path, storage: Callable[[str, str, int], np.ndarray]) -> None:
        self._path, self._storage, self._spent = path, functools.cache(storage), 0
        super().__init__(file, encoding="latin-1")

    def find_class(self, module: str, name: str) -> Any:
        """Stand-ins of our own. Nothing is ever imported."""
        if module == "torch" and name.removesuffix("Storage") in _STORAGES:
            return _STORAGES[name.removesuffix("Storage")]
        known = {
            "collections.OrderedDict": lambda *items: collections.OrderedDict(*items),
            "torch._utils._rebuild_tensor": lambda *parts: self._tensor(*parts),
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
        _, dtype, key, _, count, *view = saved
        if dtype not in _STORAGES.values():
            raise ValueError("a storage of no known type")
        _, first, length = view[0] if view and view[0] else (None, 0, count)
        return self._storage(key, dtype, count)[first : first + length]

    def _tensor(self, storage: np.ndarray, offset: int, shape: tuple[int, ...], strides: tuple[int, ...]) -> np.ndarray:
        self._spent += abs(math.prod(shape)) * storage.itemsize
        _check_size(self._spent, self._path)
        if min((offset, *shape, *strides)) < 0:
            raise ValueError("a tensor of negative size")
        # NumPy checks that this view lies within the storage.
        steps = [stride * storage.itemsize for stride in strides]
        return np.ndarray(shape, storage.dtype, storage, offset * storage.itemsize, steps)
