import numpy as np
from PIL import Image

from plnerf_jax.scenes import builtin
from plnerf_jax.scenes.builtin.labels import write_labels
from plnerf_jax.scenes.builtin.solids import BALLS
from plnerf_jax.scenes.loading import load_scene
from tests.helpers import tiny_config


def test_the_labels_lie_where_the_true_depth_puts_their_solids(scene_dir, tmp_path, monkeypatch):
    monkeypatch.setattr(builtin, "folder", lambda name: scene_dir)
    write_labels(tmp_path)
    views = load_scene(tiny_config(scene_dir).data).views("train")
    labels = np.array([Image.open((tmp_path / view.name).with_suffix(".png")) for view in views])
    distances = np.array([view.distances() for view in views])
    points = np.array([v.camera.centre + d * v.camera.directions() for v, d in zip(views, distances, strict=True)])
    assert np.mean((labels > 0) == (distances[..., 0] > 0)) > 0.999 and {*labels.ravel().tolist()} == {*range(6)}
    np.testing.assert_allclose(np.linalg.norm(points[labels == 3] - BALLS[0].centre, axis=-1), 0.36, atol=1e-3)
    assert points[labels == 1][:, 2].max() < -0.499 < points[labels == 5][:, 2].min()
