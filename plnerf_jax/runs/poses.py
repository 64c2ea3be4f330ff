"""Writing a run's refined poses."""

import logging
from pathlib import Path
from typing import Any

from plnerf_jax.files import write_json
from plnerf_jax.runs.run import Run
from plnerf_jax.scenes import loading
from plnerf_jax.scenes.scene import View

_log = logging.getLogger(__name__)


def write_poses(run: Run, path: str | Path | None = None) -> Path:
    """A nerfstudio `transforms.json` in the input's frame, by default in the run's `refined` folder.

    Training views have their refined poses, and the others those that they came with. Its folder is a scene.
    """
    path = Path(path or run.folder / "refined" / "transforms.json").expanduser()
    splits = loading.load_scene(run.config.data).splits
    views = {view.frame.photo.name: view for split in ("train", "val", "test") for view in splits.get(split, ())}
    if any(any(view.camera.lens[4:7] + view.camera.lens[9:11]) for view in views.values()):
        _log.warning("%s leaves out the lens's rational and thin-prism terms, which its format lacks.", path)
    if not all(Path(name).is_file() for name in views):
        _log.warning("The photos are in a prepared data set, so %s has only their names.", path)
    lists = {f"{s}_filenames": [v.frame.photo.name for v in splits[s]] for s in ("train", "val", "test") if s in splits}
    write_json(path, lists | {"frames": [_frame(run, view) for view in views.values()]})
    return path


def _frame(run: Run, view: View) -> dict[str, Any]:
    camera, frame = view.frame.camera, view.frame
    return {
        "file_path": frame.photo.name,
        **({"mask_path": frame.mask.name} if frame.mask else {}),
        "transform_matrix": [*run.refined(view.camera).camera_to_world.tolist(), [0, 0, 0, 1]],
        **{
            "w": camera.width,
            "h": camera.height,
            "fl_x": camera.fx,
            "fl_y": camera.fy,
            "cx": camera.cx,
            "cy": camera.cy,
        },
        "camera_model": "OPENCV_FISHEYE" if camera.lens.fisheye else "OPENCV",
        **{term: getattr(camera.lens, term) for term in ("k1", "k2", "k3", "k4", "p1", "p2")},
    }
