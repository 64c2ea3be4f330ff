import shutil

import numpy as np
import pytest
from scipy.spatial import procrustes

from plnerf_jax import pose
from plnerf_jax.system.errors import UserError
from tests.scenes import captures
from tests.scenes.captures import load, views_of


def test_photos_alone_give_the_captures_own_cameras(shared, tmp_path):
    known = views_of(load(shared / "scenes" / "fox"))[4:24:2]
    (tmp_path / "photos").mkdir()
    for view in known:
        shutil.copy(view.frame.photo.name, tmp_path / "photos")
    pose.main([f"--photos={tmp_path / 'photos'}", f"--out_dir={tmp_path / 'scene'}"])
    found = views_of(load(tmp_path / "scene"))
    assert procrustes(*(np.array([view.camera.centre for view in views]) for views in (known, found)))[2] < 1e-2


def test_photos_that_cannot_be_posed_leave_nothing_behind(tmp_path):
    captures.write_photos(tmp_path / "noise")
    with pytest.raises(UserError, match="could not pose"):
        pose.main([f"--photos={tmp_path / 'noise'}", f"--out_dir={tmp_path / 'scene'}"])
    assert [path.name for path in tmp_path.iterdir()] == ["noise"]
    with pytest.raises(UserError, match="not empty"):
        pose.main([f"--photos={tmp_path / 'noise'}", f"--out_dir={tmp_path}"])
