"""`metrics.jsonl` and TensorBoard."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from tensorboardX import SummaryWriter

from plnerf_jax.system.files import write_text


def read_metrics(folder: Path) -> list[dict[str, Any]]:
    """The logged steps, less a last line that was cut short."""
    path = folder / "metrics.jsonl"
    lines = path.read_text(encoding="utf-8", errors="replace").splitlines() if path.exists() else []
    rows = []
    for line in lines:
        try:
            rows.append(json.loads(line))
        except ValueError:
            continue
    return [row for row in rows if isinstance(row, dict) and "step" in row]


class Logs:
    """Opening them drops whatever was logged after `step`, since those steps are about to be taken again."""

    def __init__(self, folder: Path, step: int) -> None:
        self._path = folder / "metrics.jsonl"
        write_text(self._path, "".join(json.dumps(row) + "\n" for row in read_metrics(folder) if row["step"] <= step))
        self._board = SummaryWriter(str(folder.resolve() / "tensorboard"), purge_step=step + 1, flush_secs=10)

    def scalars(self, step: int, **values: float) -> None:
        row = {"step": step} | {name: value if math.isfinite(value) else None for name, value in values.items()}
        with self._path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(row) + "\n")
        for name, value in values.items():
            if math.isfinite(value):
                self._board.add_scalar(name, value, step)

    def preview(self, step: int, pixels: np.ndarray, psnr: float) -> None:
        self._board.add_image("preview", pixels, step, dataformats="HWC")
        self._board.add_scalar("preview_psnr", psnr, step)

    def close(self) -> None:
        self._board.close()
