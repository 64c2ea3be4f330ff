"""A sweep prints only the scores that it asks for, loses none, and stays inside its folder."""

import csv
import dataclasses
import json
import shutil
from unittest import mock

import gin
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

from plnerf_jax import comparing, config, runs, sweeps
from plnerf_jax.fields import NeRF
from plnerf_jax.rendering import Model, Renderer, Strategy
from plnerf_jax.runs.scoring import lpips
from plnerf_jax.sweeps import local, slurm
from plnerf_jax.sweeps.launch import pending
from plnerf_jax.system.errors import UserError
from tests.helpers import ROOT, TINY, tiny_config
from tests.runs.stored import files

pytestmark = pytest.mark.usefixtures("no_training")
RELEASED = ROOT / "tests" / "fixtures" / "00eed5f" / "sweep"


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    """Jobs run in this process, and plots are not drawn."""
    monkeypatch.setattr(local, "run", lambda jobs, _: [job.perform() for job in jobs])
    monkeypatch.setattr(comparing.figure, "drawn", lambda *_: Figure((0.1, 0.1)))
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)


@pytest.fixture
def plan(scene_dir):
    def planned(*bindings):
        given = [f"Data.dir = {str(scene_dir)!r}", "Sweep.seeds = [0]", *bindings]
        return sweeps.plan(["blender_linear.gin", "small.gin", TINY], given)

    return planned


@pytest.fixture
def out(tmp_path):
    return tmp_path / "sweep"


def rows(folder):
    with (folder / "results.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def test_a_caption_names_the_ssim_of_its_own_figures(plan, out):
    (result,) = sweeps.run(plan(), out)
    run = runs.Run.open(result.slot.run)
    runs.evaluate(run, settings=dataclasses.replace(run.config.evaluation, ssim="uniform"))
    sweeps.report(out)
    text = (out / "table.tex").read_text()
    assert f"{result.figures['ssim']:.3f}".replace("-", "$-$") in text and "Gaussian" in text and "uniform" not in text


def test_two_kinds_of_ssim_never_share_a_column(plan, out):
    sweeps.run(plan("Sweep.axes = {'Evaluation.ssim': ['gaussian', 'uniform']}"), out)
    columns = [[name for name in row if name.startswith("ssim") and row[name]] for row in rows(out)]
    assert columns == [["ssim (Gaussian 11x11 window, sigma 1.5)"], ["ssim (uniform 7x7 window)"]]
    assert (out / "results.md").read_text().partition("Difference from")[2].count("| – |") == 2


def test_scores_of_other_pixels_get_no_difference(plan, out):
    sweeps.run(plan("Sweep.axes = {'Data.downscale': [1, 2]}"), out)
    text = (out / "results.md").read_text()
    assert (
        "Difference from" not in text
        and "cannot be compared with downscale = 1, because their pictures' sizes differ" in text
    )


def test_lpips_that_could_not_be_had_is_added_later(plan, out, monkeypatch):
    wanted = plan("Evaluation.lpips = 'alex'")
    (first,) = sweeps.run(wanted, out)
    assert not first.done and first.figures["psnr"] and len(pending(wanted, out)) == 1
    assert "It has no LPIPS" in (out / "results.md").read_text()
    with mock.patch.object(runs, "evaluate", side_effect=AssertionError("It was rendered again in vain.")):
        assert sweeps.run(wanted, out)[0].figures == first.figures
    before = files(first.slot.run / "checkpoints")
    monkeypatch.setattr(lpips, "load", lambda *_: lambda a, b: float(np.abs(a - b).mean()))
    (second,) = sweeps.run(wanted, out)
    assert second.done and second.figures["lpips"] > 0 and files(first.slot.run / "checkpoints") == before
    assert pending(wanted, out) == []


def test_the_score_of_weights_that_have_gone_is_left_out_and_made_again(plan, out, scene_dir, tmp_path):
    (first,) = sweeps.run(plan(), out)
    other = runs.train(tiny_config(scene_dir, "Training.seed = 1"), tmp_path / "other")
    shutil.rmtree(first.slot.run / "checkpoints")
    shutil.copytree(other.folder / "checkpoints", first.slot.run / "checkpoints")
    sweeps.report(out)
    assert [(row["status"], row["psnr"]) for row in rows(out)] == [("outdated", "")]
    assert sweeps.run(plan(), out)[0].figures["psnr"] == runs.evaluate(other)["psnr"] != first.figures["psnr"]
    (kept,) = out.glob("records/earlier/*.json")
    assert json.loads(kept.read_text())["scores"]["psnr"] == first.figures["psnr"]


@pytest.mark.parametrize(("protocol", "said"), [("ours", "our own protocol"), ("authors", "the authors' protocol")])
def test_a_table_with_the_papers_figures_says_whose_protocol_made_each(protocol, said, plan, out):
    sweeps.run(plan("Sweep.published = 'scene, psnr\\nmean, 32.90'", f"Evaluation.protocol = {protocol!r}"), out)
    (caption,) = (line for line in (out / "results.tex").read_text().splitlines() if line.startswith(r"\caption"))
    assert (
        "its authors made them with their own code, protocol" in caption and said in caption and "20 steps" in caption
    )


def test_an_edited_report_stays_and_the_new_one_goes_beside_it(plan, out):
    sweeps.run(plan(), out)
    before, names = files(out), ["table.tex", "results.tex", "results.md", "results.csv", "report.html"]
    for name in names:
        (out / name).write_bytes(before[name] + b"Mine.")
    sweeps.report(out)
    after = files(out)
    assert all(after[n] == before[n] + b"Mine." and after[n.replace(".", ".new.")] == before[n] for n in names)


def test_a_released_sweep_prints_its_scores_and_says_what_is_not_verified(out):
    shutil.copytree(RELEASED, out)
    (out / "table.tex").write_text(edited := (RELEASED / "table.tex").read_text() + "% Mine.\n")
    assert all(result.done for result in sweeps.report(out)) and rows(out) == rows(RELEASED)
    for name in ("table.tex", "results.tex", "results.md", "report.html"):
        assert "13.53" in (text := (out / name).read_text()) and "Not verified" in text
    assert (out / "earlier" / "1" / "table.tex").read_text() == edited
    assert files(out / "records") == files(RELEASED / "records") and files(out / "runs") == files(RELEASED / "runs")

    first, second = sorted(out.glob("runs/*/checkpoints"))
    shutil.rmtree(first)
    shutil.copytree(second, first)
    assert [result.outcome["status"] for result in sweeps.report(out)] == ["outdated", "done"]


@pytest.mark.parametrize("name", ["../../outside", "/outside", ".."])
def test_a_run_cannot_be_named_outside_its_sweep(name, out):
    index = json.loads((shutil.copytree(RELEASED, out) / "sweep.json").read_text())
    index["runs"][0]["name"] = name
    (out / "sweep.json").write_text(json.dumps(index))
    with pytest.raises(UserError, match="no folder of its own"):
        sweeps.report(out)


@pytest.mark.parametrize("damage", [{"scores": {"psnr": "high"}}, {"status": []}, {"code": {"x": 1}}, {"variants": 3}])
def test_a_damaged_record_is_named(damage, out):
    path = next(shutil.copytree(RELEASED, out).glob("records/*.json"))
    path.write_text(json.dumps(json.loads(path.read_text()) | damage))
    with pytest.raises(UserError, match=f"{path.name} is damaged"):
        sweeps.report(out)


def test_a_report_takes_no_picture_from_outside_its_folder(out, tmp_path):
    shutil.copytree(RELEASED, out)
    for path in out.glob("runs/*/eval/test/metrics.json"):
        for ending in ("", "_photo"):
            shutil.copy(path.with_name(f"000_r_0{ending}.png"), tmp_path / f"private{ending}.png")
        path.write_text(path.read_text().replace("000_r_0.png", str(tmp_path / "private.png")))
    sweeps.report(out)
    assert 'class="crops"' not in (out / "report.html").read_text()


@pytest.mark.parametrize("link", ["records", "runs/tiny-seed0/eval"])
def test_nothing_is_written_through_a_link_that_leads_out(link, plan, out, tmp_path):
    sweeps.run(plan(), out)
    shutil.move(out / link, tmp_path / "outside")
    (out / link).symlink_to(tmp_path / "outside")
    before = files(tmp_path / "outside")
    with pytest.raises(UserError, match="leads out of the sweep's folder"):
        sweeps.run(plan("Training.steps = 30"), out)
    assert files(tmp_path / "outside") == before


def test_no_pickle_that_came_with_the_folder_is_there_when_a_job_starts(plan, out, monkeypatch):
    import submitit

    sweeps.run(plan(), out)
    (out / "logs" / "slurm").mkdir(parents=True)
    for job in (7, 8):
        (out / "logs" / "slurm" / f"{job}_0_submitted.pkl").touch()
    monkeypatch.setattr(slurm, "_held", lambda: {"7_0"})
    monkeypatch.setattr(submitit, "AutoExecutor", mock.Mock(side_effect=InterruptedError))
    with pytest.raises(InterruptedError):
        sweeps.run(plan("Training.steps = 30"), out, on_slurm=True)
    assert [path.name for path in out.glob("logs/slurm/*.pkl")] == ["7_0_submitted.pkl"]


@gin.configurable
@dataclasses.dataclass(frozen=True)
class Again(Strategy):
    """Queries the coarse samples three times."""

    by: str = "a loop"

    def render(self, context, params):
        s = context.along(context.stratified(0, context.renderer.num_coarse))

        def one(shift):
            return context.at_points(params["fine"], s + shift)

        shifts = jnp.array([0.0, 0.01, 0.02])
        if self.by == "a loop":
            return [one(shift) for shift in shifts]
        stacked = jax.vmap(one)(shifts) if self.by == "vmap" else jax.lax.map(jax.jit(one), shifts)
        return [jax.tree.map(lambda x: x.mean(axis=0), stacked)]


@pytest.mark.parametrize("by", ["a loop", "vmap", "scan"])
def test_queries_are_those_that_are_traced(by):
    assert Model(NeRF(depth=1, width=4), Renderer(num_coarse=8, num_fine=8, strategy=Again(by))).queries_per_ray == 24


def test_a_proposals_queries_are_not_the_fields():
    fast, paper = (config.load([preset, "small.gin", TINY]) for preset in ("instant.gin", "blender_linear.gin"))
    models = [Model(one.field, one.renderer) for one in (fast, paper)]
    assert [(model.queries_per_ray, model.proposal_queries_per_ray) for model in models] == [(6, 12 + 8), (12 + 18, 0)]


@pytest.mark.slow
def test_compare_calls_a_sweeps_runs_as_the_sweep_does(plan, out, tmp_path):
    methods = {"NeRF": [], "Ours": ["Renderer.num_fine = 4"]}
    results = sweeps.run(plan(f"Sweep.axes = {{'method': {methods!r}, 'NeRF.width': [24]}}"), out)
    comparing.compare([result.slot.run for result in results], tmp_path / "out")
    text = (tmp_path / "out" / "table.tex").read_text()
    assert " & NeRF & " in text and " & Ours & " in text and text == (out / "table.tex").read_text()


def test_a_sweep_of_some_views_keeps_its_pictures_once_a_run_is_scored_on_all(plan, out, scene_dir, tmp_path):
    scene = shutil.copytree(scene_dir, tmp_path / "scene")
    shutil.copy(scene / "transforms_train.json", scene / "transforms_test.json")  # For more than two views.
    (result,) = sweeps.run(plan(f"Data.dir = {str(scene)!r}", "Sweep.max_views = 2"), out)
    before = (out / "report.html").read_text()
    runs.evaluate(runs.Run.open(result.slot.run))
    sweeps.report(out)
    assert before.count('class="crops"') == 2 and (out / "report.html").read_text() == before


@pytest.mark.slow
def test_the_queries_column_has_them(plan, out):
    sweeps.run(plan(f"Renderer.strategy = @{__name__}.Again", "Renderer.num_coarse = 8", "Sweep.max_views = 1"), out)
    assert rows(out)[0]["queries_per_ray"] == "24"
    record = json.loads((path := next(out.glob("records/*.json"))).read_text())
    path.write_text(json.dumps({key: value for key, value in record.items() if key != "score"}))  # As released.
    assert "were not counted" not in (out / "results.md").read_text()
    sweeps.report(out)
    assert "were not counted" in (out / "results.md").read_text()
