"""Writing a run's refined poses."""

from pathlib import Path

from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.runs import same_scene
from plnerf_jax.runs.run import Run
from plnerf_jax.scenes import export, loading
from plnerf_jax.scenes.scene import View
from plnerf_jax.system.files import local_path


def write_poses(run: Run, path: str | Path | None = None) -> Path:
    """A nerfstudio `transforms.json` in the input's frame, by default in the run's `refined` folder.

    Its folder loads as the scene that the run was trained on, with the refined poses for the training views.
    """
    path, data = local_path(path or run.folder / "refined" / "transforms.json", "The path"), run.config.data
    capture = loading.read_capture(data)
    scene = loading.scene_of(capture, data)
    same_scene.check(run, scene)

    def camera_of(split: str, view: View) -> Camera:
        return run.refined(view.camera) if split == "train" else view.camera

    export.write(path, scene, capture, camera_of, moves_with=run.folder)
    return path
