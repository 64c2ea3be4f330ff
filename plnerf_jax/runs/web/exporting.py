"""A run as one web page that renders it live. The page is in the normal frame, and so tells no location."""

import contextlib
import logging
from pathlib import Path
from typing import Any

import numpy as np

from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.rendering import supersampling
from plnerf_jax.runs.baking import baking
from plnerf_jax.runs.memory import explaining_memory
from plnerf_jax.runs.run import Run
from plnerf_jax.runs.video.filming import camera_path
from plnerf_jax.runs.web import frame, network, packing, start, still
from plnerf_jax.runs.web.description import check_exportable, described
from plnerf_jax.runs.web.frame import local_pose
from plnerf_jax.runs.web.page import Page, page
from plnerf_jax.scenes import corrections, loading
from plnerf_jax.system.errors import UserError, require
from plnerf_jax.system.files import local_path, write_text

MEGABYTES = 25  # Where mail and common static hosts stop.
_CHECK_BYTES = 5000  # The most that the pixels take which a device is checked against.
_PATH_FRAMES, _FPS = 360, 30
_TITLE = "A radiance field"  # Not the run's name, which by default has that of the photos' folder.
_EARTH_METRES, _VERTICAL = 6.367e6, np.cos(np.radians(15))
_log = logging.getLogger(__name__)


def export_page(
    run: Run, out: str | Path, title: str | None = None, path: str | Path | None = None, megabytes: float = MEGABYTES
) -> None:
    """Writes `web_page` to an .html file."""
    out = local_path(out, "--out")
    require(out.suffix.lower() in (".html", ".htm"), f"Cannot write a page as {out}. End --out with .html.")
    write_text(out, web_page(run, title, path, megabytes).text)
    _log.info("Wrote %s, of %.1f MB. Open it in a browser.", out, out.stat().st_size / 1e6)


def web_page(run: Run, title: str | None = None, path: str | Path | None = None, megabytes: float = MEGABYTES) -> Page:
    """A page that renders `run.baked()` with WebGL2, needs no other file, and has at most this many million bytes.

    It plays `path`, as `camera_path` takes it.
    """
    require(megabytes > 0, f"--megabytes is {megabytes:g}. Give the most that the page may have, such as {MEGABYTES}.")
    check_exportable(run)
    _refuse_telling_axes(run)
    title = _TITLE if title is None else title
    with explaining_memory(run.config):
        cameras, run = camera_path(run, path, _PATH_FRAMES), run.baked().with_up(run.up).roaming()
        first = start.start_of(run)
        picture = run.render(first.camera, supersample=False)
        depth_range, address, space = still.depth_range(picture), still.as_address(picture), run.model.space
        narrow = network.narrowed(run)
        description = described(narrow, depth_range)
        shown = {
            "frame": frame.for_page(space, lambda: _scene_cameras(run)),
            "depthKey": still.depth_key(depth_range),
            "path": [local_pose(space, camera) for camera in cameras],
            "fps": getattr(cameras, "fps", None) or _FPS,
        }
        description.scene.update(shown | start.for_page(run, first) | _of_training_cameras(run))
        taken = len(page(description, title, address).text.encode(errors="backslashreplace")) + _CHECK_BYTES
        reduced, blocks = packing.fitted(narrow, megabytes, taken)
        _log.info("The page has the baked run in fewer bits. %s", baking.cost(run, reduced))
        description.blocks.update(blocks)
        description.scene["check"] = still.checked_pixels(reduced, first.camera, picture)
    return page(description, title, address)


def _refuse_telling_axes(run: Run) -> None:
    """In a grid that lies along geocentric axes, the direction of up gives away the latitude and the longitude."""
    space = run.model.space
    distance = np.linalg.norm(space.centre)
    if np.array_equal(space.axes, np.eye(3)) and abs(distance - _EARTH_METRES) < 3e4:
        require(
            run.up @ space.centre < _VERTICAL * distance,
            f"The grid of {run.folder} lies along geocentric axes, so a page would show where the scene is. Train it "
            "again without Data.box, which gives it a level frame of its own.",
        )


def _scene_cameras(run: Run) -> list[Camera]:
    """Those that the run recorded, and if its scene is at hand, those that it left out too."""
    recorded = (run.record and run.record.views) or {}
    held_out = [Camera.from_json(view["camera"]) for views in recorded.values() for view in views if "camera" in view]
    cameras = [*run.cameras, *held_out]
    with contextlib.suppress(UserError):
        data = run.config.data
        read = corrections.corrected(loading.read_capture(data), data).frames if run.record else []
        if any(np.array_equal(one.camera.centre, cameras[0].centre) for one in read):  # It is still that scene.
            cameras += [one.camera for one in read]
    return cameras


def _of_training_cameras(run: Run) -> dict[str, Any]:
    """What `Run.render` takes from them."""
    space = run.model.space
    moved = run.cameras if run.config.training.refine_poses else []
    exposure = run.exposure and run.exposure.to_json()
    if exposure:  # Its positions are in the input's frame, so the script makes them anew from these poses.
        del exposure["positions"]
        exposure |= {"size": exposure["size"] * space.scale, "poses": [local_pose(space, one) for one in run.cameras]}
    return {
        "refined": [(local_pose(space, camera), local_pose(space, run.refined(camera))) for camera in moved],
        "exposure": exposure,
        "footprint": supersampling.usual_footprint(run.cameras, space),
        "supersample": run.model.renderer.supersample,
        "minSupersample": run.model.renderer.min_supersample,
    }
