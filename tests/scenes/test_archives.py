"""Zip archives as other programs write them, and damaged ones."""

import errno
import io
import struct
import unicodedata
import zipfile
import zlib

import numpy as np
import pytest

from plnerf_jax.scenes import depth_files
from plnerf_jax.scenes.capture import Source
from plnerf_jax.scenes.formats import arrays
from plnerf_jax.sweeps import planning
from plnerf_jax.system import archives
from plnerf_jax.system.errors import UserError
from tests.scenes import captures
from tests.scenes.captures import assert_is_the_capture, load, views_of

METHODS = [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA]


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PLNERF_CACHE", str(tmp_path / "cache"))


def zipped(folder, archive, encode=str.encode, system=3, field=False):
    """With no mark of the names' encoding. `field` adds Info-ZIP's Unicode path."""

    class Unmarked(zipfile.ZipInfo):
        def _encodeFilenameFlags(self):
            return encode(self.filename), self.flag_bits

    with zipfile.ZipFile(archive, "w") as contents:
        for path in (path for path in folder.rglob("*") if path.is_file()):
            member = Unmarked(name := path.relative_to(folder).as_posix())
            data = struct.pack("<BI", 1, zlib.crc32(encode(name))) + name.encode()
            member.create_system, member.extra = system, (struct.pack("<HH", 0x7075, len(data)) + data) * field
            contents.writestr(member, path.read_bytes())
    return archive


@pytest.mark.parametrize(
    ("word", "how"),
    [
        ("façade 写真", {}),  # zip -r
        ("café", {"encode": lambda name: unicodedata.normalize("NFD", name).encode()}),  # macOS
        ("café", {"encode": lambda name: name.encode("cp437"), "system": 0}),  # Windows Explorer
        ("café", {"encode": lambda name: name.encode("latin-1")}),
        ("фото", {"encode": lambda name: name.encode("cp866"), "system": 0, "field": True}),  # WinRAR
    ],
)
def test_accented_names_are_found(word, how, tmp_path):
    folder = captures.transforms(tmp_path / "scene", [f"{word} {i}.png" for i in range(9)])
    assert_is_the_capture(load(zipped(folder, tmp_path / "scene.zip", **how)))


def test_an_earlier_run_keeps_the_views_that_it_had_and_does_not_hide_the_rest(tmp_path):
    archive = zipped(captures.transforms(tmp_path / "scene", [*captures.NAMES[:8], "é.png"]), tmp_path / "scene.zip")
    assert [len(views_of(load(archive, revision=revision))) for revision in (3, 4, 3)] == [8, 9, 8]


def damaged(method, name, contents):
    """An archive of one file, with each of its bytes changed in turn, and then cut short."""
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        archive.writestr(name, contents)
    whole = file.getvalue()
    yield from (whole[:i] + bytes([byte ^ 0xA9]) + whole[i + 1 :] for i, byte in enumerate(whole))
    yield from (whole[:end] for end in (0, 10, len(whole) // 2, len(whole) - 1))


@pytest.mark.parametrize("method", METHODS)
def test_any_damage_is_named_or_harmless(method, tmp_path):
    refused, contents = 0, bytes(range(40))
    for i, data in enumerate(damaged(method, "é", contents)):
        (tmp_path / "a.zip").write_bytes(data)
        try:
            archives.unpack(tmp_path / "a.zip", tmp_path / str(i), "a.zip", "Copy it again.")
        except UserError as error:
            refused += "The archive a.zip" in str(error)
        else:
            assert all(path.read_bytes() == contents for path in (tmp_path / str(i)).iterdir())
    assert refused > len(contents)


@pytest.mark.parametrize("method", METHODS[1:])
def test_so_is_damage_to_an_npz(method, tmp_path):
    np.save(array := io.BytesIO(), np.ones((2, 2)))
    path, refused = tmp_path / "a.npz", 0
    for data in damaged(method, "depth.npy", array.getvalue()):
        path.write_bytes(data)
        for read in (arrays.load, lambda path: depth_files.read(Source.of(path))):
            try:
                read(path)
            except UserError as error:
                refused += "a.npz" in str(error)
    assert refused > 150


def test_an_unknown_compression_a_pointer_and_a_full_disk_are_not_called_mere_damage(tmp_path, monkeypatch):
    archive = zipped(captures.transforms(tmp_path / "scene"), tmp_path / "a.zip")
    data = bytearray(archive.read_bytes())
    data[data.index(b"PK\1\2") + 10] = 9
    for contents, cause in ((data, "Deflate64"), (b"version https://git-lfs.github.com/spec/v1\n", "LFS pointer")):
        (tmp_path / "b.zip").write_bytes(contents)
        with pytest.raises(UserError, match=cause):
            load(tmp_path / "b.zip")

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(zipfile.ZipFile, "extractall", full)
    with pytest.raises(OSError, match="No space"):
        load(archive)


@pytest.mark.parametrize("listed", [False, True])
def test_a_sweep_takes_an_archive_as_it_would_the_folder(listed, tmp_path):
    (captures.transforms(tmp_path / "unpacked") / "surface.ply").touch()
    archive = zipped(tmp_path / "unpacked", tmp_path / "vase.zip")
    bindings = [f"Data.dir = {str(tmp_path if listed else archive)!r}", *["Sweep.scenes = ['vase']"] * listed]
    bindings += ["Sweep.for_scene = {'vase': ['Data.downscale = 2']}", "Sweep.reference_mesh = '{scene}/surface.ply'"]
    plan = planning.plan([], [*bindings, "Sweep.seeds = [0, 1]"])
    plan.check_scenes()
    assert {(t.scene, t.config.data.dir, t.config.data.downscale) for t in plan.trials} == {("vase", str(archive), 2)}


def test_a_sweep_takes_a_model_that_lies_where_the_setting_says(tmp_path):
    bindings = [f"Data.dir = {str(captures.colmap_text(tmp_path, model='mine'))!r}", "Sweep.seeds = [0, 1]"]
    planning.plan([], [*bindings, "Data.model = 'mine'"]).check_scenes()
    with pytest.raises(UserError, match="not scenes"):
        planning.plan([], bindings).check_scenes()
