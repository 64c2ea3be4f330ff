"""Exact semantic labels for the built-in scene."""

from pathlib import Path

import numpy as np
from PIL import Image

from plnerf_jax.scenes import builtin
from plnerf_jax.scenes.builtin.solids import SOLIDS
from plnerf_jax.scenes.builtin.tracer import first_solids
from plnerf_jax.scenes.formats import transforms
from plnerf_jax.system.files import replacing

_BACKGROUND, _PLINTH, _CAGE, _GLOBE, _PIPE, _MARBLE = range(6)
_FIRST = _GLOBE, _CAGE, _MARBLE, _MARBLE, _PLINTH, _PIPE, _PIPE, _PIPE  # Of `SOLIDS`. The rest are the cage's.
_LABELS = np.array([*_FIRST, *[_CAGE] * (len(SOLIDS) - len(_FIRST)), _BACKGROUND], np.uint8)


def write_labels(out_dir: str | Path, name: str = builtin.NAME) -> None:
    """Writes a PNG of labels for each photo of a built-in scene, as `Data.extras` reads them.

    They are 0 for the background, 1 for the plinth, 2 for the cage, 3 for the globe, 4 for pipes and 5 for marbles.
    """
    for frame in transforms.read(builtin.folder(name)).frames:
        directions = frame.camera.directions()
        solids = first_solids(frame.camera.centre.astype(np.float32), directions.reshape(-1, 3))
        (path := Path(out_dir, frame.name).with_suffix(".png")).parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary:
            Image.fromarray(_LABELS[np.asarray(solids)].reshape(directions.shape[:2])).save(temporary)
