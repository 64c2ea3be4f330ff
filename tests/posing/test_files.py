"""Posing again, and file names that are not UTF-8. `fixtures/posed_c8d3b81` is as that release posed it."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from plnerf_jax import check
from plnerf_jax.posing import gathering, inventory, matching, pose_photos
from plnerf_jax.posing.work import Work
from plnerf_jax.system.errors import UserError
from plnerf_jax.system.files import read_json
from tests.posing.phone import STEPS, photo, write_video
from tests.scenes import captures
from tests.scenes.captures import load, views_of

POSED = Path(__file__).parents[1] / "fixtures" / "posed_c8d3b81"


def latin(name):
    return os.fsdecode(name.encode("latin-1"))


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(POSED, tmp_path / "released")


@pytest.fixture
def any_names(tmp_path):
    try:
        (tmp_path / latin("ü")).touch()
    except OSError:
        pytest.skip("this file system takes only UTF-8 names")


def edit_mask(path):
    size = path.stat().st_size
    Image.fromarray(np.indices((180, 240))[1] > 90).save(path, compress_level=0)
    assert path.stat().st_size == size


def test_a_released_posing_is_recognised_until_its_mask_is_edited(released):
    before = (released / "scene" / "posing.json").read_bytes()
    assert pose_photos(released / "photos", released / "scene").posed == [f"{i}.jpg" for i in range(4)]
    with pytest.raises(UserError, match="not posed from these files"):
        pose_photos(released / "photos", released / "scene", sequential=True)
    edit_mask(released / "photos" / "masks" / "1.png")
    with pytest.raises(UserError, match="not posed from these files"):
        pose_photos(released / "photos", released / "scene")
    assert (released / "scene" / "posing.json").read_bytes() == before


def test_any_edit_changes_the_digest_and_a_move_does_not(released):
    folder = released / "photos"
    Image.new("L", (600, 400)).save(folder / "4.bmp")
    (folder / "5.mp4").write_bytes(bytes(2**18))
    digests = [inventory.take(folder).digest()]
    assert inventory.take(folder := folder.rename(released / "moved")).digest() == digests[0]
    edit_mask(folder / "masks" / "1.png")
    digests.append(inventory.take(folder).digest())
    for path in (folder / "4.bmp", folder / "5.mp4"):
        path.write_bytes(path.read_bytes()[:-1] + b"\1")
        digests.append(inventory.take(folder).digest())
    assert len({*digests}) == 4


@pytest.mark.usefixtures("any_names")
def test_latin_1_names_of_photos_and_videos_become_utf_8_in_the_scene(tmp_path):
    (folder := tmp_path / "photos" / latin("été")).mkdir(parents=True)
    for i, name in enumerate([latin("é.jpg"), latin("è.jpg"), "é.jpg"]):
        shutil.copy(POSED / "photos" / f"{i}.jpg", folder / name)
    write_video(tmp_path / "a.mp4", [photo(t) for t in STEPS[:2]])
    (tmp_path / "a.mp4").rename(folder / latin("vidéo.mp4"))
    found, _ = gathering.gather(inventory.take(folder.parent), work := Work(tmp_path / "work"), 10)
    names = {one.name for one in found}
    assert names > {"été/é.jpg", "été/é~2.jpg", "été/è.jpg", "été/vidéo_mp4/000000.jpg"}
    assert all((work.scene / "images" / name).is_file() for name in names)


@pytest.mark.slow
@pytest.mark.usefixtures("any_names")
def test_latin_1_names_are_posed_and_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(matching, "_SHORTEST_SIDE", 240)
    folder, scene = shutil.copytree(POSED / "photos", tmp_path / latin("déjà")), tmp_path / latin("scène")
    (folder / "2.jpg").rename(folder / latin("2é.jpg"))
    (folder / latin("à lire.txt")).touch()
    report = pose_photos(folder, scene)
    assert [view.name for view in views_of(load(scene))] == report.posed == ["0.jpg", "1.jpg", "2é.jpg", "3.jpg"]
    assert [*read_json(scene / "posing.json")["left_out"].values()] == [[latin("à lire.txt")]]
    assert pose_photos(folder, scene) == report


@pytest.mark.usefixtures("any_names")
def test_a_model_that_colmap_made_of_latin_1_names_is_read_and_drawn(tmp_path, capfdbinary):
    folder = captures.colmap_binary(tmp_path / "scene").rename(tmp_path / latin("scène"))
    model = folder / "sparse" / "images.bin"
    model.write_bytes(model.read_bytes().replace(b"008.png", b"00\xe9.png"))
    (folder / "images" / "008.png").rename(folder / "images" / latin("00é.png"))
    captures.assert_is_the_capture(load(folder))
    check.main([f"--data_dir={folder}", "--json", f"--out={tmp_path / 'cameras.png'}"])
    assert rb"00\udce9.png" in capfdbinary.readouterr().out and (tmp_path / "cameras.png").is_file()
