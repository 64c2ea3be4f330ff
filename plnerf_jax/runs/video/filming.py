"""A video of one run, or of several side by side."""

import dataclasses
import hashlib
import logging
import re
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from tqdm.auto import tqdm

from plnerf_jax.evaluation import pictures
from plnerf_jax.evaluation.tool_frames import Origin
from plnerf_jax.geometry import camera_paths
from plnerf_jax.geometry.boxes import as_tuples
from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.rendering.images import Layers
from plnerf_jax.runs import same_scene
from plnerf_jax.runs.labels import method_names
from plnerf_jax.runs.memory import explaining_memory
from plnerf_jax.runs.run import Run
from plnerf_jax.runs.video import encoding, path_files
from plnerf_jax.system.errors import UserError, listing, require, require_within, suggest
from plnerf_jax.system.files import listed, local_path, read_json, replacing, write_json

_log = logging.getLogger(__name__)


def default_path(run: Run) -> str:
    if run.model.space.kind == "forward":
        return "spiral"
    return "orbit" if camera_paths.circle_a_subject(run.cameras, run.model.space, run.up) else "follow"


def camera_path(run: Run, path: str | Path | None = None, frames: int = 120, width: int | None = None) -> list[Camera]:
    """Cameras along "orbit", "spiral", "dolly" or "follow", or those in a file, with any intrinsics that it gives."""
    require_within("--frames", frames, 1, 10**5)
    require_within("--width", width, 1, 2**15)
    path = path or default_path(run)
    if path in camera_paths.PATHS:
        poses = camera_paths.PATHS[str(path)](run.upright_cameras, run.model.space, frames, run.up)
        cameras = path_files.Cameras(map(camera_paths.typical_camera(run.upright_cameras).moved, poses))
    else:
        require(
            (file := local_path(path, "--path")).is_file(),
            f"--path={path} is neither a file nor a known path. {suggest(str(path), camera_paths.PATHS)}",
        )
        cameras = path_files.read(file, camera_paths.typical_camera(run.cameras), lambda: _origin(run, file), frames)
    if width:
        cameras[:] = [camera.reduced(camera.width / width) for camera in cameras]
    return cameras


def _origin(run: Run, path: Path) -> Origin:
    try:
        scene = same_scene.load(run)
    except UserError as error:
        _log.warning("The cameras in %s depend on the scene, which cannot be used, so they may be off. %s", path, error)
        return Origin({str(i): camera for i, camera in enumerate(run.cameras)})
    views = [view for views in scene.splits.values() for view in views]
    first, folder = views[0], Path(scene.name).expanduser()
    if folder.is_file():  # An archive, which is unpacked above its photos.
        folder = next((up for up in Path(first.frame.photo.name).parents if any(up.glob("transforms*.json"))), folder)
    reduction = first.frame.camera.width / first.camera.width
    return Origin({view.frame.photo.name: view.camera for view in views}, folder, scene.format, reduction)


def _cropped(run: Run, crop: path_files.Crop) -> Run:
    space = run.model.space
    to_input = np.vstack([np.column_stack([np.array(space.axes).T / space.scale, space.centre]), [0, 0, 0, 1]])
    run = run.in_space(crop=as_tuples(crop.to_cube @ to_input), background=crop.background)
    return dataclasses.replace(run, model=run.model.with_renderer(opaque_far=False))


def film(
    runs: Sequence[Run],
    cameras: Sequence[Camera],
    out: str | Path,
    fps: float | None = None,
    save_depth: bool = False,
    labels: Sequence[str] | None = None,
    save_extras: bool = False,
) -> Path:
    """Writes `out` (.mp4 or .gif) and videos of depth, normals and extras beside it, or frames if `out` has no suffix.

    Frames are written first, and those of an interrupted call are reused. Returns their folder. `save_depth`
    adds each frame's distances along the rays, as floats in the input's units, and `save_extras` the field's
    extras. `fps` is by default the path's, or 30.
    `labels` go on each run's picture. By default several runs are named by the settings that differ, and "" is none.
    """
    out = local_path(out, "--out")
    require(
        out.suffix.lower() in ("", *encoding.SUFFIXES),
        f"Cannot write a video as {out}. End --out with {' or '.join(encoding.SUFFIXES)}, or name a folder for frames.",
    )
    sizes = sorted({f"{camera.width}×{camera.height}" for camera in cameras})
    require(
        len(sizes) < 2 or not out.suffix,
        f"A video has one size, but the path has frames of {listing(sizes, 3)}. Name a folder for them in --out.",
    )
    if fps is not None and not out.suffix:
        _log.warning("--fps has no effect, because %s is a folder of frames.", out)
    fps = (getattr(cameras, "fps", None) or 30) if fps is None else fps
    require_within("--fps", fps, 0.01, 1000)
    labels = _labels(runs) if labels is None else labels
    require(len(labels) == len(runs), f"There are {len(runs)} runs and {len(labels)} --label. Give one for each.")
    runs = [run.roaming() for run in runs]  # As the viewer does, so that a path looks the same in both.
    if crop := getattr(cameras, "crop", None):
        runs = [_cropped(run, crop) for run in runs]
    folder = out.with_name(f"{out.stem}_frames") if out.suffix else out
    extras = _shared_extras(runs)
    require(extras or not save_extras, "--save_extras needs a field that has extras, in every run. Leave it out.")
    kinds = [*_KINDS, *(f"extra_{name}" for name in extras)]
    beside = {kind: out.with_stem(f"{out.stem}_{kind}") for kind in kinds[1:]} if out.suffix else {}
    if out.parent != runs[0].folder / "videos":
        _refuse_foreign(beside, out, folder)
    with explaining_memory(runs[0].config):
        limits = _open_frames(folder, runs, cameras, labels)
        like = _glimpses(runs, cameras) if extras else []
        saved = ["distance"] * save_depth + kinds[len(_KINDS) :] * save_extras
        for index, camera in enumerate(tqdm(cameras, "Rendering", disable=None)):
            paths = [folder / f"{kind}_{index:05d}.png" for kind in kinds]
            floats = {kind: folder / f"{kind}_{index:05d}.npy" for kind in saved}
            if all(path.exists() for path in (*paths, *floats.values())):
                continue
            rendered = [run.layers(camera) for run in runs]
            shown = (_shown(layers, camera, limits, extras, like) for layers in rendered)
            for path, *parts in zip(paths, *shown, strict=True):
                named = zip(parts, labels, strict=True)
                pictures.save(
                    path, np.hstack([pictures.labelled(part, text) if text else part for part, text in named])
                )
            for kind, path in floats.items():
                name = kind.removeprefix("extra_")
                with replacing(path) as temporary:
                    np.save(temporary, np.hstack([x.distance if name == kind else x.extras[name] for x in rendered]))
    _log.info("Wrote %d frames to %s", len(cameras), folder)
    if out.suffix:
        for kind, target in {_KINDS[0]: out, **beside}.items():
            frames = [folder / f"{kind}_{index:05d}.png" for index in range(len(cameras))]
            encoding.encode(frames, target, fps, _comment(kind))
            _log.info("Wrote %s", target)
    return folder


_KINDS = ("colour", "depth", "median", "normals")
_FRAME = re.compile(rf"({'|'.join(_KINDS)})_\d{{5}}\.png|distance_\d{{5}}\.npy|extra_\w+_\d{{5}}\.(png|npy)")


def _shared_extras(runs: Sequence[Run]) -> list[str]:
    """Those that every run has, with the same channels."""
    first, *others = (run.model.extras for run in runs)
    shared = [name for name in first if all(other.get(name) == first[name] for other in others)]
    if left_out := sorted({*first}.union(*others) - {*shared}):
        _log.warning("Not every run has the same extras, so %s are left out. Render a run alone.", listing(left_out))
    return shared


def _labels(runs: Sequence[Run]) -> list[str]:
    if len(runs) == 1:
        return [""]
    settings = [dataclasses.replace(run.config, renderer=run.model.renderer).settings() for run in runs]
    names = method_names(settings, [None] * len(runs))
    return names if len({*names}) == len(runs) else [run.folder.resolve().name for run in runs]


def _comment(kind: str) -> str:
    return f"A video of {kind} by plnerf_jax.render"


def _refuse_foreign(beside: dict[str, Path], out: Path, frames: Path) -> None:
    """Only `out` was asked for, so a video beside it is replaced only if its comment says that it was made so."""
    marker = frames / "frames.json"
    if out.is_file() and marker.exists() and "comments" not in read_json(marker):  # Earlier releases wrote none.
        return
    for kind, path in beside.items():
        require(
            not path.exists() or _comment(kind).encode() in path.read_bytes(),
            f"The video of {kind} would replace {path}, which is another file. Move that, or choose another --out.",
        )


def _shown(
    layers: Layers, camera: Camera, limits: tuple[float, float], extras: Sequence[str], like: Sequence[Layers]
) -> list[pictures.Pixels]:
    """A picture of each of `_KINDS`, and of each of the `extras`."""
    depths = pictures.depth_picture(layers.picture, limits), pictures.median_picture(layers, limits)
    more = (pictures.extra_picture(layers, name, like) for name in extras)
    return [pictures.to_bytes(layers.rgb), *depths, pictures.normal_picture(layers, camera), *more]


def _glimpses(runs: Sequence[Run], cameras: Sequence[Camera]) -> list[Layers]:
    """A few small frames, which choose the colours that all frames share."""
    small = [camera.reduced(max(1, camera.width / 48)) for camera in cameras[:: max(1, len(cameras) // 6)]]
    return [run.layers(camera, supersample=False) for run in runs for camera in small]


def _open_frames(
    folder: Path, runs: Sequence[Run], cameras: Sequence[Camera], labels: Sequence[str]
) -> tuple[float, float]:
    """Clears the folder of any other film's frames, and returns the depth range that all frames share."""
    digest = hashlib.sha256(repr([camera.to_json() for camera in cameras]).encode())
    digest.update(ascii(list(labels)).encode() * any(labels))
    for run in runs:
        digest.update(repr((run.config.settings(), run.model.space, run.model.renderer.skip, run.rebound)).encode())
        for array in jax.tree.leaves(run.params):
            digest.update(np.ascontiguousarray(array).data)
    marker, stored = folder / "frames.json", {"comments": True}
    if marker.exists():
        stored = read_json(marker)
        require(
            isinstance(stored, dict) and "film" in stored,
            f"{folder} holds other files, so it was left alone. Choose another --out.",
        )
        if stored.get("film") == digest.hexdigest():
            return tuple(stored["depth_range"])
        for path in (path for path in listed(folder) if _FRAME.fullmatch(path.name)):
            path.unlink()
    else:
        require(
            all(path.name.startswith(".") for path in listed(folder)),
            f"{folder} holds other files, so it was left alone. Choose another --out.",
        )
    limits = pictures.depth_range([layers.picture for layers in _glimpses(runs, cameras)])
    write_json(marker, stored | {"film": digest.hexdigest(), "depth_range": limits})
    return limits
