"""An estimate of some views' PSNR, from a few fixed pixels of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from plnerf_jax.evaluation import metrics
from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering.exposure import ExposureModel, exposed
from plnerf_jax.rendering.images import ImageRenderer
from plnerf_jax.runs.checksums import same_poses
from plnerf_jax.scenes.scene import Scene, View
from plnerf_jax.volume.compositing import over

PIXELS = 8192  # In all views of `val_psnr`, whatever a run's settings are, so that the curves of any two compare.


def held_out(scene: Scene) -> list[View]:
    """The validation views, less any that another split has too. Many data sets list their test views twice."""
    views = scene.splits.get("val", [])
    others = [view.camera for split, part in scene.splits.items() if split != "val" for view in part]
    return [view for view, i in zip(views, same_poses([v.camera for v in views], others), strict=True) if i < 0]


class Sample(NamedTuple):
    """Some pixels of one photo."""

    camera: Camera
    row: Int[np.ndarray, "n"]
    column: Int[np.ndarray, "n"]
    rgb: Float[np.ndarray, "n 3"]
    weight: Float[np.ndarray, "n"]  # How many of the photo's pixels each stands for, up to a common factor.


def _sample(view: View, count: int, background: tuple[float, ...]) -> Sample | None:
    """Half are drawn evenly and half by the photo's gradient, since most of the error lies at edges and in texture."""
    rgba, mask = view.rgba(), view.mask()
    brightness = np.pad(rgba.sum(axis=-1, dtype=np.int16), 1, "edge")
    edges = np.abs(brightness[2:, 1:-1] - brightness[:-2, 1:-1]) + np.abs(brightness[1:-1, 2:] - brightness[1:-1, :-2])
    counted = np.arange(edges.size) if mask is None else np.flatnonzero(mask)
    if not counted.size:
        return None
    if counted.size <= count:
        chosen, weight = counted, np.ones(counted.size)
    else:
        density = edges.ravel()[counted].astype(float)
        density += max(density.mean(), 1e-3)
        total = density.cumsum()
        drawn = np.searchsorted(total, (np.arange(count) + np.random.default_rng(0).random(count)) / count * total[-1])
        chosen, weight = counted[drawn], 1 / density[drawn]
    row, column = np.divmod(chosen, view.camera.width)
    return Sample(view.camera, row, column, over(rgba[row, column], background), weight)


def sampled(views: Sequence[View], count: int, space: Space) -> list[Sample]:
    """About `count` pixels in all, of those views that their masks do not hide."""
    return [one for view in views if (one := _sample(view, count // len(views), space.background))]


def psnr(samples: list[Sample], renderer: ImageRenderer, exposure: ExposureModel | None) -> float:
    """The mean over the views. With many hosts, all call this together."""
    cameras, rows, columns, _, _ = zip(*samples, strict=True)
    view = np.repeat(np.arange(len(cameras)), list(map(len, rows)))
    found = renderer.at(cameras, view, np.concatenate(rows), np.concatenate(columns))
    rgb = found.rgb
    if exposure:
        gains, background = np.exp(list(map(exposure, cameras))), np.array(renderer.model.space.background)
        rgb = exposed(rgb, found.opacity, gains[view], background).clip(0, 1)
    errors = [
        np.average(((rgb[view == i] - one.rgb) ** 2).mean(axis=-1), weights=one.weight) for i, one in enumerate(samples)
    ]
    return float(np.mean(list(map(metrics.mse_to_psnr, errors))))
