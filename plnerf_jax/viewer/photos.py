"""The training cameras, and the panel that compares one with its photo."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from plnerf_jax.evaluation import metrics, pictures
from plnerf_jax.geometry import camera_paths
from plnerf_jax.runs import same_scene
from plnerf_jax.scenes.scene import View
from plnerf_jax.viewer.state import ViewerState, within
from plnerf_jax.volume.compositing import over

_MOST_DRAWN, _SIDE = 150, 240
_NEAREST = 0.4  # In the normal frame.


class PhotosPanel:
    def __init__(self, state: ViewerState) -> None:
        self._state, gui, cameras = state, state.server.gui, state.run.cameras
        drawn = gui.add_checkbox("Draw the cameras", True)
        self._number: Any = gui.add_number("Photo", 0, min=0, max=len(cameras) - 1, step=1)
        gui.add_button("Go to it").on_click(state.later(self._visit))
        self._compared = gui.add_image(np.zeros((1, 1, 3), np.uint8), label="Photo and render", visible=False)
        self._visited: int | None = None
        self._frustums: list[Any] = []
        group = state.server.scene.add_frame("/cameras", show_axes=False)
        drawn.on_update(lambda _: setattr(group, "visible", bool(drawn.value)))
        for i in range(0, len(cameras), -(-len(cameras) // _MOST_DRAWN)):
            style: dict[str, Any] = {
                "scale": 0.08,
                "thickness": 1.5,
                "thickness_units": "screen",
                "color": (90, 90, 90),
                "variant": "filled",  # So that a click anywhere on it counts.
            }
            frustum = state.server.scene.add_camera_frustum(f"/cameras/{i}", **state.placed(cameras[i]), **style)
            frustum.on_click(state.at_once(functools.partial(self._click, i)))
            self._frustums.append(frustum)

    def hide_near(self, clients: Iterable[Any]) -> None:
        """Hides the cameras that a browser stands at, whose faces would veil its view and take its clicks."""
        places = np.reshape([client.camera.position for client in clients], (-1, 3))
        for frustum in self._frustums:
            visible = bool((np.linalg.norm(places - frustum.position, axis=1) > _NEAREST).all())
            if frustum.visible != visible:
                frustum.visible = visible

    def _click(self, index: int, event: Any) -> None:
        if not self._state.inspecting:  # The same click then asks for the ray through the camera's icon.
            self._number.value = index
            self._state.later(self._visit)(event)

    def _visit(self, event: Any) -> None:
        run, index = self._state.run, int(within(self._number.value, 0, len(self._state.run.cameras) - 1))
        self._number.value = self._visited = index
        self._state.preview = None
        self._state.move(event.client, camera_paths.upright([run.refined(run.cameras[index])], run.up)[0])
        self._state.say(self._compare(index))

    def refresh(self) -> None:
        """Renders the same photo's view from the run as it is now."""
        if self._visited is not None:
            self._compare(self._visited)

    def _compare(self, index: int) -> str:
        run, view = self._state.run, self._views[index]
        view = view.reduced(-(-max(view.size) // _SIDE))
        photo, rendered = over(view.rgba(), run.model.space.background), run.render(view.camera, photo=index).rgb
        self._compared.image, self._compared.visible = pictures.to_bytes(np.hstack([photo, rendered])), True
        score = f"{metrics.psnr(rendered, photo, view.mask()):.1f} dB"
        self._compared.label = f"Photo and render, {score}"
        return f"{view.name}: {score}"

    @functools.cached_property
    def _views(self) -> list[View]:
        return same_scene.load(self._state.run).views("train")
