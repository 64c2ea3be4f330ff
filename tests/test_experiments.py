import re

import nbclient
import nbformat
import numpy as np
import pytest
from PIL import Image

import plnerf_jax as pl
from experiments import convergence, fair_study, figures, grazing, pixel_stability, quadratic, ray_distribution, rules
from plnerf_jax.system.errors import UserError
from plnerf_jax.system.files import read_json, write_json
from tests.converting import checkpoints
from tests.helpers import ROOT, TINY

NOTEBOOK = ROOT / "experiments" / "plnerf.ipynb"


@pytest.mark.slow
@pytest.mark.parametrize("study", [pixel_stability, convergence, ray_distribution, grazing, quadratic, rules])
def test_a_study_draws_its_figure(study, tmp_path):
    study.main([f"--out={tmp_path / 'figure.png'}", *["--counts=32"] * (study is convergence)])
    assert np.asarray(Image.open(tmp_path / "figure.png")).std() > 10


def test_a_trained_pixels_ray_is_the_one_that_was_rendered(trained):
    s, tau = ray_distribution.trained_ray(trained, 3, None)
    assert len(s) == trained.model.renderer.num_coarse + 2
    seen = trained.render(trained.cameras[3]).opacity[12, 12]
    assert pl.weights(s, tau, pl.linear).sum() == pytest.approx(seen, abs=0.2)


def test_the_exact_pixel_is_the_limit_of_the_rules():
    s = np.linspace(2, 6, 8192)
    assert figures.wall_pixel(s, 4.0, "linear") == pytest.approx(figures.exact_wall_pixel(), abs=1e-4)


def test_a_parabola_gives_more_light_than_came_in():
    # Through (0, 0.5), (0.9, 0.5) and (1, 4) it is 0.5 + 35 x (x - 0.9), whose integral to 0.9 is -3.8025.
    assert quadratic.transmittances(0.1) == pytest.approx({"quadratic": np.exp(3.8025), "linear": np.exp(-0.45)})


@pytest.mark.slow
def test_the_fair_study_resumes_and_pairs_rules_by_view(scene_dir, tmp_path, capsys):
    path, _ = checkpoints.write_nerf_run(tmp_path / "theirs")
    flags = [f"--checkpoint={path}", f"--data_dir={scene_dir}", f"--out_dir={tmp_path}", "--steps=2", "--study_rays=0"]
    fair_study.main([*flags, "--rules", "constant"])
    for name in ("seed_0/before.json", "seed_0/after.json"):
        scores = read_json(tmp_path / "constant" / name)
        write_json(tmp_path / "linear" / name, {key: [a + 1.0, b + 1.2] for key, (a, b) in scores.items()})
    assert len({tuple(views) for views in scores.values()}) == 4
    fair_study.main([*flags, "--rules", "constant", "linear"])
    row = "| linear − constant |" + " +1.10 ±1.27 |" * 4  # Student's t is 12.7 for two.
    assert capsys.readouterr().out.count(row) == 2
    with pytest.raises(UserError, match="--steps differs"):
        fair_study.main([flag.replace("--steps=2", "--steps=3") for flag in flags])


def pictures_in(notebook):
    return sum("image/png" in output.get("data", ()) for cell in notebook.cells for output in cell.get("outputs", ()))


def test_the_notebook_opens_with_its_pictures_and_is_small():
    notebook = nbformat.read(NOTEBOOK, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert pictures_in(notebook) == 5 and NOTEBOOK.stat().st_size < 1e6
    outputs = [output for cell in code for output in cell.outputs]
    texts = [output.get("text") or output.data["text/plain"] for output in outputs]
    assert not any("/" in text for text in texts) and "stderr" not in [output.get("name") for output in outputs]


@pytest.mark.slow
@pytest.mark.long
def test_the_notebook_runs(scene_dir, tmp_path):
    notebook = nbformat.read(NOTEBOOK, 4)
    (settings,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    settings.source += f"\nSCENE, FAST_STEPS, SMALL, SEEDS = {str(scene_dir)!r}, 10, [], [0, 1]"
    settings.source += f"\nFAST.append({str(TINY)!r})\nCONFIGS.append({str(TINY)!r})"
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    text = "".join(output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", ()))
    assert pictures_in(notebook) == 5 and len(list(tmp_path.glob("runs/*"))) == 1 + 3 * 2
    assert text.count("linear − constant: ") == 2 and "mine − constant: " in text
    errors = dict(re.findall(r"(\w+): the probability is off by up to (\S+),", text))
    assert float(errors["linear"]) < float(errors["constant"]) / 3
