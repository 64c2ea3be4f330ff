"""The panel that makes a camera path."""

import itertools
import re
import shlex
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from plnerf_jax.geometry import camera_paths
from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.runs.video import path_files
from plnerf_jax.system.errors import require
from plnerf_jax.viewer.state import ViewerState, within

_MOST_KEYFRAMES, _MOST_SECONDS, _FPS = 200, 120, 30
_COLOUR = (220, 50, 50)


class PathPanel:
    def __init__(self, state: ViewerState) -> None:
        self._state, gui = state, state.server.gui
        self._keyframes: list[Camera] = []
        self._drawn: list[Any] = []
        gui.add_button("Add a keyframe here").on_click(state.at_once(self._add))
        gui.add_button("Remove the last").on_click(state.at_once(self._remove))
        self._seconds = gui.add_number("Seconds", 4.0, min=0.1, max=_MOST_SECONDS, step=0.1)
        gui.add_button("Preview").on_click(state.at_once(self._preview))
        self._stop = gui.add_button("Stop", disabled=True)
        self._stop.on_click(state.at_once(lambda _: setattr(state, "preview", None)))
        self._name = gui.add_text("Name", "path")
        gui.add_button("Save").on_click(state.later(self._save))

    def play(self, clients: dict[int, Any]) -> bool:
        """Moves the previewing browser to where it should be by now. Returns whether there is one."""
        state = self._state
        if preview := state.preview:
            number, cameras = preview
            if number in clients and (camera := next(cameras, None)):
                state.move(clients[number], camera)
            elif preview is state.preview:
                state.preview = None
        self._stop.disabled = state.preview is None
        return state.preview is not None

    def _add(self, event: Any) -> None:
        require(len(self._keyframes) < _MOST_KEYFRAMES, f"A path has at most {_MOST_KEYFRAMES} keyframes. Remove one.")
        usual = camera_paths.typical_camera(self._state.run.cameras)
        self._keyframes.append(self._state.camera_of(event.client, max(usual.width, usual.height)))
        self._draw()

    def _remove(self, _: Any) -> None:
        del self._keyframes[-1:]
        self._draw()

    def _cameras(self) -> list[Camera]:
        frames = round(_FPS * within(self._seconds.value, 0.1, _MOST_SECONDS))
        return camera_paths.through(list(self._keyframes), frames, self._state.run.up)

    def _preview(self, event: Any) -> None:
        self._state.preview, self._stop.disabled = (event.client.client_id, _in_time(self._cameras())), False
        self._state.wake.set()

    def _save(self, _: Any) -> None:
        name, folder = str(self._name.value), self._state.run.folder
        require(re.fullmatch(r"[\w-]{1,40}", name), "A path's name may hold only letters, digits, - and _. Change it.")
        stems = itertools.chain([name], (f"{name}_{i}" for i in itertools.count(2)))
        path = next(path for stem in stems if not (path := folder / "paths" / f"{stem}.json").exists())
        require(
            path.resolve().is_relative_to(folder.resolve()), f"{path.parent} leads out of the run. Remove that link."
        )
        path_files.write(path, self._cameras(), _FPS)
        run = self._state.run
        flags = [f"--run={folder}", f"--path={path}", *(f"--gin_bindings={line}" for line in run.rebound)]
        flags += [f"--{word}" for word in ("skip", "baked") if word in run.variation]
        self._state.say(f"Saved. Next: python -m plnerf_jax.render {shlex.join(flags)}")

    def _draw(self) -> None:
        state, scene = self._state, self._state.server.scene
        while self._drawn:
            self._drawn.pop().remove()
        style: dict[str, Any] = {"thickness": 2, "thickness_units": "screen"}
        for i, camera in enumerate(self._keyframes):
            self._drawn.append(
                scene.add_camera_frustum(f"/keyframe{i}", **state.placed(camera), scale=0.1, color=_COLOUR, **style)
            )
        if len(self._keyframes) > 1:
            cameras = camera_paths.through(self._keyframes, 16 * len(self._keyframes), state.run.up)
            points = state.run.model.space.normalise(np.array([camera.centre for camera in cameras]))
            self._drawn.append(
                scene.add_line_segments("/path", np.stack([points[:-1], points[1:]], 1), _COLOUR, **style)
            )
        state.say(f"{len(self._keyframes)} keyframes.")


def _in_time(cameras: list[Camera]) -> Iterator[Camera]:
    """Gives the camera that is due each time it is asked. Its clock starts when it is first asked."""
    started = time.monotonic()
    while (index := int((time.monotonic() - started) * _FPS)) < len(cameras) - 1:
        yield cameras[index]
    yield cameras[-1]
