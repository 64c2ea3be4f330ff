"""What the viewer's panels share: the server, the run on show, and the requests that wait for the worker."""

import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import viser
from scipy.spatial.transform import Rotation

from plnerf_jax.geometry.camera_paths import vertical_angle, with_angle
from plnerf_jax.geometry.cameras import FLIP_AXES, Camera
from plnerf_jax.runs.run import Run
from plnerf_jax.system.errors import UserError

_READY, _BUSY = "ready", "working, which can take a minute"


class ViewerState:
    """The browser's world is the run's normal frame, and its cameras have OpenCV's axes."""

    def __init__(self, server: viser.ViserServer, run: Run) -> None:
        self.server, self.run = server, run
        self.wake = threading.Event()
        self.requests: dict[object, Callable[[], None]] = {}
        self.pictured: dict[int, Camera] = {}  # The camera of the picture that each browser shows.
        self.inspecting = False  # Whether a click in the scene asks for a ray.
        self.preview: tuple[int, Iterator[Camera]] | None = None  # A browser's number, and where it is to go.
        # A text box, since markdown would interpret whatever a file's name holds.
        self.status: Any = server.gui.add_text("Status", "", multiline=True, disabled=True)
        self._activity: Any = server.gui.add_text("Renderer", _READY, disabled=True)
        self.moving_frames: Any = server.gui.add_text("Moving frames", "", multiline=True, disabled=True)
        self.up = np.array(run.model.space.axes) @ run.up

    def say(self, text: str) -> None:
        self.status.value = text

    def set_busy(self, busy: bool) -> None:
        if self._activity.value != (text := _BUSY if busy else _READY):
            self._activity.value = text
            self.server.flush()

    def at_once(self, task: Callable[[Any], None]) -> Callable[[Any], Any]:
        """A callback for a quick task that must see each event as it happens, even while the worker compiles."""

        async def perform(event: Any) -> None:  # viser runs these in order with the camera's moves.
            try:
                task(event)
            except UserError as error:
                self.say(str(error))

        return perform

    def later(self, task: Callable[[Any], None]) -> Callable[[Any], None]:
        """A callback that leaves `task` to the worker, in place of any earlier request for it."""

        def request(event: Any) -> None:
            self.requests[task] = lambda: task(event)
            self.wake.set()

        return request

    def camera_of(self, client: viser.ClientHandle, side: int) -> Camera:
        """Its longer side is at most `side`, whatever the browser says."""
        seen = client.camera
        aspect, angle = within(seen.aspect, 0.1, 10), within(seen.fov, 0.01, 3)
        side = int(within(max(seen.image_width, seen.image_height), 16, side))
        axes = Rotation.from_quat(seen.wxyz, scalar_first=True).as_matrix()
        pose = self.run.model.space.input_pose(np.column_stack([axes, seen.position]) * FLIP_AXES)
        return with_angle(pose, round(side * min(1, aspect)), round(side / max(1, aspect)), angle)

    def placed(self, camera: Camera) -> dict[str, Any]:
        """The arguments that draw this camera's frustum."""
        pose = np.asarray(self.run.model.space.camera_table([camera]).poses[0], float) * FLIP_AXES
        turn = Rotation.from_matrix(pose[:, :3]).as_quat(scalar_first=True)
        return {
            "fov": vertical_angle(camera),
            "aspect": camera.width / camera.height,
            "wxyz": turn,
            "position": pose[:, 3],
        }

    def looking_as(self, camera: Camera) -> tuple[np.ndarray, np.ndarray]:
        """A position, and the point ahead of it that the browser should orbit."""
        space = self.run.model.space
        position, forward = space.normalise(camera.centre), np.array(space.axes) @ camera.forward
        return position, position + max(-position @ forward, 2.0) * forward

    def move(self, client: viser.ClientHandle, camera: Camera) -> None:
        with client.atomic():
            client.camera.position, client.camera.look_at = self.looking_as(camera)
            client.camera.up_direction = self.up  # It is also the axis that a drag orbits.
            client.camera.fov = vertical_angle(camera)


def described(error: Exception) -> str:
    """A fault, in one line."""
    first = str(error).strip().partition("\n")[0]
    return str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {first[:300]}"


def within(value: Any, low: float, high: float) -> float:
    """A number from the browser, which may send anything."""
    return float(np.clip(np.nan_to_num(float(value), nan=low), low, high))
