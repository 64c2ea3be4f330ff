"""The viewer's frame rate and its cost to training, with a stand-in for the browser, which would take a core.

python -m experiments.benchmarks.viewer_speed --run=RUN
"""

import contextlib
import dataclasses
import io
import tempfile
import time
from types import SimpleNamespace

import numpy as np
from PIL import Image

from plnerf_jax import runs
from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.system import cli
from plnerf_jax.viewer import Viewer, Watcher

ROUNDS, STEPS = 5, 50


class Visitor:
    """What the viewer uses of a viser client. It keeps the pictures that it is sent."""

    def __init__(self, viewer: Viewer, width: int = 1280, height: int = 800) -> None:
        self._viewer, self.pictures, self.present, self.client_id = viewer, [], True, 0
        self.camera = SimpleNamespace(image_width=width, image_height=height, aspect=width / height)
        self.scene = SimpleNamespace(set_background_image=self._receive)
        self.atomic, self.flush = contextlib.nullcontext, lambda: None
        viewer.server.get_clients = lambda: {0: self} if self.present else {}

    def go_to(self, camera: Camera) -> None:
        vars(self.camera).update(self._viewer.state.placed(camera) | {"aspect": self.camera.aspect})

    def _receive(self, pixels: np.ndarray, kind: str, jpeg_quality: int) -> None:
        Image.fromarray(pixels).save(io.BytesIO(), kind, quality=jpeg_quality)
        self.pictures.append(pixels)


def flying(run: runs.Run) -> None:
    """Before the run is baked, and after."""
    with contextlib.closing(Viewer(port=0)) as viewer:
        visitor, path = Visitor(viewer), runs.camera_path(run, frames=100)

        def fly(way: str) -> None:
            for stretch in (path[:20], path[20:]):  # The first compiles, and finds the pace.
                start = time.perf_counter()
                for camera in stretch:
                    visitor.go_to(camera)
                    viewer.work()
            rested = time.perf_counter()
            print(
                f"{way}, moving: {80 / (rested - start):.1f} frames a second, of {visitor.pictures[-1].shape[1::-1]}."
            )
            while viewer.work():
                pass
            print(f"At rest: {visitor.pictures[-1].shape[1::-1]} after {time.perf_counter() - rested:.1f} s.")

        viewer.show(run, bake=False)
        fly("Plain")
        run.baked()  # So that a failure is raised here.
        viewer.show(run)
        while not viewer.state.moving_frames.value.startswith("baked"):
            viewer.work()
            time.sleep(0.1)
        fly("Baked")


def training(run: runs.Run) -> None:
    """One run, whose stretches of steps go in turn without a viewer, with nobody there, and with a resting visitor."""
    ways, marks = ("no viewer", "nobody watching", "a visitor at rest"), []
    steps = STEPS * (1 + ROUNDS * len(ways))
    settings = dataclasses.replace(
        run.config.training, steps=steps, log_every=STEPS, preview_every=0, checkpoint_every=steps
    )
    field = run.config.field.clone(grow_at=()) if hasattr(run.config.field, "grow_at") else run.config.field
    with contextlib.closing(Viewer(port=0)) as viewer, tempfile.TemporaryDirectory() as folder:
        watcher, visitor = Watcher(viewer), Visitor(viewer)
        viewer.show(run, bake=False)
        visitor.go_to(run.cameras[0])

        def between(progress: runs.Progress, stopping) -> float | None:
            way = ways[(len(marks) - 1) % len(ways)]
            visitor.present = way == ways[2]
            return None if way == ways[0] else watcher(progress, stopping)

        config = dataclasses.replace(run.config, training=settings, field=field)
        runs.train(config, folder, lambda _: marks.append(time.perf_counter()), between)
    seconds = np.diff(marks).reshape(ROUNDS, len(ways))
    for way, ratios in zip(ways[1:], (seconds / seconds[:, :1]).T[1:], strict=True):
        print(f"With {way}, training takes {np.median(ratios):.3f} times as long ({ratios.round(2)}).")


def main() -> None:
    parser = cli.Parser("experiments.benchmarks.viewer_speed", __doc__)
    parser.add_argument("--run", required=True)
    run = runs.Run.open(parser.parse(None).run)
    flying(run)
    training(run)


if __name__ == "__main__":
    cli.run(main)
