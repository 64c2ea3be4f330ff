"""A scene as a new run takes it: with its cameras checked against its photos, and bounds from their matches."""

import dataclasses

import numpy as np

from plnerf_jax.checks import depth_maps, pairs
from plnerf_jax.checks.diagnosis import Findings, diagnose
from plnerf_jax.checks.features import Features
from plnerf_jax.geometry.camera_paths import face_one_point
from plnerf_jax.geometry.cameras import evenly
from plnerf_jax.scenes import builtin, corrections, loading, subject, upright
from plnerf_jax.scenes.capture import Capture
from plnerf_jax.scenes.formats.filenames import numeric_key
from plnerf_jax.scenes.scene import Scene, View
from plnerf_jax.scenes.settings import POSES, Data

_MARGIN = 0.6  # Plain surfaces have no features, and may lie nearer than any match.
_MOST_PHOTOS, _ALL_MATCHED_UP_TO = 2000, 100
_FEWEST_POINTS, _MOST_OUTSIDE = 50, 0.2


def checked_scene(data: Data, every_photo: bool = False) -> Scene:
    """Matches a sample of the training photos, which takes seconds however many there are.

    `every_photo` then matches all of them, up to 2000, for the warnings. The bounds stay those of the sample.
    `Data.leave_out_misposed` does so too, if the photos are few or the sample has a wrong pose.
    """
    capture = loading.read_capture(data)
    if not data.train_views:
        return _checked(capture, data, every_photo)
    splits = loading.splits_of(capture, data)  # All the photos decide the bounds, as in `loading.scene_of`.
    return dataclasses.replace(
        _checked(capture, dataclasses.replace(data, train_views=None), every_photo), splits=splits
    )


def _checked(capture: Capture, data: Data, every_photo: bool) -> Scene:
    scene = loading.scene_of(capture, data)
    if not data.check_cameras or (builtin.is_builtin(scene.name) and not every_photo):
        return scene
    known: dict[View, Features | None] = {}
    chosen = pairs.sample(next(iter(scene.splits.values())))
    findings = diagnose(chosen, known, capture, data)
    if findings.depth_range and data.revision > 1:
        scene = _bounded_by(findings.depth_range, findings.points, scene, capture, data)
    on_depth, unsettled = depth_maps.disagreement(findings.fitting, data)
    views = list({view.frame.photo.name: view for part in reversed(scene.splits.values()) for view in part}.values())
    every_photo |= data.leave_out_misposed and bool(findings.strays or len(views) <= _ALL_MATCHED_UP_TO)
    if every_photo and len(views) > len(chosen):
        views = evenly(views, _MOST_PHOTOS)
        thorough = diagnose(views, known, capture, data)
        findings = thorough._replace(depth_range=findings.depth_range) if thorough.pixels is not None else findings
    notes = list(findings.notes) if findings.pixels is not None else _without_matches(scene, capture, data)
    notes = _on_orientation(findings, views if every_photo else chosen, known, capture, data) or notes
    notes += (
        _on_near(findings, scene, capture, data) + _on_reach(findings, scene, data) + _on_order(findings, capture, data)
    )
    return dataclasses.replace(
        scene,
        notes=scene.notes + notes + ([on_depth] if on_depth else []),
        alignment_px=findings.pixels,
        misposed=tuple(findings.strays),
        camera_fault=notes[0] if findings.curable else None,
        depth_fault=on_depth if unsettled else None,
    )


def _bounded_by(
    depth_range: tuple[float, float], points: subject.Points, scene: Scene, capture: Capture, data: Data
) -> Scene:
    """Where the files give no 3D points. A stated box or a cut-out object's outline yields only if it cuts matches."""
    if data.frame != "derived" or (capture.depth_range and any(frame.points is not None for frame in capture.frames)):
        return scene
    if capture.depth_range:  # LLFF's bounds say how deep the scene is, but not where.
        return dataclasses.replace(scene, space=loading.space_of(capture, scene.splits, data, points))
    near, far = _MARGIN * depth_range[0], depth_range[1]
    if capture.box or scene.space.isolated:
        past = data.near is None and scene.space.near > 0.9 * depth_range[0] and not scene.space.isolated
        space = dataclasses.replace(scene.space, near=near) if past else scene.space
    else:
        space = loading.space_of(dataclasses.replace(capture, depth_range=(near, far)), scene.splits, data, points)
    if data.far is None and not space.isolated and not capture.box:
        space = dataclasses.replace(space, far=max(space.far, 1.2 * far))
    return dataclasses.replace(scene, space=space)


def _on_orientation(
    findings: Findings, views: list[View], known: dict[View, Features | None], capture: Capture, data: Data
) -> list[str]:
    """Whether the cameras would fit if the photos were turned as their EXIF orientation says."""
    views = [view for view in views if view in known]
    turned = [upright.turned(view) for view in views] if findings.notes else views
    if turned == views:
        return []
    then = diagnose(turned, known, capture, data)
    if not then.sound or then.notes:
        return []
    return [
        f"{len({*turned} - {*views})} photos fit their cameras only when they are turned as their EXIF orientation "
        "says. Set Data.upright_photos = True."
    ]


def _on_near(findings: Findings, scene: Scene, capture: Capture, data: Data) -> list[str]:
    space = scene.space
    if findings.depth_range and space.near > 1.1 * findings.depth_range[0]:
        closest = findings.depth_range[0]
        return [
            f"Near is {space.near:.3g}, past matched features at a depth of {closest:.3g}, which would be cut off. "
            f"Set Data.near = {_MARGIN * closest:.2g}."
        ]
    guessed = not (findings.depth_range or capture.depth_range or data.near) and space.kind == "forward"
    if guessed and not findings.notes:
        return [
            f"Near is {space.near:.3g}, a guess from the cameras' spread, since the photos gave no depths. If "
            "anything lies closer to a camera, set Data.near."
        ]
    return []


def _on_reach(findings: Findings, scene: Scene, data: Data) -> list[str]:
    """Whether a scene that was taken to be bounded shows much that lies outside its box."""
    if scene.space.kind != "bounded" or data.kind or data.box or len(findings.points) < _FEWEST_POINTS:
        return []
    low, high = np.array(scene.space.box)
    outside = (np.abs(findings.points - (low + high) / 2) > 0.55 * (high - low)).any(axis=1).mean()
    return [
        f"The scene is taken to be bounded, but {outside:.0%} of the matched features lie outside its box. If the "
        "photos show more than an object, as when only their sky is cut out, set Data.kind = 'unbounded'."
    ] * bool(outside > _MOST_OUTSIDE)


def _on_order(findings: Findings, capture: Capture, data: Data) -> list[str]:
    names = [frame.name for frame in capture.frames]
    if capture.format != "llff" or findings.pixels is not None or data.order != "given":
        return []
    if names == sorted(names, key=numeric_key):
        return []
    return [
        "The photos are paired with the poses in text order (1, 10, 2), as LLFF does, and too few features match to "
        "confirm it. If the poses are in numeric order, set Data.order = 'numeric'."
    ]


def _without_matches(scene: Scene, capture: Capture, data: Data) -> list[str]:
    """Cameras may rightly look any way, unless the photos show a cut-out object, which they must all face."""

    def fit(settings: Data) -> bool:
        return face_one_point([corrections.camera(frame.camera, capture, settings) for frame in capture.frames], 30)

    if not scene.space.isolated or len(capture.frames) < 4 or fit(data):
        return []
    for poses in sorted(POSES, key=lambda poses: poses != data.poses):
        for axes in ("opengl", "opencv"):
            if fit(dataclasses.replace(data, poses=poses, axes=axes)):
                return [
                    "The photos show a cut-out object, but the cameras do not face one point. They would with "
                    f"Data.poses = {poses!r} and Data.axes = {axes!r}, so the poses may be inverted or in other axes."
                ]
    return []
