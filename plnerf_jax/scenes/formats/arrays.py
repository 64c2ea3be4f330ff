"""Reading NumPy files without unpickling."""

from pathlib import Path
from typing import Any

import numpy as np

from plnerf_jax.system.errors import UserError, require
from plnerf_jax.system.files import MAX_TEXT_BYTES, refuse_lfs_pointer


def load(path: Path) -> Any:
    """The array in a .npy file, or the dictionary of arrays in a .npz file."""
    too_large = f"{path} holds over {MAX_TEXT_BYTES >> 20} MiB, the limit for cameras. Check that it is the right file."
    try:
        require(path.stat().st_size <= MAX_TEXT_BYTES, too_large)
        with path.open("rb") as file:
            refuse_lfs_pointer(file.read(64), path)
            file.seek(0)
            stored = np.load(file, allow_pickle=False)
            if isinstance(stored, np.ndarray):
                return stored
            require(sum(member.file_size for member in stored.zip.infolist()) <= MAX_TEXT_BYTES, too_large)
            return dict(stored)
    except UserError:
        raise
    except Exception as error:  # Damage comes out of NumPy and zipfile as almost any kind of error.
        raise UserError(
            f"{path} is damaged, or holds pickled objects, which are never loaded. Save it again as plain arrays."
        ) from error
