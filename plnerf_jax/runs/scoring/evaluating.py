"""Scoring a run on a split."""

import contextlib
import dataclasses
import logging
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from tqdm.auto import tqdm

from plnerf_jax.checks import frames
from plnerf_jax.evaluation import metrics, pictures, protocol, surfaces
from plnerf_jax.evaluation.settings import Evaluation
from plnerf_jax.evaluation.surfaces import DepthMap
from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering.images import Layers
from plnerf_jax.runs import checksums, code, same_scene
from plnerf_jax.runs.memory import explaining_memory
from plnerf_jax.runs.run import Run
from plnerf_jax.runs.scoring import folders, lpips, record
from plnerf_jax.runs.scoring.record import METRICS, SCORES, Score
from plnerf_jax.runs.scoring.serving import Asked, judge
from plnerf_jax.scenes import loading
from plnerf_jax.scenes.capture import Frame
from plnerf_jax.scenes.scene import Scene, View
from plnerf_jax.system import devices
from plnerf_jax.system.errors import UserError, require, require_within
from plnerf_jax.system.files import local_path, replacing, write_json
from plnerf_jax.training import checkpoints
from plnerf_jax.training.state import State
from plnerf_jax.training.trainer import Snapshot
from plnerf_jax.volume.compositing import over

_SAME_PHOTO_DB = 45  # Rounding to 8 bits leaves 59.
_COMPARED_SIDE = 512
_log = logging.getLogger(__name__)


def evaluate(
    run: Run,
    split: str = "test",
    *,
    max_views: int | None = None,
    data_dir: str | Path | None = None,
    near: float | None = None,
    scales: Sequence[int] | None = None,
    settings: Evaluation | None = None,
    out_dir: str | Path | None = None,
) -> dict[str, Any]:
    """Renders and scores a split, writes `metrics.json` with the pictures beside it, and returns the metrics.

    `data_dir` is another folder of the same scene, in the same frame. Without it, a scene that has changed since
    training is refused. `max_views` takes evenly spaced views, and spares a default folder that has the scores of all.
    Earlier scores that the new ones do not repeat move to `earlier/` in the same folder.
    """
    require(max_views is None or max_views > 0, f"--max_views is {max_views}. Give 1 or more.")
    for scale in scales or ():
        require_within("--scales", scale, 1, 10**5)
    settings = settings or run.config.evaluation
    data = dataclasses.replace(run.config.data, scales=tuple(scales or run.config.data.scales))
    if data_dir is not None:
        data = same_scene.elsewhere(data, str(data_dir))
    scene = loading.load_scene(data)
    views = scene.views(split)
    other_scene = None if data_dir is None else loading.absolute(str(data_dir))
    if other_scene is None:
        same_scene.check(run, scene, split)
        if run.record and not run.record.views and run.trained_on == run.config.data:
            _check_scored_photos(run, scene, split)
    else:
        _check_frame(run, scene, split)
    every, their_near = protocol.for_split(data.dir or "", split) if settings.protocol == "authors" else (1, None)
    views = all_views = views[::every]
    if max_views and max_views < len(views):
        views = [views[i * len(views) // max_views] for i in range(max_views)]
    scaled = [(index, view.reduced(scale)) for scale in data.scales for index, view in enumerate(views)]
    work = {folders.stem(index, view): view for index, view in scaled}
    origin = _origin(run, other_scene, near, scales) | {"split": split, "protocol": settings.protocol}
    if out_dir:
        folder = local_path(out_dir, "--out_dir")
        if folder.parent != run.folder / "eval":
            folders.refuse_foreign(folder, list(work), list(run.model.extras))
    else:
        folder = folders.default(run.folder, split, origin["variation"], other_scene)
        whole = Score.read(folder) if len(views) < len(all_views) else None
        if whole and not judge(whole, Asked.of(run.folder, split, variation=origin["variation"])).faults:
            folder = folder.with_name(f"{folder.name}-views{len(views)}")
            said = "%s has the scores of all %d views and is kept, so these go into %s."
            _log.warning(said, whole.folder, len(all_views), folder)
    run = run.seen_from([view.camera for view in views], their_near if near is None else near)

    scorer = _Scorer(settings, run.model.space)
    with folders.replacing(folder) if devices.is_leader() else contextlib.nullcontext() as scratch:
        photos = _photos(run, scene, list(work.values())) if other_scene is None else {}
        rows = _rows(run, scorer, work, photos, split, scratch)
        result = origin | _conditions(run, split) | {"views_in_split": len(all_views), "variants": scorer.variants()}
        _keep_lpips(Score(result | {"views": rows}), folder)
        result = _means(rows) | result
        if len(data.scales) > 1:
            result["scales"] = {str(k): _means([row for row in rows if row["scale"] == k]) for k in data.scales}
        result["views"] = rows
        if scratch:
            write_json(scratch / METRICS, result)
    if devices.is_leader():
        said = "%s, over %d of the %d %s views. Wrote %s, and beside it each view's pictures, such as %s."
        _log.info(said, summary(result), len(views), len(all_views), split, folder / METRICS, rows[0]["image"])
    return result


def _photos(run: Run, scene: Scene, views: Sequence[View]) -> dict[Frame, int]:
    """Each view's `rays.photo` in the run's own scene. A pose cannot tell it, since photos from a tripod share one."""
    trained = scene.splits.get("train", ())
    if len(trained) != len(run.cameras):
        return {}
    return {view.frame: -1 for view in views} | {view.frame: index for index, view in enumerate(trained)}


def _rows(
    run: Run, scorer: "_Scorer", work: dict[str, View], photos: dict[Frame, int], split: str, folder: Path | None
) -> list[dict[str, Any]]:
    """Each view's scores. Its pictures go into `folder` if there is one, under its key in `work`."""
    rows, maps = [], []
    with explaining_memory(run.config):
        for stem, view in tqdm(work.items(), desc=f"Rendering {split}", disable=None if folder else True):
            picture, camera = run.layers(view.camera, photo=photos.get(view.frame)), run.refined(view.camera)
            maps.append(_reduced(camera, picture.surface))
            rows.append({"name": view.name, "scale": view.scale, "image": f"{stem}.png"} | scorer.score(view, picture))
            if folder:
                scorer.save(folder, stem, view, picture)
    for row, depth in zip(rows, maps, strict=True):
        if (gap := surfaces.disagreement(depth, maps)) is not None:
            row["depth_disagreement"] = gap
    return rows


def _origin(run: Run, other_scene: str | None, near: float | None, scales: Sequence[int] | None) -> dict[str, Any]:
    """What is scored, for `judge` to compare with what is asked for later."""
    running, changed = code.running(run.folder)
    words = [re.sub(r"[^\w.]+", "_", Path(other_scene).name)] if other_scene else []
    words += [] if near is None else [f"near{near:g}"]
    words += ["scale" + "_".join(map(str, scales))] if scales else []
    words += run.variation or ["modified"] * _is_modified(run)
    words += code.variation(run.folder)
    stored = (run.folder / "config.gin").exists()
    found = {
        "format": record.FORMAT,
        "step": run.step,
        "finished": run.step >= run.config.training.steps,
        "weights": checkpoints.digest((run.unbaked or run).params),
        "seconds": round(run.seconds, 3),
        "code": {name: getattr(running, name) for name in ("version", "commit", "digest", "modules")},
        "data": run.record.fingerprint if run.record else None,
        "variation": words,
        "settings": record.bearing_on_scores(record.written_settings(run.folder)) if stored else {},
    }
    return found | ({"changed_code": changed} if changed else {}) | ({"data_dir": other_scene} if other_scene else {})


def _is_modified(run: Run) -> bool:
    """Whether a program has changed the run's model, or how its scene is read, since it was opened."""
    if not (run.record and run.trained_on):
        return False
    state = State(params=run.params, optimiser=None, occupancy=run.occupancy)
    model = Run.of(run.folder, run.config, run.record, Snapshot(state, stage=run.model.field.stage)).model
    data = dataclasses.replace(run.config.data, dir=run.trained_on.dir, up=run.trained_on.up)
    return run.model != model or data != run.trained_on


def _conditions(run: Run, split: str) -> dict[str, Any]:
    result: dict[str, Any] = {"near": run.model.space.near, "skip": run.model.renderer.skip}
    if run.config.training.refine_poses:
        result["poses"] = "refined" if split == "train" else "as given, and never fitted to these photos"
    if extras := list(run.model.extras):
        result["extras"] = extras
    if run.rebound:
        ignored = run.ignored_bindings()
        result["bindings"] = [line for line in run.rebound if line not in ignored]
    return result


def _keep_lpips(new: Score, folder: Path) -> None:
    """Adds to a score that has no LPIPS what the folder holds of it for the same renders."""
    for old in folders.held_in(folder):
        if "lpips" in old.variants.keys() - new.variants and (rows := old.matching(new)):
            new.variants["lpips"] = old.variants["lpips"]
            for row, earlier in zip(new.views, rows, strict=True):
                row["lpips"] = earlier.get("lpips")


def _check_scored_photos(run: Run, scene: Scene, split: str) -> None:
    """A run of an earlier release kept nothing of its held-out views but the photos beside its last scores."""
    score, views = Score.read(run.folder / "eval" / split), scene.views(split)
    if not score or score.variation or len(by_name := {view.name: view for view in views}) < len(views):
        return
    for row in score.views:
        if row["name"] not in by_name:
            raise same_scene.Changed(
                run.folder, scene.name, f"it no longer has {row['name']}, which {score.folder} scores"
            )
        if path := score.picture(row, "_photo"):
            now = over(by_name[row["name"]].reduced(row["scale"]).rgba(), run.model.space.background)
            with Image.open(path) as image:
                before = np.asarray(image) / 255
            if before.shape != now.shape or metrics.psnr(before, now) < _SAME_PHOTO_DB:
                raise same_scene.Changed(run.folder, scene.name, f"{row['name']} is not the photo in {path}")


def _reduced(camera: Camera, distance: np.ndarray) -> DepthMap:
    """Every few pixels of a large map, since all views' are kept."""
    step = -(-max(distance.shape) // _COMPARED_SIDE)
    height, width = (some := distance[::step, ::step].copy()).shape
    centre = {"cx": (camera.cx - 0.5) / step + 0.5, "cy": (camera.cy - 0.5) / step + 0.5}
    return DepthMap(
        dataclasses.replace(camera, width=width, height=height, fx=camera.fx / step, fy=camera.fy / step, **centre),
        some,
    )


def _check_frame(run: Run, scene: Scene, split: str) -> None:
    """Refuses a scene that the user named if it is not in the run's frame, and warns if that cannot be told."""
    own = loading.absolute(scene.name) == loading.absolute(run.config.data.dir)
    try:
        known = same_scene.load(run, *[split] * own).views("train")
    except UserError as error:  # That the run's own scene has gone is the usual reason to name another folder.
        if own and isinstance(error, same_scene.Changed):
            _log.warning("%s It is scored as it is now.", error.cause)
        known, trained = [], [v for v in scene.splits.get("train", ()) if v.name not in run.config.data.leave_out]
        if len(trained) != len(run.cameras) or checksums.changed_cameras(trained, run.cameras):
            _log.warning(
                "%s has other training cameras than the run, whose own photos are not at hand to compare. The scores "
                "mean something only if it is in the run's coordinate frame.",
                scene.name,
            )
    if own and known:
        return
    views = [view for part in scene.splits.values() for view in part]
    if why := frames.disagreement(known, run.cameras, run.model.space, views):
        said = (
            f"The cameras of {scene.name} do not seem to be in the run's coordinate frame: {why}. Their scores would "
            "mean nothing. Photos that were posed separately have frames of their own, so pose them with the run's."
        )
        require(not run.config.data.check_cameras, f"{said} Data.check_cameras = False in config.gin overrules this.")
        _log.warning("%s", said)


def summary(scores: dict[str, Any]) -> str:
    formats = {
        "psnr": "PSNR {:.2f} dB",
        "psnr_corrected": "colour-corrected {:.2f} dB",
        "ssim": "SSIM {:.4f}",
        "lpips": "LPIPS {:.4f}",
        "depth_rmse": "depth RMSE {:.4g}",
        "depth_error": "median depth off by {:.2%}",
        "normal_error": "normals off by {:.1f}°",
        "depth_disagreement": "depth differs between views by {:.2%}",
    }
    if record.uncorrected(scores.get("views") or [scores]) >= record.MOST_UNCORRECTED:
        del formats["psnr_corrected"]
    return ", ".join(text.format(scores[name]) for name, text in formats.items() if scores.get(name) is not None)


def _means(rows: list[dict[str, Any]]) -> dict[str, Any]:
    known = {name: [row[name] for row in rows if row.get(name) is not None] for name in SCORES}
    return {"ssim": None} | {name: float(np.mean(values)) for name, values in known.items() if values}


def _checksum(pixels: np.ndarray) -> str:
    return f"{zlib.crc32(pixels.tobytes()):08x}"


class _Scorer:
    """A metric that cannot be had is left out, with one warning that says how to get it."""

    def __init__(self, settings: Evaluation, space: Space) -> None:
        self._settings, self._background = settings, space.background
        self._depths = (space.near, space.far) if settings.protocol == "authors" else (0.0, np.inf)
        self._depth_failed = False
        self._lpips = None
        if settings.lpips:
            try:
                self._lpips = lpips.load(settings.lpips, settings.lpips_weights)
            except UserError as error:
                _log.warning("LPIPS is left out, though Evaluation.lpips or --lpips asks for it. %s", error)

    def variants(self) -> dict[str, str]:
        found = {
            "psnr": "mean of each view's, on colours in [0, 1]",
            "psnr_corrected": "after a quadratic map of each render's colours is fitted to its photo, if that helps",
        }
        found["depth_rmse"] = "mean of each view's, along the ray, in the input's units, where true depth is known"
        found["depth_rmse"] += " and lies between near and far" * (self._settings.protocol == "authors")
        found["depth_error"] = "mean of each view's mean |median depth / true depth - 1|"
        found["normal_error"] = "mean of each view's mean angle in degrees, between normals of median and true depth"
        found["depth_disagreement"] = (
            "mean of each view's median relative gap in median depth to the nearest other view"
        )
        return found | metrics.variants(self._settings.ssim, self._settings.lpips if self._lpips else None)

    def score(self, view: View, picture: Layers) -> dict[str, Any]:
        photo, mask = over(view.rgba(), self._background), view.mask()
        row: dict[str, Any] = {
            "size": list(view.size),
            "photo": _checksum(pictures.to_bytes(photo)),
            "mask": None if mask is None or mask.all() else _checksum(mask),
        }
        if mask is not None and not mask.any():
            return row
        row |= {
            "psnr": metrics.psnr(picture.rgb, photo, mask),
            "psnr_corrected": metrics.psnr(metrics.colour_corrected(picture.rgb, photo, mask), photo, mask),
            "ssim": metrics.ssim(picture.rgb, photo, self._settings.ssim, mask),
        }
        if self._lpips:
            row["lpips"] = self._lpips(
                picture.rgb if mask is None else np.where(mask[..., None], picture.rgb, photo), photo
            )
        if view.frame.depth and not self._depth_failed:
            try:
                truth = np.asarray(view.distances())
                along_axis = (
                    truth * (view.camera.directions() @ view.camera.forward)[..., None] if self._depths[0] else truth
                )
                row["mean_true_depth"] = float(truth[np.isfinite(truth)].sum() / truth.size)
                counted = (self._depths[0] < along_axis) & (along_axis < self._depths[1])
                row["depth_rmse"] = metrics.depth_rmse(picture.distance, np.where(counted, truth, 0.0))
                if truth.shape[-1] == 1:
                    true, found = DepthMap(view.camera, truth[..., 0]), DepthMap(view.camera, picture.median)
                    row["depth_error"] = surfaces.depth_error(found.distance, true.distance)
                    row["normal_error"] = surfaces.normal_error(found, true)
            except UserError as error:
                self._depth_failed = True
                _log.warning("Depth RMSE is left out. %s", error)
        return row

    def save(self, folder: Path, stem: str, view: View, picture: Layers) -> None:
        photo = over(view.rgba(), self._background)
        pictures.save(folder / f"{stem}.png", pictures.to_bytes(picture.rgb))
        pictures.save(folder / f"{stem}_photo.png", pictures.to_bytes(photo))
        pictures.save(folder / f"{stem}_depth.png", pictures.depth_picture(picture.picture))
        pictures.save(folder / f"{stem}_median.png", pictures.median_picture(picture))
        pictures.save(folder / f"{stem}_normals.png", pictures.normal_picture(picture, view.camera))
        pictures.save(folder / f"{stem}_error.png", pictures.error_picture(picture.rgb, photo))
        for name, values in picture.extras.items():
            shown, floats = (folder / f"{stem}{ending}" for ending in folders.extra_endings([name]))
            pictures.save(shown, pictures.extra_picture(picture, name))
            with replacing(floats) as temporary:
                np.save(temporary, values)
