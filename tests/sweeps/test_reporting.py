import csv

import numpy as np
import pytest
from scipy import stats

from plnerf_jax import config, sweeps
from plnerf_jax.comparing.statistics import paired_difference
from plnerf_jax.sweeps.folder import Index, Slot
from plnerf_jax.system.files import write_json


def report(folder, psnrs, title="A sweep", published="", against=(), gin=""):
    """The Markdown report on made-up runs, from {(scene, label, seed): PSNR, or an error}."""
    runs = []
    for i, ((scene, label, seed), psnr) in enumerate(psnrs.items()):
        runs.append({"name": f"run{i}", "scene": scene, "labels": [label], "seed": seed})
        slot = Slot(folder, f"run{i}")
        if isinstance(psnr, str):
            slot.fail(psnr)
        else:
            costs = {"queries_per_ray": 72, "seconds": 9.0, "steps": 5, "views": 2}
            about = {"status": "done", "variants": {}, "scoring": {"split": "test"}, "gin": gin}
            write_json(slot.record, {"scores": {"psnr": psnr}} | costs | about)
    labels = list(dict.fromkeys(label for _, label, _ in psnrs))
    Index(title, {"rule": labels}, ["rule"], runs, published, "", against).write(folder)
    sweeps.report(folder)
    return (folder / "results.md").read_text()


def test_the_interval_is_the_paired_t_tests():
    a, b = np.random.default_rng(0).normal(size=(2, 5))
    mean, half = paired_difference(dict(enumerate(a)) | {9: 100.0}, dict(reversed(list(enumerate(b)))))
    assert (mean - half, mean + half) == pytest.approx(stats.ttest_rel(a, b).confidence_interval())


def test_a_table_has_spread_costs_differences_and_the_papers_figure(tmp_path):
    psnrs = {("lego", "a", 0): 20, ("lego", "a", 1): 22, ("lego", "b", 0): 21, ("lego", "b", 1): 23}
    text = report(tmp_path, psnrs, published="scene, rule, psnr\nlego, b, 32.90")
    assert "| a | 21.00 ± 1.41 | – | 9.0 |" in text and "| b | 22.00 ± 1.41 | 32.90 | 9.0 |" in text
    assert "over 2 seeds. The field is queried 72 times" in text and "No run has a validation curve" in text
    assert "| b | +1.00 [+1.00, +1.00] |" in text


@pytest.mark.parametrize(("strategy", "said"), [("None", False), ("@proposal", True)])
def test_the_papers_figure_is_not_passed_off_as_another_strategys(strategy, said, tmp_path):
    options = {"published": "scene, rule, psnr\nlego, a, 32.90", "gin": f"Renderer.strategy = {strategy}"}
    assert ("which the paper's did not" in report(tmp_path, {("lego", "a", 0): 20}, **options)) == said


def test_further_baselines_add_only_new_pairs_and_all_are_plotted(tmp_path):
    psnrs = {("lego", label, seed): 20 + seed + i * i for i, label in enumerate("abc") for seed in (0, 1)}
    _, against_a, against_b = report(tmp_path, psnrs, against=["b"]).split("Difference from")
    assert "| c | +4.00" in against_a and "| c | +3.00" in against_b and "| a |" not in against_b
    assert (tmp_path / "differences.png").read_bytes()[1:4] == b"PNG"
    assert "Differences in PSNR" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("centred", [True, False])
def test_precise_on_shifted_bins_is_not_passed_off_as_exact(centred, tmp_path):
    gin = config.load([], ["Renderer.quadrature = @constant", f"Renderer.centre_bins = {centred}"]).to_gin()
    assert ("| precise (shifted bins) |" in report(tmp_path, {("lego", "precise", 0): 20}, gin=gin)) == centred


def test_a_difference_that_rounds_to_nothing_is_not_negative(tmp_path):
    assert "| b | +0.00 |" in report(tmp_path, {("lego", "a", 0): 20.001, ("lego", "b", 0): 20})


def test_a_failure_shows_and_does_not_bias_the_mean_over_scenes(tmp_path):
    psnrs = {("easy", "a", 0): 40, ("hard", "a", 0): 20, ("easy", "a", 1): 42, ("hard", "a", 1): "It broke."}
    text = report(tmp_path, psnrs)
    assert (
        "One seed." in text and "| a | 30.00 |" in text and "Failed: run3. It broke." in text and "3 of 4 runs" in text
    )


def test_what_users_typed_stays_text(tmp_path):
    typed = r"=1+<script>\input{x} & 5% | $a_b$"
    markdown = report(tmp_path, {(typed, typed, 0): 20, (typed, "b", 0): typed}, title=typed)
    page, latex = (tmp_path / "report.html").read_text(), (tmp_path / "results.tex").read_text()
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert r"| =1+\<script\>\\input{x} \& 5% \| \$a_b\$ |" in markdown
    assert r"\textbackslash{}input\{x\} \& 5\% \textbar{} \$a\_b\$ & 1 &" in latex
    assert all(line.startswith("%") for line in latex.splitlines() if r"\input" in line)
    with (tmp_path / "results.csv").open(newline="") as file:
        row = next(csv.DictReader(file))
    assert row["rule"] == row["scene"] == f"'{typed}" and row["psnr"] == "20"
