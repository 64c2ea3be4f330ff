"""Reading a list of arrays that `numpy.save` has pickled, without running anything that the file names."""

import pickle
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from plnerf_jax.system.errors import UserError, require
from plnerf_jax.system.files import refuse_lfs_pointer


def read_list(path: Path) -> list[np.ndarray]:
    require(path.is_file(), f"{path} is not a file. Copy it there from the run.")
    with path.open("rb") as file:
        start = file.read(64)
        refuse_lfs_pointer(start, path)
        require(
            start.startswith(np.lib.format.MAGIC_PREFIX), f"{path} is not a file that numpy.save wrote. Copy it again."
        )
        try:
            file.seek(0)
            old = np.lib.format.read_magic(file) == (1, 0)
            *_, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
            require(dtype.hasobject, f"{path} holds one array, not a network's list of them. Give a model_NNNNNN.npy.")
            return [_numbers(item) for item in _Reader(file, path).load().state[-1]]
        except UserError:
            raise
        except Exception as error:  # Damage comes out of pickle as almost any kind of error.
            raise UserError(f"{path} is cut off or damaged ({str(error)[:100]}). Copy it again.") from error


class _Stored:
    """Stands in for an array, a scalar or a dtype, and only keeps what the file says of it."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments, self.state = arguments, None

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Reader(pickle.Unpickler):
    def __init__(self, file: BinaryIO, path: Path) -> None:
        self._path = path
        super().__init__(file, encoding="latin-1")

    def find_class(self, module: str, name: str) -> Any:
        """Stand-ins of our own. Nothing is ever imported."""
        if (module, name) == ("_codecs", "encode"):  # Bytes, under the second protocol.
            return lambda text, _: text
        require(
            module.partition(".")[0] == "numpy" and name in ("_reconstruct", "ndarray", "dtype", "scalar"),
            f"{self._path} holds {module[:80]}.{name[:80]}, which is not an array, so it was not loaded. If you trust "
            "the file, load it with NumPy and save only its arrays.",
        )
        return lambda *arguments: _Stored(*arguments)


def _numbers(item: Any) -> np.ndarray:
    if isinstance(item, int | float):
        return np.array(item)
    shape, dtype, by_columns, data = item.state[1:] if item.state else ((), item.arguments[0], False, item.arguments[1])
    kind = np.dtype(str(dtype.arguments[0])).newbyteorder(dtype.state[1])
    if kind.kind not in "fiu":
        raise ValueError(f"an array of {kind}")
    numbers = np.frombuffer(data.encode("latin-1") if isinstance(data, str) else data, kind)
    return numbers.reshape(shape, order="F" if by_columns else "C")
