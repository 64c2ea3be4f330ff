"""Starting a new run from the weights of another (`Training.init_from`)."""

import dataclasses
import logging
from pathlib import Path
from typing import Any

import jax
import numpy as np

from plnerf_jax.config import Config
from plnerf_jax.fields.base import Field, Params
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering.model import Model
from plnerf_jax.runs import checksums
from plnerf_jax.runs.checksums import same_poses
from plnerf_jax.runs.run import Run
from plnerf_jax.scenes.scene import Scene, View
from plnerf_jax.system import devices
from plnerf_jax.system.errors import UserError, listing, require
from plnerf_jax.training import Training, checkpoints
from plnerf_jax.training.capture.parameters import PHOTOS
from plnerf_jax.training.state import State
from plnerf_jax.training.trainer import Snapshot, initial_state

_OF_PHOTOS = {"log_gain": "the exposures", "pose": "the pose corrections", "residual": "the robust loss's maps"}
_log = logging.getLogger(__name__)


def check_source(config: Config) -> None:
    """Refuses a `Training.init_from` that has no weights, without opening it."""
    if folder := config.training.init_from:
        require(
            (Path(folder) / "run.json").is_file(),
            f"Training.init_from is {folder}, which is not a run. Name a folder that train or convert wrote.",
        )
        require(
            checkpoints.saved_steps(Path(folder) / "checkpoints"),
            f"Training.init_from is {folder}, which has no checkpoint. Let it train to its first, or name another run.",
        )


def source_for(config: Config, folder: Path) -> Run | None:
    """The run to take weights from. Once `folder` has a checkpoint of its own, the other is never read."""
    if not config.training.init_from or checkpoints.saved_steps(folder / "checkpoints"):
        return None
    check_source(config)
    source = Run.open(config.training.init_from)
    require(
        (devices.from_all_hosts(source.step) == source.step).all(),
        f"The hosts see different checkpoints in {source.folder}. Set Training.init_from to a run that has stopped, "
        "on a disk that they all share.",
    )
    return source


def provenance(source: Run) -> dict[str, Any]:
    """What `run.json` keeps of it. `weights` is the digest by which its scores name them too."""
    return {"run": str(source.folder), "step": source.step, "weights": checkpoints.digest(source.params)}


def with_sizes(config: Config, source: Run) -> Config:
    """`config` with the source's sizes, in place of those that the photos or `Training.minutes` would choose."""
    if not (config.training.minutes or config.training.size_from_photos):
        return config
    theirs, sizes = source.config.values(), config.sized_for(100, 1e6)
    names = [name for name in sizes if name in theirs and config.may_size(name) and not name.startswith("Renderer.")]
    sized = config.with_values({name: theirs[name] for name in names})
    return dataclasses.replace(sized, chosen=sized.chosen | {(name, sized.settings()[name]) for name in names})


def in_frame(scene: Scene, config: Config, source: Run) -> Scene:
    """The scene in the frame that the weights were trained in.

    The bounds that are found for one scene vary a little with the release, the photos' size and the photos left out.
    So the source's hold, unless these are other photos or the settings ask for other bounds.
    """
    _warn_of_seen_views(scene, source)
    ours, theirs, data = scene.space, source.model.space, config.data
    if _same_frame(ours, theirs):
        return scene
    said = f"Training.init_from is {source.folder}, whose weights belong to another frame or box: {theirs.describe()}."
    require(_same_photos(scene, config, source), f"{said} Give --data_dir its scene, {source.config.data.dir}.")
    require(
        not (config.strategy.straight_rays and theirs.kind == "unbounded"),
        f"{said} @{config.strategy.name} cannot follow its contracted rays. Choose another Renderer.strategy.",
    )
    old, new = source.config.settings(), config.settings()
    names = ["Data.kind", "Data.box", "Data.frame", "Data.box_margin"] + ["Data.near"] * (theirs.kind == "forward")
    asked = [f"{name} = {old[name]}" for name in names if old[name] != new[name] and not config.is_default(name)]
    require(not asked, f"{said} Set {' and '.join(asked)}.")
    given = {name: getattr(data, name) for name in ("near", "far") if getattr(data, name) is not None}
    space = dataclasses.replace(theirs, background=ours.background, **given)
    require(space.near < space.far, f"{said} Set both Data.near and Data.far, or neither.")
    _log.info("This run keeps the frame and bounds of %s: %s", source.folder, space.describe())
    return dataclasses.replace(scene, space=space)


def first_snapshot(config: Config, scene: Scene, source: Run) -> Snapshot:
    """Step 0, with those of the source's weights that the model has a place for. The optimiser starts afresh."""
    stage = min(source.model.field.stage, len(config.field.stage_starts()))
    model, views = Model(config.field, config.renderer, scene.space).at_stage(stage), scene.views("train")
    theirs = dataclasses.replace(source.model, space=scene.space).modules
    fresh = initial_state(model, config.training, len(views))
    stored = _for_these_photos(source, model, config.training, fresh.params, views)
    params, unused, new = {}, [f"the {name} network" for name in theirs if name not in model.modules], []
    for name, module in reversed(model.modules.items()):
        # Beside a trained field, a new coarse copy of it would place the samples blindly.
        origin = "fine" if name not in theirs and module == model.field else name
        given = stored.get(origin, {})
        shared = fresh.params[name].keys() & given.keys()
        if given and (shared or name == "fine"):
            fits = shared and all(_shapes(given[part]) == _shapes(fresh.params[name][part]) for part in shared)
            if not (fits and _cells(module) == _cells(theirs[origin])):
                raise UserError(_on_shapes(config, source, name, of_field=module == model.field))
        params[name] = {part: given.get(part, value) for part, value in fresh.params[name].items()}
        if origin != name:
            _log.info("%s has no %s network, so that starts as a copy of its fine one.", source.folder, name)
            continue
        unused += [f"{name}/{part}" for part in given if part not in shared]
        new += [f"{name}/{part}" for part in params[name] if part not in shared] if shared else [f"the {name} network"]

    learnt, wanted = stored.get(PHOTOS, {}), fresh.params.get(PHOTOS, {})
    if wanted:
        params[PHOTOS] = {name: learnt.get(name, values) for name, values in wanted.items()}
    new += [_OF_PHOTOS[name] for name in wanted if name not in learnt]
    unused += [_OF_PHOTOS[name] for name in learnt if name not in wanted]

    _log.info("Starting from the weights of %s at its step %d.", source.folder, source.step)
    if unused:
        _log.warning("These weights of %s have no place in this run: %s.", source.folder, listing(unused))
    if new:
        _log.warning("These are not in %s, and start untrained: %s.", source.folder, listing(new))
    if changes := _changes(config, source, of_field=True):
        _log.warning("The weights may at first give another picture than they did, because %s.", changes)
    # A grid for skipping is measured anew, but a mask is part of the model.
    occupancy = source.occupancy if model.masked and source.model.masked else fresh.occupancy
    require(_shapes(occupancy) == _shapes(fresh.occupancy), _on_shapes(config, source, "fine", of_field=True))
    return Snapshot(jax.tree.map(np.asarray, State(params, None, occupancy)), stage=stage)


def _for_these_photos(source: Run, model: Model, training: Training, fresh: Params, views: list[View]) -> Params:
    """The source's parameters. Those with a row for each photo, such as poses or codes, have the rows of `views`."""
    rows, count = same_poses([view.camera for view in views], source.cameras), len(source.cameras)
    if np.array_equal(rows, np.arange(count)):
        return source.params
    larger = dataclasses.replace(model, space=dataclasses.replace(model.space, training_photos=len(rows) + 1))
    more = dict(jax.tree.leaves_with_path(initial_state.eval_shape(larger, training, len(rows) + 1).params))
    ours, moved = dict(jax.tree.leaves_with_path(fresh)), []

    def follow(path: Any, theirs: np.ndarray) -> np.ndarray:
        if path not in ours or ours[path].shape == more[path].shape:
            return theirs
        name, values = jax.tree_util.keystr(path, simple=True, separator="/"), np.array(ours[path])
        require(
            len(values) == len(rows) and theirs.shape == (count, *values.shape[1:]),
            f"Training.init_from is {source.folder}, which had other training photos, and the rows of {name} cannot "
            f"follow them: it had the shape {theirs.shape} for {count} photos, and has {values.shape} for {len(rows)}. "
            "Train on the same photos, or give it exactly one row for each, of the same width.",
        )
        values[rows >= 0] = theirs[rows[rows >= 0]]
        moved.append(name)
        return values

    params = jax.tree.map_with_path(follow, source.params)
    if moved and (lacking := [view.name for view, row in zip(views, rows, strict=True) if row < 0]):
        said = "%s was not trained on %s, whose rows of %s start untrained."
        _log.warning(said, source.folder, listing(lacking, 3), listing(moved))
    return params


def _same_frame(a: Space, b: Space) -> bool:
    """Whether each point has the same coordinates in both fields' frames, and their grids span the same box."""

    def numbers(space: Space) -> np.ndarray:
        parts = space.normalise(np.array(a.box)), space.axes, space.scale / a.scale, space.ndc_zoom, space.field_box
        return np.hstack([np.ravel(part) for part in parts])

    return a.kind == b.kind and np.allclose(numbers(a), numbers(b), rtol=0, atol=1e-5)


def _same_photos(scene: Scene, config: Config, source: Run) -> bool:
    """Whether some of the source's training photos are in the scene. Synthetic scenes may share their cameras."""
    views = [view for part in scene.splits.values() for view in part]
    rows = same_poses([view.camera for view in views], source.cameras)
    pairs = [(view, row) for view, row in zip(views, rows, strict=True) if row >= 0][:8]
    stored = source.record and source.record.views
    if not (pairs and stored) or config.data.dir == source.config.data.dir:
        return bool(pairs)
    now = checksums.of_views([view for view, _ in pairs])
    return any(entry["photo"] == stored["train"][row]["photo"] for entry, (_, row) in zip(now, pairs, strict=True))


def _warn_of_seen_views(scene: Scene, source: Run) -> None:
    for split, views in scene.splits.items():
        seen = (same_poses([view.camera for view in views], source.cameras) >= 0).sum()
        if seen and split != "train":
            said = "%s was trained on %d of this run's %s views, which flatters their scores."
            _log.warning(said, source.folder, seen, split)


def _shapes(tree: Params) -> Any:
    return jax.tree.map(np.shape, tree)


def _cells(field: Field) -> Any:
    """Hashed tables of one shape may stand for different grids."""
    return field.table_levels(), field.lattice()


def _on_shapes(config: Config, source: Run, network: str, of_field: bool) -> str:
    said = f"Training.init_from is {source.folder}, whose {network} network has weights of another shape"
    if changes := _changes(config, source, of_field):
        return f"{said}: {changes}. Set each as it was, or give that run's config.gin in place of the preset."
    return f"{said}, though its settings are the same. Use the code and the training photos that it had."


def _changes(config: Config, source: Run, of_field: bool) -> str:
    """How the field's settings differ from the source's, or else the strategy's. A subclass's count as its parent's."""
    old, new = source.config.settings(), config.settings()
    sections = [one["Model.field"][1:] for one in (old, new)] if of_field else [config.strategy.name] * 2
    pairs = {name: sections[0] + name.removeprefix(sections[1]) for name in new if name.startswith(f"{sections[1]}.")}
    choice = "Model.field" if of_field else "Renderer.strategy"
    if of_field and not isinstance(config.field, type(source.config.field)):
        pairs = {}
    found = [
        f"{name} was {old[before]} and is now {new[name]}"
        for name, before in ({choice: choice} | pairs).items()
        if old.get(before, new[name]) != new[name]
    ]
    return listing(found, 4)
