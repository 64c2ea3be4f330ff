"""The `Data` settings that the scene and the other settings leave without effect."""

from collections.abc import Iterator

from plnerf_jax.scenes import prepared
from plnerf_jax.scenes.scene import Scene
from plnerf_jax.scenes.settings import Data
from plnerf_jax.system.errors import Ignored


def by_settings(data: Data) -> Iterator[Ignored]:
    hosted = data.dir in [prepared.PREFIX + s for s in prepared.HOSTED]
    yield not data.check_cameras, "Data.leave_out_misposed", "Data.check_cameras is False"
    yield data.downscale, "Data.llff_factor", "Data.downscale sets the size"
    yield data.model, "Data.format", "Data.model names a COLMAP model"
    yield data.cut_out_object, "Data.masks", "Data.cut_out_object uses the masks as transparency"
    yield data.dir and not hosted, "Data.download_url", "the scene is not one that is downloaded"
    yield hosted, "Data.format Data.model", "a downloaded scene is read as its makers laid it out"


def by_scene(data: Data, scene: Scene) -> Iterator[Ignored]:
    frames = [view.frame for part in scene.splits.values() for view in part]
    yield scene.format != "llff", "Data.llff_factor", "this is not an LLFF scene. Use --downscale"
    yield any(frame.split for frame in frames), "Data.holdout", "the scene lists its own splits"
    yield any(frame.split == "val" for frame in frames), "Data.validation", "the scene has its own validation views"
    yield scene.space.kind != "unbounded", "Data.box_margin", "the scene is not unbounded"
    yield data.box, "Data.box_margin", "Data.box is set"
    yield not scene.masked, "Data.masks", "the scene has no masks of pixels to ignore"
    yield not any(frame.depth for frame in frames), "Data.depth_unit Data.depth_along", "the scene has no depth maps"
