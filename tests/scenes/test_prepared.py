import http.server
import io
import shutil
import sys
import threading
import zipfile
from pathlib import Path

import numpy as np
import pytest

from plnerf_jax import runs
from plnerf_jax.runs.logs import read_metrics
from plnerf_jax.system.errors import UserError
from tests.helpers import tiny_config
from tests.scenes import captures, test_export
from tests.scenes.captures import assert_is_the_capture, load


@pytest.fixture(autouse=True)
def own_data_dir(tmp_path, monkeypatch):
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "tfds"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def host():
    """A server on loopback. Its `body` is served as llff/fern.zip, with `short` bytes fewer than it promises."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests += 1
            if self.path != "/llff/fern.zip" or server.body is None:
                self.send_error(404)
                return
            self.send_response(200)
            self.send_header("Content-Length", str(len(server.body)))
            self.end_headers()
            self.wfile.write(server.body[: len(server.body) - server.short])

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.short, server.url = 0, 0, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def archive(tmp_path, extra=None):
    buffer, folder = io.BytesIO(), captures.llff(tmp_path / "source" / "fern", factor=4)
    with zipfile.ZipFile(buffer, "w") as contents:
        for path in folder.rglob("*"):
            contents.write(path, path.relative_to(folder.parent))
        if extra:
            contents.writestr(extra, "text")
    return buffer.getvalue()


def test_a_hosted_scene_is_downloaded_once(host, tmp_path):
    host.body = archive(tmp_path)
    for _ in range(2):
        assert_is_the_capture(load("tfds:llff/fern", download_url=host.url))
    assert host.requests == 1 and "tensorflow" not in sys.modules


@pytest.mark.parametrize("fault", ["404", "cut off", "damaged", "outside its folder"])
def test_a_failed_download_says_why_and_can_be_tried_again(host, tmp_path, fault):
    good = archive(tmp_path)
    bodies = {"404": None, "cut off": good, "damaged": good[:900] + bytes(50) + good[950:]}
    host.body = bodies.get(fault, archive(tmp_path, "../../escaped.txt"))
    host.short = 100 * (fault == "cut off")
    with pytest.raises(UserError, match=fault):
        load("tfds:llff/fern", download_url=host.url)
    assert not list(tmp_path.rglob("escaped.txt"))
    host.body, host.short = good, 0
    assert_is_the_capture(load("tfds:llff/fern", download_url=host.url))


def test_a_misspelt_scene_downloads_nothing(host):
    with pytest.raises(UserError, match="Did you mean blender/lego"):
        load("tfds:blender/leggo", download_url=host.url)
    assert host.requests == 0


@pytest.mark.slow
def test_a_local_scene_trains_to_the_same_losses_and_outlives_its_folder(scene_dir, tmp_path):
    folder = shutil.copytree(scene_dir, tmp_path / "scene")
    depth = load(folder).views("test")[1].distances()
    for name, source in (("plain", folder), ("prepared", f"tfds:{folder}")):
        runs.train(tiny_config(source), tmp_path / name)
    plain, prepared = ([row["loss"] for row in read_metrics(tmp_path / name)] for name in ("plain", "prepared"))
    assert plain == prepared and len(plain) == 4
    shutil.rmtree(folder)
    np.testing.assert_array_equal(load(f"tfds:{folder}").views("test")[1].distances(), depth)


def test_a_changed_local_scene_is_prepared_again(tmp_path):
    folder = captures.transforms(tmp_path / "scene")
    assert_is_the_capture(load(f"tfds:{folder}"))
    (folder / "images" / "008.png").unlink()
    assert_is_the_capture(load(f"tfds:{folder}"), range(8))


def test_a_hosted_scene_has_its_folders_pixels_at_each_size_from_one_download(host, tmp_path):
    folder = test_export.shipped(tmp_path / "source" / "fern")
    host.body = Path(shutil.make_archive(tmp_path / "fern", "zip", folder.parent)).read_bytes()
    for settings in ({"llff_factor": 2}, {}, {"downscale": 4}):
        prepared, plain = load("tfds:llff/fern", download_url=host.url, **settings), load(folder, **settings)
        np.testing.assert_array_equal(prepared.views("test")[1].rgba(), plain.views("test")[1].rgba())
    assert host.requests == 1


def test_a_copy_from_an_earlier_release_serves_without_a_download_and_says_what_it_lacks(host, tmp_path):
    host.body = archive(tmp_path)
    load("tfds:llff/fern", download_url=host.url, revision=2)
    assert "without its reduced photos" in load("tfds:llff/fern", download_url=host.url).notes[0] and host.requests == 1
