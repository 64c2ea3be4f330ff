import json
import shutil

import numpy as np
import pytest
from PIL import Image

from plnerf_jax import compare, runs
from plnerf_jax.comparing import ChosenView, comparison, crops, latex
from plnerf_jax.runs.labels import method_names
from plnerf_jax.system.errors import UserError
from plnerf_jax.system.files import write_json


@pytest.fixture
def scored(untrained, tmp_path):
    """Makes a finished run with made-up scores. Under any rule but the linear one, its second view has a blot."""

    def make(name, rule="linear", scene="lego", psnr=30.0, seed=0, size=(42, 28), views=2, ssim="uniform", shade=0):
        folder = shutil.copytree(untrained, tmp_path / name)
        text = (folder / "config.gin").read_text().replace("quadrature = @linear", f"quadrature = @{rule}")
        text = text.replace("Training.seed = 0", f"Training.seed = {seed}") + f"Data.dir = '/data/{scene}'\n"
        (folder / "config.gin").write_text(text)
        rows = [{"name": f"r_{i}.png", "scale": 1, "image": f"{i}.png", "psnr": 20 + i * psnr} for i in range(views)]
        about = {"split": "test", "step": 20, "variants": {"ssim": ssim}, "views": rows}
        write_json(folder / "eval" / "test" / "metrics.json", {"psnr": psnr, "ssim": 0.9, "depth_rmse": psnr} | about)
        for i in range(views):
            image = Image.new("RGB", size, (30 * len(scene), shade, 0))
            image.save(folder / "eval" / "test" / f"{i}_photo.png")
            image.paste((255, 255, 255), (30, 8, 34, 12) if i and rule != "linear" else (0, 0, 0, 0))
            image.save(folder / "eval" / "test" / f"{i}.png")
        return f"--run={folder}"

    return make


def table(tmp_path, *flags):
    compare.main([*flags, f"--out_dir={tmp_path / 'out'}"])
    return (tmp_path / "out" / "table.tex").read_text()


def test_scenes_are_columns_seeds_are_averaged_and_the_best_is_bold(scored, tmp_path):
    flags = [scored("a", "constant", psnr=30), scored("b", psnr=31), scored("c", psnr=32, seed=1)]
    flags += [scored("d", "constant", "chair", 25), scored("e", scene="chair", psnr=24), scored("f", "midpoint")]
    text = table(tmp_path, *flags, "--metrics", "psnr", "ssim,depth_rmse")
    assert r" &  & Mean & lego & chair \\" in text and "mean of 1 to 2 runs" in text and "SSIM: uniform" in text
    assert r"PSNR$\uparrow$ & constant & 27.50 & 30.00 & \textbf{25.00} \\" in text
    assert r" & linear & \textbf{27.75} & \textbf{31.50} & 24.00 \\" in text and " midpoint & -- & 30.00 & --" in text
    assert r"Depth RMSE$\downarrow$ & constant & \textbf{27.5} & \textbf{30.0} & 25.0 \\" in text
    assert (tmp_path / "out" / "figure.pdf").read_bytes().startswith(b"%PDF")
    assert np.asarray(Image.open(tmp_path / "out" / "figure.png")).std() > 10


def test_the_figure_shows_where_the_methods_differ_unless_the_user_chooses(scored, tmp_path, monkeypatch):
    shown, flags = [], [scored("a", "constant", psnr=30), scored("b", psnr=31)]
    monkeypatch.setattr(crops, "rows", lambda *given, rows=crops.rows: shown.append(rows(*given)))
    table(tmp_path, *flags)
    table(tmp_path, *flags, "--view=lego:r_0", "--box=1,2,3,4", "--box=5,6,7,8", "--view=r_1.png")
    (chosen,), (first, second) = shown
    assert chosen.psnrs == second.psnrs == {"constant": 50, "linear": 51} and chosen.boxes[0] == (30, 8, 4, 4)
    assert first.psnrs["linear"] == 20 and first.boxes == [(1, 2, 3, 4), (5, 6, 7, 8)]


@pytest.mark.parametrize(
    ("other", "flags", "message"),
    [
        ({"scene": "chair"}, [], "scenes differ: lego, chair"),
        ({"size": (21, 14)}, [], "sizes differ: 42×28 and 21×14"),
        ({"views": 3}, [], "2 and 3, of which r_2.png"),
        ({"shade": 9}, [], "photos of r_0.png differ"),
        ({"ssim": "gaussian"}, [], "gaussian; uniform"),
        ({}, ["--metrics=lpips"], "--lpips=alex"),
        ({}, ["--metrics=psrn"], "Did you mean psnr"),
        ({}, ["--label=one"], "2 runs and 1 --label"),
        ({}, ["--view=r_7"], "No scored view is called r_7"),
        ({}, ["--box=40,0,4,4"], "does not lie in"),
    ],
)
def test_what_cannot_be_compared_is_named_and_nothing_is_written(other, flags, message, scored, tmp_path):
    with pytest.raises(UserError, match=message):
        table(tmp_path, scored("a", "constant"), scored("b", **other), *flags)
    assert not (tmp_path / "out").exists()


def test_a_file_of_the_users_is_kept(scored, tmp_path):
    (tmp_path / "figure.pdf").write_text("mine")
    with pytest.raises(UserError, match="figure.pdf, which no comparison wrote"):
        compare.main([scored("a"), f"--out_dir={tmp_path}"])


def test_a_run_is_scored_if_it_has_no_scores_of_its_last_step_and_refused_if_unfinished(trained, tmp_path):
    run = shutil.copytree(trained.folder, tmp_path / "run")
    write_json(run / "eval/test/metrics.json", {"split": "test", "variants": {}, "views": [], "step": 1, "psnr": 99})
    comparison.compare([run], tmp_path / "out", labels=["$mine_"], views=[ChosenView("r_1")])
    psnr = json.loads((run / "eval/test/metrics.json").read_text())["psnr"]
    assert psnr == runs.evaluate(runs.Run.open(run))["psnr"]
    assert rf"\$mine\_ & {psnr:.2f}" in (tmp_path / "out" / "table.tex").read_text()
    with (run / "config.gin").open("a") as file:
        file.write("Training.steps = 9999\n")
    with pytest.raises(UserError, match=f"step {trained.step} of 9999"):
        comparison.compare([run], tmp_path / "out")


def test_numbers_get_minus_signs_and_names_stay_text():
    assert latex.text("-0.25 [-1, +2]") == "$-$0.25 {[}$-$1, +2]"
    assert latex.text(r"log-linear 1e-3 --x τ \a") == r"log-linear 1e-3 -{}-x $\tau$ \textbackslash{}a"


def test_a_method_is_named_by_the_fewest_settings_that_tell_it_from_the_others_on_its_scene():
    def run(rule, fine, noise):
        return {"Renderer.noise": noise, "Renderer.num_fine": fine, "Renderer.quadrature": rule}

    settings = [run("@constant", "128", "0"), run("@my.rule", "64", "0"), run("@my.rule", "64", "1")]
    assert method_names(settings, "aab") == ["constant", "rule", "rule"]
    assert method_names(settings[1:], "aa") == ["noise = 0", "noise = 1"]
    assert method_names([{"Renderer.strategy": one} for one in ("None", "@proposal")], "aa") == ["default", "proposal"]
    starts = [{"Training.init_from": one} for one in ("None", "'x'", "None", "'y'")]
    assert method_names(starts, "aabb") == ["default", "init_from = another run"] * 2
    assert method_names(starts[1:], "aaa") == ["init_from = 'x'", "default", "init_from = 'y'"]


@pytest.mark.parametrize(("helped", "shown"), [(0, None), (2, None), (3, "up to 25\\% of the views uncorrected")])
def test_a_corrected_psnr_is_shown_only_if_most_views_were_corrected(helped, shown, scored, tmp_path):
    flags, path = [scored("a", views=4), "--metrics=psnr_corrected"], tmp_path / "a/eval/test/metrics.json"
    scores = json.loads(path.read_text()) | {"psnr_corrected": 33.0}
    for i, row in enumerate(scores["views"]):
        row["psnr_corrected"] = row["psnr"] + (i < helped)
    write_json(path, scores)
    if shown:
        assert shown in (text := table(tmp_path, *flags)) and "33.00" in text
    else:
        with pytest.raises(UserError, match="did not help"):
            table(tmp_path, *flags)
