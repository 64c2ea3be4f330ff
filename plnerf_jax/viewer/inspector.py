"""The panel that shows the ray of a clicked pixel."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.runs.run import Run
from plnerf_jax.runs.study.inspecting import inspect_ray
from plnerf_jax.runs.study.ray_plot import plot_ray
from plnerf_jax.runs.study.ray_study import MISSES, SHIFTS, RayStudy
from plnerf_jax.viewer.state import ViewerState, within


class RayPanel:
    def __init__(self, state: ViewerState, rules: Sequence[str]) -> None:
        self._rules = rules
        self._state, gui = state, state.server.gui
        self._pixel: tuple[Camera, float, float] | None = None
        self._studied: Run | None = None
        self._study: RayStudy | None = None
        self._on = gui.add_checkbox("Click a pixel to inspect it", False)
        self._shift = gui.add_slider("Shift the samples", 0.0, 1.0, 1 / SHIFTS, 0.5)
        self._plot = gui.add_image(np.zeros((1, 1, 3), np.uint8), format="png", visible=False)
        self._line: Any = None
        gui.add_button("Remove the ray").on_click(state.at_once(self._remove))
        self._on.on_update(state.at_once(lambda _: setattr(state, "inspecting", self._on.value)))
        self._shift.on_update(state.later(self._draw))
        state.server.scene.on_click()(state.at_once(self._click))

    def refresh(self) -> None:
        """Studies the chosen pixel, unless the plots are already of the run as it is now."""
        pixel, run = self._pixel, self._state.run
        if pixel and run is not self._studied:
            self._studied, self._study = run, None
            self._state.set_busy(True)
            try:
                self._study = inspect_ray(_unbaked(run), *pixel, self._rules)
            finally:
                self._draw(None)

    def _click(self, event: Any) -> None:
        """Takes the pixel of the picture that was clicked, which lags behind the browser during a compilation."""
        state = self._state
        if state.inspecting:
            camera = state.pictured.get(event.client.client_id) or state.camera_of(event.client, 1024)
            x, y = (within(part, 0, 1) for part in event.screen_pos)
            self._pixel = camera, x * camera.width - 0.5, y * camera.height - 0.5
            state.say("Looking along that ray. The first takes a few seconds to compile.")
            state.later(self._show)(event)

    def _remove(self, event: Any) -> None:
        self._pixel = None
        self._state.later(self._show)(event)

    def _show(self, _: Any) -> None:
        """Replaces the line in the scene and the plots by those of the chosen pixel, if there is one."""
        if self._line:
            self._line.remove()
        self._line, self._studied, self._study, self._plot.visible = None, None, None, False
        if not (pixel := self._pixel):
            return
        (camera, column, row), space = pixel, self._state.run.model.space
        start = space.normalise(camera.centre)
        along = np.array(space.axes) @ camera.through(np.array([[column, row]]) + 0.5)[0]
        ray = np.array([[start + 0.5 * along, start + 12 * along]])
        scene = self._state.server.scene
        self._line = scene.add_line_segments("/ray", ray, (255, 0, 255), thickness=5, thickness_units="screen")
        self.refresh()
        if (study := self._study) and pixel is self._pixel:
            note = " The plots are of the field, and not of its bake." * self._state.run.is_baked
            self._state.say(MISSES if study.misses else f"That ray's opacity is {study.cdf[-1]:.3f}.{note}")

    def _draw(self, _: Any) -> None:
        if not self._study or self._study.misses:
            self._plot.visible = False
        else:
            canvas = FigureCanvasAgg(plot_ray(self._study, within(self._shift.value, 0, 1)))
            canvas.draw()
            self._plot.image, self._plot.visible = np.asarray(canvas.buffer_rgba())[..., :3], True


def _unbaked(run: Run) -> Run:
    """The run itself, or the one that it was baked from under its rule."""
    if not (plain := run.unbaked):
        return run
    model = plain.model.with_renderer(quadrature=run.model.renderer.quadrature)
    return dataclasses.replace(plain, model=model).roaming()
