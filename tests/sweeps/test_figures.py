"""A report's plots and names, on made-up runs."""

import itertools
import json

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.text import Text

from plnerf_jax import sweeps
from plnerf_jax.comparing import crops, drawing, figure, plots
from plnerf_jax.evaluation.colours import RULE_COLOURS
from plnerf_jax.sweeps.folder import Index, Slot
from plnerf_jax.system.files import write_json, write_text

RULES = {"NeRF": "@constant", "ours": "@linear"}
LONG = "_a method whose name goes on and on, with $x^{ & <b>more</b> WWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWW number"


def write(folder, axes, scenes=("lego",), seeds=(0, 1), change=lambda labels, record, log: None):
    """A run scores 20 + its method's index + its seed + a tenth of its samples, and trains a second for each sample.

    Its training PSNR ranks the methods the other way round. `change` may edit its record and its log.
    """
    runs = []
    for scene, labels, seed in itertools.product(scenes, itertools.product(*axes.values()), seeds):
        on = dict(zip(axes, labels, strict=True))
        rank, samples = axes["method"].index(on["method"]), int(on.get("samples", 16))
        psnr, slot = 20 + rank + seed + samples / 10, Slot(folder, f"run{len(runs)}")
        log = [{"step": 50 * i, "psnr": 40 - rank, "seconds": 30 + samples * i / 4} for i in range(1, 5)]
        log = [row | {"compile_seconds": 30} for row in log]
        log[1]["val_psnr"], log[3]["val_psnr"] = psnr - 3, psnr - 1
        gin = f"Renderer.quadrature = {RULES.get(on['method'], '@midpoint')}\nRenderer.num_fine = {samples}\n"
        record = {"status": "done", "variants": {}, "scoring": {"split": "test"}, "gin": gin, "steps": 200, "views": 2}
        record |= {"scores": {"psnr": psnr}, "queries_per_ray": samples, "proposal_queries_per_ray": 64 * rank}
        record |= {"seconds": 30 + samples, "compile_seconds": 30}
        change(labels, record, log)
        write_json(slot.record, record)
        write_text(slot.run / "metrics.jsonl", "".join(json.dumps(row) + "\n" for row in log))
        runs.append({"name": slot.name, "scene": scene, "labels": labels, "seed": seed})
    Index("A sweep", axes, ["method"], runs, "", "").write(folder)


@pytest.fixture
def report(tmp_path, monkeypatch):
    """Gives results.md, and the first figure of each kind. None is rendered."""
    monkeypatch.setattr(drawing, "png", lambda *_: b"")
    monkeypatch.setattr(drawing, "pdf", lambda *_: b"")
    drawn = []
    monkeypatch.setattr(plots, "files", lambda found, files=plots.files: drawn.extend(found) or files(found))

    def made(axes, **options):
        write(tmp_path, axes, **options)
        sweeps.report(tmp_path)
        return (tmp_path / "results.md").read_text(), {plot.kind: plot.figure for plot in reversed(drawn)}

    return made


def words(drawn):
    return " ".join(" ".join(text.get_text().split()) for text in drawn.findobj(Text))


def legend(drawn):
    (found,) = drawn.legends
    return {text.get_text(): line.get_color() for text, line in zip(found.texts, found.get_lines(), strict=True)}


@drawing.styled()
def faults(drawn):
    """The texts that overlap one another, or leave the figure."""
    renderer = FigureCanvasAgg(drawn).get_renderer()
    drawn.draw_without_rendering()
    ticks = [tick for panel in drawn.axes for axis in (panel.xaxis, panel.yaxis) for tick in axis.majorTicks]
    shown = [tick for panel in drawn.axes for axis in (panel.xaxis, panel.yaxis) for tick in axis._update_ticks()]
    hidden = {tick.label1 for tick in ticks} - {tick.label1 for tick in shown}
    texts = [text for text in drawn.findobj(Text) if text.get_visible() and text.get_text() and text not in hidden]
    boxes = [(text.get_text(), text.get_window_extent(renderer)) for text in texts]
    page = drawn.bbox.padded(1)
    outside = [name for name, box in boxes if not (page.contains(*box.min) and page.contains(*box.max))]
    return outside + [(a, b) for (a, one), (b, other) in itertools.combinations(boxes, 2) if one.overlaps(other)]


def test_a_method_is_one_line_through_its_samples_in_one_colour(report):
    text, drawn = report({"samples": ["32", "16"], "network": ["small"], "method": list(RULES)})
    colours = legend(drawn["costs"])
    assert list(colours) == list(RULES) and len({*colours.values()}) == 2 and legend(drawn["curves"]) == colours
    for panel in drawn["costs"].axes:  # Its seconds are as many as its queries, once compiling is left out.
        lines = {line.get_color(): line.get_xydata() for line in panel.lines}
        np.testing.assert_allclose(lines[colours["NeRF"]], [[16, 22.1], [32, 23.7]])
        np.testing.assert_allclose(lines[colours["ours"]], [[16, 23.1], [32, 24.7]])
    by_step, by_time = ({line.get_color(): line.get_xydata() for line in p.lines} for p in drawn["curves"].axes[:2])
    np.testing.assert_allclose(by_step[colours["ours"]], [[100, 21.7], [200, 23.7]])
    np.testing.assert_allclose(by_time[colours["NeRF"]], [[16, 20.7], [32, 22.7]])
    assert {line.get_color() for line in drawn["differences"].axes[0].lines[1:]} == {colours["ours"]}
    assert "| samples | method | PSNR | Field queries | Proposal queries | Training (s) |" in text
    assert "| 16 | ours | 23.10 ± 0.71 | 16 | 64 | 16 |" in text and "Every run has network = small." in text
    assert "ours, samples = 16" in words(drawn["differences"]) and "without compiling" in words(drawn["costs"])
    assert not any("small" in words(one) for one in drawn.values())


def test_one_seed_promises_no_interval_and_a_cost_that_never_varies_has_no_plot(report, tmp_path):
    text, drawn = report({"method": list(RULES)}, seeds=[0])
    for said in (text, *map(words, drawn.values())):
        assert not any(promise in said for promise in ("interval", "±", "deviation", "seeds"))
    assert {*drawn} == {"differences", "curves"} and not (tmp_path / "costs.pdf").exists()
    assert "The field is queried 16 times" in text and "Field queries" not in text


def test_a_run_of_an_earlier_release_has_no_curve_and_no_time_is_taken_for_another(report):
    def aged(labels, record, log):
        if "NeRF" in labels:
            for row, name in itertools.product([record, *log], ["val_psnr", "compile_seconds"]):
                row.pop(name, None)
            del record["proposal_queries_per_ray"]

    text, drawn = report({"method": list(RULES), "samples": ["16", "32"]}, change=aged)
    assert list(legend(drawn["curves"])) == ["ours"] and "Runs of NeRF, samples = 16 on lego, " in text
    assert "| ours | 16 | 23.10 ± 0.71 | 16 | 46 |" in text and "4 of the 8 runs count any proposal's" in text
    assert all("Training with compiling" in words(drawn[kind]) for kind in ("costs", "curves"))


def test_a_corrected_psnr_that_is_the_plain_one_is_no_result(report, tmp_path):
    def corrected(labels, record, log):
        record["scores"]["psnr_corrected"] = record["scores"]["psnr"] + 2 * ("ours" in labels)

    text, _ = report({"method": list(RULES)}, seeds=[0], change=corrected)
    assert "| NeRF | 21.60 | – |" in text and "| ours | 22.60 | 24.60 |" in text and "| ours | +1.00 | – |" in text
    text, _ = report({"method": ["NeRF"]}, change=corrected)
    assert "| Corrected" not in text and "corrected" not in (tmp_path / "results.csv").read_text()


def test_bare_values_are_given_their_settings_names(report):
    axes = {"method": list(RULES), "Renderer.strategy, Renderer.noise": ["None, 0.5", "proposal, 1e-05"]}
    names = list(legend(report(axes)[1]["curves"]))
    assert [" ".join(name.split()) for name in names[:2]] == [
        "NeRF, default strategy, noise = 0.5",
        "NeRF, proposal, noise = 1e-05",
    ]


def test_a_rule_keeps_its_colour_and_no_two_methods_share_one():
    methods = ["nonlinear", "linear colour", "linear, precise", "linear, surrogate", *map(str, range(16))]
    colours = [style["color"] for style in plots.styles(methods).values()]
    assert colours[1:3] == [to_hex(RULE_COLOURS[name]) for name in ("linear_colour", "linear")]
    assert len({*colours}) == len(methods)


@pytest.mark.slow
@pytest.mark.parametrize("methods", [[f"{LONG} {i}" for i in range(5)], [f"m{i}" for i in range(14)]])
def test_no_text_collides_or_is_cut_off(methods, report):
    scenes = ["lego", f"/data/{'a_long_folder/' * 6}ship", "$x^{"]
    _, drawn = report({"method": methods, "samples": ["8", "1024"]}, scenes=scenes)
    image = np.zeros((20, 40, 3))
    rows = [(dict.fromkeys(methods, image), dict.fromkeys(methods, 20.0), [(1, 1, 4, 4)] * 2)] * len(scenes)
    drawn["figure"] = figure.drawn([crops.Row(a, image, *b) for a, b in zip(scenes, rows, strict=True)], methods)
    assert len(drawn) == 4 and drawn["figure"].get_figwidth() < 12
    for kind, one in drawn.items():
        assert faults(one) == [], kind
        assert all("".join(name.split()) in "".join(words(one).split()) for name in methods), kind
