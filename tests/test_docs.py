"""The code in the docs, run as it is written."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from plnerf_jax import config, runs, train
from plnerf_jax.config.registry import SECTIONS, registered
from plnerf_jax.config.values import settings_of
from plnerf_jax.runs.logs import read_metrics
from plnerf_jax.scenes import builtin
from tests.helpers import ROOT, TINY

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_the_drop_in_renders_fog():
    def fog(points):
        return jnp.full(len(points), 0.5), jnp.zeros_like(points)

    names = {}
    exec(blocks("extending.md", "python")[0], names)
    render = jax.jit(jax.vmap(lambda key: names["render_ray"](fog, jnp.zeros(3), jnp.eye(3)[0], key)))
    np.testing.assert_allclose(render(jax.random.split(jax.random.key(0), 2)), np.exp(-2), atol=1e-5)


def test_the_new_field_trains_and_opens(scene_dir, tmp_path, monkeypatch):
    (tmp_path / "my_field.py").write_text(blocks("extending.md", "python")[1])
    (tmp_path / "siren.gin").write_text(blocks("extending.md", "gin")[0])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    train.main(
        ["--gin_configs=siren.gin", "--steps=40", f"--data_dir={scene_dir}", "--gin_bindings=Training.log_every=1"]
    )
    run = runs.Run.open("runs/tiny-siren")
    losses = [row["loss"] for row in read_metrics(run.folder)]
    assert run.model.field.width == 48 and losses[-1] < 0.7 * losses[0]
    assert "import my_field" in (run.folder / "config.gin").read_text()


def test_the_python_example(scene_dir, tmp_path, monkeypatch):
    load = config.load
    monkeypatch.setattr(config, "load", lambda file, bindings: load([file, "small.gin", TINY], bindings[:1]))
    monkeypatch.setattr(builtin, "folder", lambda name: scene_dir)
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(blocks("configuration.md", "python")[0], names)
    assert names["picture"].rgb.shape == (24, 24, 3) and len(names["scores"]["views"]) == 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_settings_exist(page):
    text, sections = page.read_text(), SECTIONS | registered("field")
    links = re.findall(r"\]\((?!https:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    named = re.findall(rf"\b({'|'.join(sections)})\.([a-z_]+)\b", text)
    assert [(section, name) for section, name in named if name not in settings_of(sections[section])] == []
