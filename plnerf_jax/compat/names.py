"""Each released name that has changed, and what it is now. Modules are named without "plnerf_jax."."""

import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

MOVED = {
    **{name: f"system.{name}" for name in ("cli", "clusters", "devices", "errors", "files", "torch_files")},
    "config.axes": "sweeps.design",
    "config.earlier": "compat.gin_stored",
    "config.ignored": "compat.gin_names",
    "config.state": "config.registry",
    "config.whole": "config.run_config",
    "evaluation.chamfer": "meshing.chamfer",
    "evaluation.layout": "checks.layout",
    "evaluation.meshes": "meshing.meshes",
    **{f"fields.{name}": f"compat.{name}" for name in ("density_grid", "grid", "hash_grid")},
    "fields.lattice": "geometry.lattice",
    "fields.opacity_grid": "compat.density_grid",
    "fields.sparse": "kernels.sparse",
    "fields.tables": "kernels.tables",
    "geometry.places": "geometry.samples",
    "kernels.sine": "fields.encoding",
    "rendering.ambient": "rendering.bindings_scope",
    "rendering.cones": "compat.cones",
    "rendering.job": "rendering.context",
    "rendering.marching": "rendering.early_stopping",
    "rendering.passes": "rendering.context",
    "rendering.points": "compat.passes",
    "rendering.resampling": "rendering.context",
    "rendering.shading": "compat.passes",
    **{f"rendering.strategies.{name}": f"compat.{name}" for name in ("proposal", "split")},
    "rendering.voxels": "compat.passes",
    "scenes.alignment": "checks",
    **{f"scenes.alignment.{name}": f"checks.{name}" for name in ("diagnosis", "features", "pairs")},
    "scenes.alignment.errors": "checks.epipolar",
    "checks.errors": "checks.epipolar",  # For `from plnerf_jax.scenes.alignment import errors`.
    "scenes.cameras": "geometry.cameras",
    "scenes.checking": "checks.checking",
    "scenes.formats.paths": "scenes.formats.filenames",
    "scenes.path_files": "evaluation.path_files",
    "scenes.paths": "geometry.camera_paths",
    "scenes.posing": "posing.pipeline",
    "scenes.report": "checks.report",
    "scenes.space": "geometry.space",
    "training.feed": "compat.drawing",
    "training.lazy": "training.fast.lazy_rows",
    "training.outliers": "training.capture.robust",
    "training.photos": "compat.capture",
    "training.rows": "training.capture.planarity",
    "training.sharding": "compat.sharding",
    "training.sparse_tables": "training.fast.sparse_tables",
    "training.shards": "kernels.shards",
    "viewer.desk": "viewer.state",
    "viewer.flight": "viewer.progressive",
}
# The classes that only earlier presets use, by the module that exported them. Each has its place now.
RETIRED = {
    "fields": {"Grid": "compat.grid", "HashGrid": "compat.hash_grid", "SplitField": "compat.grid"},
    "fields.base": {"SplitField": "compat.grid"},
    "rendering.strategies": {"Proposal": "compat.proposal", "Split": "compat.split"},
}
# Where to look for the names that a module has lost.
ELSEWHERE = {
    "compat.cones": ("geometry.cones",),
    "compat.gin_stored": ("runs.stored_gin",),
    "compat.passes": ("rendering.strategies.voxels",),
    "compat.proposal": ("compat.passes",),
    "config.binding": ("compat.gin_names",),
    "config.build": ("runs.stored_gin",),
    "config.functions": ("system.names",),
    "config.registry": ("compat.gin_names", "compat.gin_global", "compat.gin_shared"),
    "config.run_config": ("training.ignored",),
    "config.values": ("config.registry", "compat.gin_names"),
    "evaluation.path_files": ("geometry.camera_paths",),
    "fields.base": ("compat.passes",),
    "geometry.camera_paths": ("evaluation.path_files",),
    "kernels.tables": ("system.tuning",),
    "rendering.strategies.base": (
        "rendering.strategies.hierarchical",
        "rendering.strategies.hooks",
        "rendering.strategies",
    ),
    "runs.budget": ("training.timing",),
    "scenes.images": ("volume.compositing",),
    "system.devices": ("compat.platforms",),
    "training.capture.planarity": ("compat.drawing",),
    "training.capture.robust": ("training.capture.parameters",),
    "training.dispatch": ("compat.step",),
    "training.error_map": ("compat.drawing",),
    "training.fast.lazy_rows": ("compat.step",),
    "training.losses": ("compat.capture",),
    "training.objective": ("compat.step", "training.checking"),
    "training.optimisers": ("compat.step",),
    "training.ray_batches": ("compat.step",),
    "training.step": ("compat.step",),
}
# These hold in every module that defines or imports the new name.
RENAMED = {
    "Ambient": "BindingsScope",
    "Desk": "ViewerState",
    "Flight": "ProgressiveRenderer",
    "Frozen": "FrozenBindings",
    "Job": "RenderContext",
    "Meter": "ExposureModel",
    "OpacityGrid": "DensityGrid",
    "Painter": "ImageRenderer",
    "Places": "Samples",
    "living": "chunked_indices",
    "mean_stop": "mean_termination",
    "place": "point_in_interval",
    "seen": "interval_values",
    "settled": "materialised",
}
RENAMED_IN = {
    "config.functions": {"ambients_of": "scopes_of"},
    "config.registry": {"Model": "ModelSettings"},
    "rendering.early_stopping": {"Answers": "Outputs", "lit": "visible"},
    "sweeps.local": {"Seat": "Resources", "seats": "share_resources"},
    "training.losses": {"expected_miss": "expected_depth_error"},
    "compat.capture": {"across": "without_sliding", "as_photographed": "with_exposure", "steadied": "pull_poses"},
}
# Arguments, as (old, new). A function takes the old keyword if it has the new one and lacks the old.
KEYWORDS = (
    *(("alive", "mask"), ("ambient", "bindings_scope"), ("answers", "outputs"), ("ask", "query"), ("desk", "state")),
    *(("job", "context"), ("matter", "opacity"), ("opacity", "density"), ("places", "keypoints")),
    *(("places", "samples"), ("opacity_rate_factor", "density_rate_factor"), ("start_opacity", "start_density")),
)
WITH_OLD_KEYWORDS = {
    "compat.gin_names": ("checked",),
    "config.functions": ("frozen_function",),
    "fields.diver": ("segment_mean",),
    "kernels.sparse": ("sparse_map",),
    "meshing.meshes": ("extract", "fitted_box"),
    "rendering.early_stopping": ("march",),
}


class Converted(NamedTuple):
    """A member whose value changed along with its name."""

    name: str
    to_new: Callable[[Any], Any]
    to_old: Callable[[Any], Any]


class Members(NamedTuple):
    """What has changed in a class. Its subclasses may override a method or a class variable by either name."""

    renamed: dict[str, str | Converted] = {}
    attributes: dict[str, str] = {}  # Of instances, such as a dataclass's fields.
    with_old_keywords: tuple[str, ...] = ()
    removed: dict[str, str] = {}  # Methods, each with the module that keeps it as a function.


def _optical_depth(name: str) -> Converted:
    return Converted(name, lambda old: old == "optical depth", lambda new: "optical depth" if new else "opacity")


def _on_inputs(losses: Any) -> Any:
    """`Strategy.losses` gave functions of the passes and the rule."""

    def call(loss: Any, inputs: Any) -> Any:
        return loss(inputs.passes, inputs.model.renderer.quadrature)

    return lambda self: {name: functools.partial(call, loss) for name, loss in losses(self).items()}


def _on_passes(loss_terms: Any) -> Any:
    return lambda self: {name: functools.partial(call_on_passes, loss) for name, loss in loss_terms(self).items()}


def call_on_passes(loss: Any, passes: Any, rule: Any) -> Any:
    model = SimpleNamespace(renderer=SimpleNamespace(quadrature=rule))
    return loss(SimpleNamespace(passes=passes, model=model, training=SimpleNamespace(interlevel_weight=0.01)))


_FIELD: dict[str, Any] = {"informed": "init_from_views", "roughness": "regulariser"}
_STRATEGY = {"light_queries": "cheap_queries", "moves_rays": "differentiable_in_rays", "opacity": "to_density"}
_GRID = {"opacity_rate_factor": "density_rate_factor", "start_opacity": "start_density"}
_CONTEXT: dict[str, Any] = {"alive": "sample_mask", "opacity_at": "density_pass", "strata": "stratified"}
_PANEL = Members(with_old_keywords=("__init__",))
MEMBERS = {
    "checks.features": {"Features": Members(attributes={"places": "keypoints"})},
    "compat.grid": {"Grid": Members(attributes=_GRID)},
    "config.functions": {"Bound": Members(attributes={"ambient": "bindings_scope"})},
    "fields.base": {
        "Field": Members(
            {"ask": "apply_method", "gives": _optical_depth("outputs_optical_depth")},
            with_old_keywords=("__call__", "encoded", "geometry"),
        )
    },
    "fields.hooks": {"FieldHooks": Members(_FIELD, with_old_keywords=("baked",))},
    "meshing.meshes": {"Probe": Members({"opacity": "density"})},
    "rendering.context": {"RenderContext": Members(_CONTEXT, with_old_keywords=("shade",))},
    "rendering.model": {"Model": Members({"survey": "occupancy_grid"})},
    "rendering.nodes": {"Nodes": Members({"opacities": "densities"})},
    "rendering.occupancy": {"Occupancy": Members({"met_by": "hit_by"}, with_old_keywords=("of",))},
    "rendering.settings": {"Renderer": Members(attributes={"ambient": "bindings_scope"})},
    "rendering.strategies.base": {"Strategy": Members(with_old_keywords=("render",))},
    "rendering.strategies.hooks": {
        "StrategyHooks": Members(
            {
                **_STRATEGY,
                "takes": _optical_depth("needs_optical_depth"),
                "losses": Converted("loss_terms", _on_inputs, _on_passes),
            }
        )
    },
    "training.batches": {"Pixels": Members(removed={"error_map": "compat.drawing"})},
    "training.fast.sparse_tables": {"SparseTables": Members(removed={"gradient": "compat.step"})},
    "training.settings": {"Training": Members({"opening": "phase_end"})},
    "training.step": {"Stats": Members(attributes={"matter": "opacity"})},
    "viewer.app": {"Viewer": Members(attributes={"desk": "state"})},
    "viewer.inspector": {"RayPanel": _PANEL},
    "viewer.keyframes": {"PathPanel": _PANEL},
    "viewer.photos": {"PhotosPanel": _PANEL},
    "viewer.picture": {"PicturePanel": _PANEL},
}
