"""The time and memory that loading many views of 800×800 takes.

python -m experiments.benchmarks.loading --views=100
"""

import json
import os
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image

from experiments.benchmarks import timing
from plnerf_jax.geometry.cameras import look_at
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.scenes.settings import Data
from plnerf_jax.system import cli
from plnerf_jax.training.batches import Pixels


def write_scene(folder: Path, views: int) -> None:
    """As many test views as training views, all links to one picture of a noisy disc."""
    random = np.random.default_rng(0)
    rgba = random.integers(0, 256, (800, 800, 4), np.uint8)
    rgba[..., 3] = 255
    Image.fromarray(rgba * (np.hypot(*np.indices((800, 800)) - 400) < 250)[..., None]).save(folder / "disc.png")
    for split in ("train", "test"):
        frames = []
        for i, centre in enumerate(random.normal(size=(views, 3))):
            os.link(folder / "disc.png", folder / f"{split}_{i}.png")
            pose = look_at(4 * centre / np.linalg.norm(centre), np.zeros(3), np.eye(3)[2])
            frames.append({"file_path": f"{split}_{i}", "transform_matrix": pose.tolist()})
        (folder / f"transforms_{split}.json").write_text(json.dumps({"camera_angle_x": 0.69, "frames": frames}))


def main() -> None:
    parser = cli.Parser("experiments.benchmarks.loading", __doc__)
    parser.add_argument("--views", type=int, default=100)
    views = parser.parse(None).views
    with tempfile.TemporaryDirectory() as folder:
        write_scene(Path(folder), views)
        memory, start = timing.peak_gigabytes(), time.perf_counter()
        Pixels(load_scene(Data(folder)).views("train")).fingerprint()
        seconds, more = time.perf_counter() - start, timing.peak_gigabytes() - memory
        print(f"{views} views: {seconds:.1f} s, {1e3 * more:.0f} MB more")


if __name__ == "__main__":
    cli.run(main)
