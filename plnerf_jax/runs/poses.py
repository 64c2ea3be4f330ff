"""Writing a run's refined poses."""

from pathlib import Path

from plnerf_jax.runs.run import Run
from plnerf_jax.scenes import export, loading
from plnerf_jax.system.files import local_path


def write_poses(run: Run, path: str | Path | None = None) -> Path:
    """A nerfstudio `transforms.json` in the input's frame, by default in the run's `refined` folder.

    Its folder loads as the scene that the run was trained on, with the refined poses for the training views.
    """
    path, data = local_path(path or run.folder / "refined" / "transforms.json", "The path"), run.config.data
    capture = loading.read_capture(data)
    scene = loading.scene_of(capture, data)
    export.write(
        path, scene, capture, lambda split, view: run.refined(view.camera) if split == "train" else view.camera
    )
    return path
