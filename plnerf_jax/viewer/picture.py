"""The panel that says how the whole picture is rendered."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from plnerf_jax.evaluation import pictures
from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.rendering.images import Layers, Picture
from plnerf_jax.runs.run import Run
from plnerf_jax.runs.study.ray_study import RULES, SAMPLERS
from plnerf_jax.system.tuning import platform
from plnerf_jax.viewer.state import ViewerState, within

LONGEST_SIDE, MOST_SAMPLES = 2048, 256


class PicturePanel:
    def __init__(self, state: ViewerState, changed: Callable[[Any], None], rules: Sequence[str]) -> None:
        offered = [*RULES, "log_linear", *(name.lstrip("@") for name in rules)]
        gui, self._settings = state.server.gui, state.run.config.settings()
        self._extras = {f"extra: {name}": name for name in state.run.model.extras}
        kinds = ["colour", "depth", "median depth", "normals", "opacity", *self._extras]
        self._shown: Any = gui.add_dropdown("Show", kinds)
        self._side: Any = gui.add_slider("Longest side", 128, LONGEST_SIDE, 32, platform().viewer_side)
        self._choices: dict[str, tuple[Any, list[str]]] = {}
        for label, name, usual in (("Rule", "quadrature", offered), ("Sampler", "sampler", SAMPLERS)):
            if own := self._settings.get(f"Renderer.{name}"):
                options = list(dict.fromkeys([*usual, own[1:]]))
                self._choices[name] = gui.add_dropdown(label, options, initial_value=own[1:]), options
        self._counts: dict[str, Any] = {
            name: gui.add_number(label, int(own), min=0, max=max(MOST_SAMPLES, int(own)), step=1)
            for label, name in (("Coarse samples", "num_coarse"), ("Fine samples", "num_fine"))
            if (own := self._settings.get(f"Renderer.{name}"))
        }
        for control in (self._shown, self._side, *(pair[0] for pair in self._choices.values()), *self._counts.values()):
            control.on_update(state.later(changed))

    @property
    def side(self) -> int:
        return int(within(self._side.value, 128, LONGEST_SIDE))

    def applied(self, run: Run) -> Run:
        """A new `Run` each time, so that every picture is made again."""
        wanted = {name: f"@{menu.value}" for name, (menu, options) in self._choices.items() if menu.value in options}
        for name, number in self._counts.items():
            wanted[name] = str(int(within(number.value, 0, max(MOST_SAMPLES, int(self._settings[f"Renderer.{name}"])))))
        run = run.with_bindings(
            [f"Renderer.{k} = {v}" for k, v in wanted.items() if v != self._settings[f"Renderer.{k}"]]
        )
        return dataclasses.replace(run).roaming()

    def pixels(self, picture: Picture, whole: tuple[Layers, Camera] | None = None) -> pictures.Pixels:
        if whole and self._shown.value == "median depth":
            return pictures.median_picture(whole[0])
        if whole and self._shown.value == "normals":
            return pictures.normal_picture(*whole)
        if whole and self._shown.value in self._extras:
            return pictures.extra_picture(whole[0], self._extras[self._shown.value])
        if self._shown.value == "depth":
            return pictures.depth_picture(picture)
        return pictures.to_bytes(np.dstack([picture.opacity] * 3) if self._shown.value == "opacity" else picture.rgb)
