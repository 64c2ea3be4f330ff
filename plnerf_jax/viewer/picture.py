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
# Each number's label, least and greatest value, and increment.
_PLAIN = {
    "Renderer.num_coarse": ("Coarse samples", 0, MOST_SAMPLES, 1),
    "Renderer.num_fine": ("Fine samples", 0, MOST_SAMPLES, 1),
}
_BAKED = {"baked.step": ("Step in voxels", 0.25, 16.0, 0.25), "baked.quantiles": ("Quantiles", 1, 64, 1)}


class PicturePanel:
    def __init__(self, state: ViewerState, changed: Callable[[Any], None], rules: Sequence[str]) -> None:
        offered = [*RULES, "log_linear", *(name.lstrip("@") for name in rules)]
        gui, run = state.server.gui, state.run
        self._settings = dataclasses.replace(run.config, renderer=run.model.renderer).settings()
        self._extras = {f"extra: {name}": name for name in run.model.extras}
        kinds = ["colour", "depth", "median depth", "normals", "opacity", *self._extras]
        self._shown: Any = gui.add_dropdown("Show", kinds)
        self._side: Any = gui.add_slider("Longest side", 128, LONGEST_SIDE, 32, platform().viewer_side)
        self._choices: dict[str, tuple[Any, list[str]]] = {}
        for label, name, usual in (("Rule", "Renderer.quadrature", offered), ("Sampler", "Renderer.sampler", SAMPLERS)):
            if own := self._settings.get(name):
                options = list(dict.fromkeys([*usual, own[1:]]))
                self._choices[name] = gui.add_dropdown(label, options, initial_value=own[1:]), options
        self._numbers: dict[str, tuple[Any, Any, Any]] = {}
        for name, (label, least, most, step) in (_BAKED if run.is_baked else _PLAIN).items():
            if own := self._settings.get(name):
                value = type(step)(own)
                least, most = min(least, value), max(most, value)
                self._numbers[name] = gui.add_number(label, value, min=least, max=most, step=step), least, most
        bound = [entry[0] for entry in self._choices.values()] + [entry[0] for entry in self._numbers.values()]
        for control in (self._shown, self._side, *bound):
            control.on_update(state.later(changed))

    @property
    def side(self) -> int:
        return int(within(self._side.value, 128, LONGEST_SIDE))

    def applied(self, run: Run) -> Run:
        """A new `Run` each time, so that every picture is made again."""
        wanted = {name: f"@{menu.value}" for name, (menu, options) in self._choices.items() if menu.value in options}
        for name, (number, least, most) in self._numbers.items():
            if (value := type(least)(within(number.value, least, most))) != float(self._settings[name]):
                wanted[name] = str(value)
        run = run.with_bindings(
            [f"{name} = {value}" for name, value in wanted.items() if value != self._settings[name]]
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
