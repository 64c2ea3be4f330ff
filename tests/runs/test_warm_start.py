import dataclasses
import json
import logging
import shutil

import jax
import numpy as np
import pytest

from plnerf_jax import config, runs
from plnerf_jax.fields import NeRF
from plnerf_jax.runs import sizing, warm_start
from plnerf_jax.runs.logs import read_metrics
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.system.errors import UserError
from plnerf_jax.training import checkpoints
from tests.helpers import tiny_config
from tests.runs import stored
from tests.runs.test_resume import assert_identical, train_until
from tests.scenes import captures


def first(settings, source):
    scene = warm_start.in_frame(load_scene(settings.data), settings, source)
    return warm_start.first_snapshot(settings, scene, source)


def assert_equal(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


@pytest.mark.slow
def test_a_warm_run_records_its_source_and_resumes_without_it(trained, finished, scene_dir, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    shutil.copytree(trained.folder, "source")
    settings = tiny_config(scene_dir, "Training.init_from = 'source'", "Training.learning_rate = 1e-3")
    whole = runs.train(settings, "whole")
    assert read_metrics(whole.folder)[0]["psnr"] > read_metrics(finished)[-1]["psnr"] + 3
    record = json.loads((whole.folder / "run.json").read_text())["init_from"]
    assert record == {
        "run": str(tmp_path / "here" / "source"),
        "step": 300,
        "weights": checkpoints.digest(trained.params),
    }

    train_until(settings, "pieces", 5)  # Before its first checkpoint of a step that it took.
    assert_equal(runs.Run.open("pieces").params, trained.params)
    monkeypatch.chdir(here := (tmp_path / "here").rename(tmp_path / "moved"))
    assert runs.train(settings, "whole").config.training.init_from == record["run"]
    shutil.rmtree("source")
    runs.train(config.load(here / "pieces" / "config.gin"), "pieces")
    assert_identical(here / "whole", here / "pieces")


@pytest.mark.slow
@pytest.mark.parametrize("field", ["DIVeR", "capture"])
def test_the_first_steps_keep_the_picture_in_a_late_stage_or_with_annealed_levels(field, trained_field, tmp_path):
    source = trained_field(field)
    values = {"Training.init_from": str(source.folder), "Training.steps": 2, "Training.validate_every": 1}
    run = runs.train(source.config.with_values(values | {"Training.learning_rate": 1e-7}), tmp_path / "run")
    before = runs.evaluate(source, "val", out_dir=tmp_path / "scores")["psnr"]
    assert [row["val_psnr"] for row in read_metrics(run.folder)] == pytest.approx([before] * 2, abs=0.1)
    assert read_metrics(run.folder)[0]["psnr"] > read_metrics(source.folder)[-1]["psnr"] - 3


def test_another_rule_is_refused_on_resuming_with_a_pointer(untrained, scene_dir):
    with pytest.raises(UserError, match=f"Renderer.quadrature was .*Training.init_from = '{untrained}'"):
        runs.train(tiny_config(scene_dir, "Renderer.quadrature = @constant"), untrained)


def test_it_says_which_networks_it_could_not_use(trained, scene_dir, caplog):
    caplog.set_level(logging.INFO, "plnerf_jax")
    settings = tiny_config(scene_dir, "Renderer.strategy = @proposal", "NeRF.activation = @relu")
    start = first(settings, trained)
    assert_equal(start.state.params["fine"], trained.params["fine"])
    assert "no place in this run: the coarse network." in caplog.text
    assert "start untrained: the proposal network." in caplog.text and "NeRF.activation was @exp" in caplog.text

    model = dataclasses.replace(trained.model, renderer=settings.renderer)
    back = first(tiny_config(scene_dir), dataclasses.replace(trained, model=model, params=start.state.params))
    assert_equal(back.state.params, dict.fromkeys(("coarse", "fine"), trained.params["fine"]))
    assert "no place in this run: the proposal network." in caplog.text


@pytest.mark.parametrize(
    ("binding", "said"),
    [
        ("NeRF.width = 16", "another shape: NeRF.width was 24 and is now 16. Set each as it was"),
        ("NeRF.depth = 3", "another shape: NeRF.depth was 2 and is now 3"),
        ("Data.box = ((-1, -1, -1), (1, 1, 2))", "another frame or box.* Set Data.box = None"),
        ("Data.kind = 'unbounded'", "Set Data.kind = None"),
        ("Data.dir = '{other}'", "another frame or box.* Give --data_dir its scene"),
        ("Training.init_from = '{other}'", "which is not a run"),
        ("Training.init_from = 'gs://bucket/run'", "a URL"),
    ],
)
def test_weights_that_do_not_fit_are_refused_before_anything_is_written(binding, said, untrained, scene_dir, tmp_path):
    binding = binding.format(other=captures.transforms(tmp_path / "other"))
    with pytest.raises(UserError, match=said):
        runs.train(tiny_config(scene_dir, f"Training.init_from = '{untrained}'", binding), tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nerf", "diver", "grid", "feature_grid", "converted"])
def test_any_releases_weights_are_taken_at_their_stage_and_in_their_frame(name, tmp_path):
    scene = stored.FORMAT_1 / "scene"
    if name == "converted":
        source = runs.Run.open(stored.new_run(tmp_path / name, scene))
    else:
        source = runs.Run.open(stored.point_at(shutil.copytree(stored.FORMAT_1 / name, tmp_path / name), scene))
    today = dataclasses.replace(source.config, data=captures.Data(str(scene), kind=source.config.data.kind))
    assert warm_start.in_frame(load_scene(today.data), today, source).space.field_box == source.model.space.field_box
    start = first(today, source)
    assert_equal(start.state.params, source.params)
    assert (start.step, start.stage) == (0, source.model.field.stage)
    if source.model.masked:
        assert_equal(start.state.occupancy, source.occupancy)


@pytest.mark.slow
def test_poses_and_exposures_follow_their_photos(trained_field, caplog):
    source = trained_field("capture")
    few = source.config.with_values({"Data.train_views": ("r_4", "r_7"), "Training.robust_threshold": None})
    learnt = first(few, source).state.params["photos"]
    assert_equal(learnt, {name: source.params["photos"][name][[4, 7]] for name in ("log_gain", "pose")})
    assert "no place in this run: the robust loss's maps." in caplog.text
    scene = load_scene(few.data)
    warm_start.in_frame(dataclasses.replace(scene, splits=scene.splits | {"val": scene.views("train")}), few, source)
    assert "was trained on 2 of this run's val views" in caplog.text
    with pytest.raises(UserError, match=r"FeatureGrid\.resolution was 24 and is now 23"):  # Its table is as large.
        first(few.with_values({"FeatureGrid.resolution": 23}), source)


class Coded(NeRF):
    spare_rows: int = 0

    def setup(self):
        super().setup()
        self.codes = self.param("codes", jax.nn.initializers.zeros, (self.training_photos + self.spare_rows, 2))


@pytest.mark.slow
@pytest.mark.parametrize("before", [("r_1", "r_4"), ("r_1", "r_2", "r_4")])
def test_a_fields_codes_follow_their_photos(before, untrained, caplog):
    def start(spare_rows):
        source = runs.Run.open(untrained)
        field = Coded(depth=2, width=24, octaves=3, view_octaves=1, spare_rows=spare_rows)
        settings = dataclasses.replace(source.config, field=field)
        views = load_scene(dataclasses.replace(settings.data, train_views=before)).views("train")
        codes = 1.0 + np.arange(len(before) + spare_rows).repeat(2).reshape(-1, 2)
        params = {name: part | {"codes": codes} for name, part in source.params.items()}
        model, cameras = dataclasses.replace(source.model, field=field), [view.camera for view in views]
        source = dataclasses.replace(source, config=settings, model=model, params=params, cameras=cameras)
        data = dataclasses.replace(settings.data, train_views=("r_4", "r_7"))
        return first(dataclasses.replace(settings, data=data), source)

    assert_equal(start(0).state.params["fine"]["codes"], np.array([[len(before)] * 2, [0, 0]]))
    assert "not trained on train/r_7.png, whose rows of coarse/codes, fine/codes start untrained" in caplog.text
    with pytest.raises(UserError, match="rows of coarse/codes cannot follow them.*Train on the same photos"):
        start(1)


@pytest.mark.slow
def test_sizes_follow_the_source_and_the_same_command_resumes(scene_dir, tmp_path, no_training):
    def settings(steps, *more):
        quiet = "Training.preview_every = 0", "Training.validate_every = 0", "FeatureGrid.table_bits = 12"
        return config.load(["instant.gin"], [f"Data.dir = '{scene_dir}'", f"Training.steps = {steps}", *quiet, *more])

    source = runs.train(settings(2), tmp_path / "source")
    assert runs.train(settings(20), tmp_path / "cold").config.field != source.config.field
    warm = settings(20, f"Training.init_from = '{source.folder}'")
    run = runs.train(warm, tmp_path / "warm")
    assert (run.config.field, run.config.strategy) == (source.config.field, source.config.strategy)
    timed = warm_start.with_sizes(settings(20).with_values({"Training.minutes": 60.0}), source)
    scene = load_scene(timed.data)
    assert sizing.for_rays(timed, scene.space, scene.views("train"), 1e9).field == source.config.field
    shutil.rmtree(source.folder)
    assert runs.train(warm, tmp_path / "warm").config == run.config
