import logging
import shutil

import numpy as np
import pytest
from PIL import Image
from scipy.spatial import procrustes

from plnerf_jax import check, pose, runs, train
from plnerf_jax.checks import features
from plnerf_jax.posing import colmap, matching, pose_photos, work
from plnerf_jax.system.errors import UserError
from tests.helpers import train_flags
from tests.posing.phone import STEPS, assert_posed, photo, save, write_video
from tests.scenes import captures
from tests.scenes.captures import load, views_of


@pytest.fixture(autouse=True)
def unenlarged(monkeypatch):
    monkeypatch.setattr(matching, "_SHORTEST_SIDE", 240)


def walk(folder, pixels=photo):
    for i, t in enumerate(STEPS):
        save(pixels(t), folder / f"{i}.png")
    return folder


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_photos_alone_give_the_captures_own_cameras(shared, tmp_path):
    known = views_of(load(shared / "scenes" / "fox"))[4:24:2]
    (tmp_path / "photos").mkdir()
    for view in known:
        shutil.copy(view.frame.photo.name, tmp_path / "photos")
    pose.main([f"--photos={tmp_path / 'photos'}", f"--out_dir={tmp_path / 'scene'}"])
    found = views_of(load(tmp_path / "scene"))
    assert procrustes(*(np.array([view.camera.centre for view in views]) for views in (known, found)))[2] < 1e-2


@pytest.mark.slow
def test_a_mixture_is_posed_at_a_reduced_size_and_every_other_file_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(matching, "LONGEST_SIDE", 200)
    folder, p = tmp_path / "my photos", list(map(photo, STEPS))
    save(p[0], folder / "a" / "0 é.jpg")
    save(p[1], folder / "a" / "1.jpg", "HEIF")
    save(p[2], folder / "a" / "2.webp")
    save(np.rot90(p[3]), folder / "a" / "3.tif", Orientation=6)
    save(p[4].astype(np.uint16) * 16, folder / "b" / "1.png")
    save(np.rot90(p[5], 2), folder / "b" / "2.jpg", Orientation=3)
    save(p[6], folder / "b" / "3.HEIC", "HEIF")
    save(p[7], folder / "b" / "3.png")
    save(np.uint8(np.indices((180, 240))[1] > 40) * 255, folder / "masks" / "b" / "2.jpg.png")
    save(p[0][::8, ::8], folder / "small.jpg")
    save(np.tile(p[0], 3), folder / "sweep.jpg")
    for name in ("notes.txt", "raw.dng", "a/2.mov"):
        (folder / name).write_bytes(b"?")
    (folder / "cut.jpg").write_bytes((folder / "a" / "0 é.jpg").read_bytes()[:3000])
    before, report = contents(folder), pose_photos(folder, tmp_path / "scene")

    assert_posed(tmp_path / "scene")
    left_out = sorted(name for names in report.left_out.values() for name in names)
    assert left_out == ["a/2.mov", "cut.jpg", "notes.txt", "raw.dng", "small.jpg", "sweep.jpg"]
    assert all(name in str(report.notes) for name in left_out) and report.reprojection_px < 0.5
    views = views_of(load(tmp_path / "scene"))
    assert max(np.abs(view.rgba()[..., 0] - true.astype(int)).mean() for view, true in zip(views, p, strict=True)) < 4
    assert [view.mask() is not None for view in views] == [i == 5 for i in range(8)]
    columns = views[5].camera.project(np.asarray(views[5].frame.points))[0][:, 0]
    assert not views[5].mask()[:, :40].any() and columns.min() > 38
    assert contents(folder) == before and np.asarray(Image.open(tmp_path / "scene" / "cameras.png")).std() > 5


@pytest.mark.slow
@pytest.mark.parametrize("tag", ["DigitalZoomRatio", "FocalLengthIn35mmFilm", None])
def test_zoomed_photos_get_their_own_focal_length(tag, tmp_path):
    zooms = [1, 1.5, 1, 1, 1.5, 1, 1, 1]
    for i, (t, zoom) in enumerate(zip(STEPS, zooms, strict=True)):
        value = round(29 * zoom) if tag == "FocalLengthIn35mmFilm" else zoom
        save(photo(t, zoom), tmp_path / "photos" / f"{i}.jpg", FocalLength=4.2, **({tag: value} if tag else {}))
    report = pose_photos(tmp_path / "photos", tmp_path / "scene")
    assert_posed(tmp_path / "scene", zooms=zooms, tolerance=0.03 if tag else 0.06)
    assert ("zoom" in str(report.notes)) == (tag is None)


@pytest.mark.slow
def test_a_still_background_is_named_unless_masks_hide_it(tmp_path):
    subject = np.indices((180, 240))[0] > 70
    folder = walk(tmp_path / "turntable" / "images", lambda t: np.where(subject, photo(t), photo(0.5)[::-1]))
    assert "turntable" in str(pose_photos(folder, tmp_path / "bare").notes)
    walk(tmp_path / "turntable" / "masks", lambda _: np.uint8(np.indices((180, 240))[0] > 76) * 255)
    assert not pose_photos(folder, tmp_path / "masked").notes


def test_photos_that_share_nothing_with_the_rest_are_named(tmp_path):
    save(np.random.default_rng(0).integers(0, 256, (180, 240), np.uint8), walk(tmp_path / "photos") / "other.png")
    report = pose_photos(tmp_path / "photos", tmp_path / "scene")
    assert report.not_posed == ["other.png"] and "overlap" in report.notes[0] and "8 of 9" in report.notes[0]
    assert not pose.main([f"--photos={tmp_path / 'photos'}", f"--out_dir={tmp_path / 'scene'}"])  # It is done already.
    assert_posed(tmp_path / "scene")


@pytest.mark.slow
def test_photos_that_cannot_be_posed_get_the_cause_and_leave_nothing_behind(tmp_path):
    captures.write_photos(tmp_path / "noise")
    walk(tmp_path / "spot", lambda t: photo(t, radius=0.0))
    walk(tmp_path / "round", lambda t: np.hstack([photo(t), photo(t)[:, ::-1]])[:, ::2][:120])
    for name, cause in [("noise", "could not pose"), ("spot", "from one place"), ("round", "panoramas")]:
        with pytest.raises(UserError, match=cause):
            pose_photos(tmp_path / name, tmp_path / "scene")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["noise", "round", "spot"]
    with pytest.raises(UserError, match="not empty"):
        pose_photos(tmp_path / "noise", tmp_path / "spot")
    with pytest.raises(UserError, match="only read"):
        pose_photos(tmp_path, tmp_path / "scene")


@pytest.mark.slow
def test_an_interrupted_posing_resumes_without_repeating_its_work(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    folder = walk(tmp_path / "photos")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="resume"):
        patch.setattr(colmap, "_run", interrupt)
        pose_photos(folder, tmp_path / "scene")
    monkeypatch.setattr(features, "nearest", None)
    monkeypatch.setattr(matching, "_repeated", None)
    monkeypatch.setattr(features, "match", lambda *_: None)
    report = pose_photos(folder, tmp_path / "scene")
    assert_posed(tmp_path / "scene")
    assert pose_photos(folder, tmp_path / "scene") == report and not (tmp_path / "scene" / ".posing").exists()
    (folder / "0.png").unlink()
    with pytest.raises(UserError, match="not posed from these files"):
        pose_photos(folder, tmp_path / "scene")


def test_features_in_a_repeating_pattern_are_told_from_the_rest():
    grey = np.hstack([np.tile(photo(0.0)[:90, :120], (2, 1)), photo(1.0)])
    found = features.detect(grey, None, (360, 180), 4000)
    repeated, x = matching._repeated(found), found.keypoints[:, 0]
    assert repeated[x < 100].mean() > 0.9 and repeated[x > 160].mean() < 0.05


def test_many_photos_are_paired_with_their_look_alikes_far_off_in_the_order(monkeypatch):
    monkeypatch.setattr(matching, "_EXHAUSTIVE_UP_TO", 5)
    monkeypatch.setattr(matching, "_MOST_ALIKE", 1)
    greys = [*map(photo, STEPS), photo(0.0, radius=0.0), photo(0.01), np.zeros((180, 240), np.uint8)]
    found = [matching.Found(*features.detect(grey, None, (240, 180), 500), None) for grey in greys]
    assert 9 in matching.partners(found, None)[0] and 9 not in matching.partners(found, True)[0]
    assert 7 not in matching.partners(found, None)[0] and 7 in matching.partners(found, False)[0]


def test_threads_follow_from_the_memory(monkeypatch):
    monkeypatch.setattr(work, "usable_cores", lambda: range(64))
    monkeypatch.setattr(work.memory, "total_bytes", lambda: 8e9)
    assert [work.threads(size) for size in (1e6, 5e8, 1e10)] == [64, 8, 1]


@pytest.mark.slow
def test_train_poses_a_video_into_its_run_which_then_resumes_and_moves(tmp_path, caplog):
    video = tmp_path / "walk.mov"
    write_video(video, [np.rot90(photo(t)) for t in STEPS for _ in range(3)], rotation=-90)
    with pytest.raises(UserError, match="is a video.*only reads"):
        check.main([f"--data_dir={video}"])
    with caplog.at_level(logging.INFO, "plnerf_jax"):
        for steps in (2, 4):
            train.main(train_flags(video, tmp_path / "run", f"--steps={steps}", "--downscale=10"))
    assert "first posed into" in caplog.text and "at step 2" in caplog.text and "already holds" in caplog.text
    assert_posed(tmp_path / "run" / "scene")
    video.unlink()
    moved = runs.Run.open((tmp_path / "run").rename(tmp_path / "moved"))
    assert len(runs.evaluate(moved)["views"]) == 1
