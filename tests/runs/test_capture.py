"""instant_capture.gin: each photo's exposure and pose, plain surfaces and passers-by."""

import dataclasses
import json
import re
import shutil
from types import SimpleNamespace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import trimesh
from PIL import Image
from scipy.spatial.transform import Rotation

import plnerf_jax as pl
from plnerf_jax import check, mesh, runs
from plnerf_jax.evaluation import metrics
from plnerf_jax.geometry import refinement
from plnerf_jax.geometry.lattice import Lattice, interpolate_simplex
from plnerf_jax.rendering import Model, Pass
from plnerf_jax.rendering.exposure import ExposureModel
from plnerf_jax.rendering.strategies.proposal_losses import interlevel_loss
from plnerf_jax.runs.logs import read_metrics
from plnerf_jax.system.errors import UserError
from plnerf_jax.training import Training
from plnerf_jax.training.capture import exposure
from tests.helpers import Balls, ring_of_cameras, tiny_config
from tests.runs.test_resume import assert_identical, train_until
from tests.scenes import captures
from tests.shared_runs import BLOTTED, TINT, TINTED, UNBOUNDED
from tests.volume import oracle


@pytest.fixture
def captured(trained_field, tmp_path):
    """A run with everything on, in an unbounded space, on a scene with one tinted photo and one that is blotted."""
    run = trained_field("capture")
    return dataclasses.replace(run, folder=shutil.copytree(run.folder, tmp_path / "run"))


def test_it_learns_the_scene_and_the_tint(captured):
    first, *_, last = read_metrics(captured.folder)
    assert last["psnr"] > first["psnr"] + 3 and "loss/interlevel" in last and "loss/coarse" not in last
    red, green, blue = exposure.log_gains(captured.params)[TINTED]
    assert red < green - 0.1 < blue - 0.2


@pytest.mark.slow
def test_it_resumes_exactly(scene_dir, tmp_path):
    settings = tiny_config(scene_dir, *UNBOUNDED, preset="instant_capture.gin")
    runs.train(settings, tmp_path / "whole")
    train_until(settings, tmp_path / "pieces", 10)
    runs.train(settings, tmp_path / "pieces")
    assert_identical(tmp_path / "whole", tmp_path / "pieces")


@pytest.mark.slow
def test_the_planarity_loss_flattens_what_the_photos_leave_open(tmp_path):
    for path in captures.transforms(tmp_path / "scene").rglob("*.png"):
        Image.new("RGB", (32, 24), (220, 40, 40)).save(path)

    def bend(weight):
        """The loss without its weight, over the run's last two thirds. Both runs draw the same rays."""
        bindings = f"Training.planarity_weight = {weight}", "Training.steps = 90", "Training.log_every = 1"
        settings = tiny_config(
            tmp_path / "scene", *bindings, "Training.checkpoint_every = 90", preset="instant_capture.gin"
        )
        run = runs.train(settings, tmp_path / str(weight))
        return np.mean([row["loss/planarity"] for row in read_metrics(run.folder)[30:]]) / weight

    assert 0 < bend(100) < 0.85 * bend(1e-6)  # Three seeds gave 0.47 to 0.70. The jitter of samples sets a floor.


def test_what_one_photo_alone_shows_is_not_learnt_and_the_photo_is_named(captured, caplog):
    _, green, blue = captured.render(captured.cameras[BLOTTED]).rgb[14:, :6].mean(axis=(0, 1))
    assert blue - green < 0.15
    with caplog.at_level("INFO"):
        runs.train(captured.config, captured.folder)
    assert re.search(rf"discounted: .*r_{BLOTTED}\S* \([12]\d%\)", caplog.text)


@pytest.mark.slow
def test_it_gives_scores_a_mesh_and_its_poses_as_a_scene(captured):
    run = runs.Run.open(captured.folder)
    scores = runs.evaluate(run)
    assert "as given" in scores["poses"]
    assert len(runs.extract_mesh(run, 16, threshold=1.0).faces)
    given, refined = captures.load(run.config.data.dir), captures.load(run.folder / "refined")
    for split, views in given.splits.items():
        written = {view.frame.photo.name: view.camera.camera_to_world for view in refined.views(split)}
        for view in views:
            change = np.abs(written[view.frame.photo.name] - view.camera.camera_to_world).max()
            assert 0 < change < 0.2 if split == "train" else change == 0


def test_its_mesh_is_fused_unless_a_threshold_is_given(captured, tmp_path, monkeypatch):
    for name in ("fuse_mesh", "extract_mesh"):
        monkeypatch.setattr(runs, name, mock.Mock(return_value=trimesh.creation.box()))
    for flags, counts in (([], (1, 0)), (["--threshold=1"], (1, 1))):
        mesh.main([f"--run={captured.folder}", f"--out={tmp_path / 'a.glb'}", *flags])
        assert (runs.fuse_mesh.call_count, runs.extract_mesh.call_count) == counts


def test_the_corrected_score_forgives_a_tint_that_the_plain_one_does_not(trained, scene_dir, tmp_path):
    scene = shutil.copytree(scene_dir, tmp_path / "scene")
    for view in captures.load(scene).views("test"):
        rgb = np.uint8(255 * (0.1 + 0.7 * TINT * trained.render(view.camera).rgb))
        Image.fromarray(rgb).save(view.frame.photo.name)
    scores = runs.evaluate(trained, data_dir=scene, out_dir=tmp_path / "eval")
    assert scores["psnr"] < 15 and scores["psnr_corrected"] > scores["psnr"] + 3


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["instant_capture.gin", "instant.gin"])
def test_refinement_moves_a_wrong_pose_towards_the_truth(preset, scene_dir, tmp_path):
    scene = shutil.copytree(scene_dir, tmp_path / "scene")
    true = captures.load(scene).views("train")[5].camera
    wrong = true.camera_to_world.copy()
    wrong[:, :3] = wrong[:, :3] @ Rotation.from_rotvec([0.04, 0.04, 0]).as_matrix()
    captures.edit_json(
        scene / "transforms_train.json", lambda m: m["frames"][5].update(transform_matrix=wrong.tolist())
    )
    bindings = "Training.refine_poses = True", "Training.pose_rate = 2e-3", "Training.steps = 400"
    run = runs.train(tiny_config(scene, *bindings, "Training.checkpoint_every = 400", preset=preset), tmp_path / "run")

    def miss(camera):  # In pixels, of the scene's middle.
        return np.linalg.norm(camera.project(np.zeros((1, 3)))[0] - true.project(np.zeros((1, 3)))[0])

    assert miss(run.refined(run.cameras[5])) < 0.6 * miss(run.cameras[5])


def test_poses_cannot_be_refined_through_skipping(scene_dir, tmp_path):
    with pytest.raises(UserError, match="refine_poses .* Renderer.skip = False"):
        runs.train(tiny_config(scene_dir, "Training.refine_poses = True", "Renderer.skip = True"), tmp_path)


@pytest.mark.slow
def test_a_proposal_serves_the_papers_network(scene_dir, tmp_path):
    run = runs.train(tiny_config(scene_dir, "Renderer.strategy = @proposal", "Training.steps = 60"), tmp_path)
    first, *_, last = read_metrics(tmp_path)
    assert last["psnr"] > first["psnr"] + 1 and run.params["proposal"]["opacity"].std() > 0.1


@pytest.mark.parametrize("rule", [pl.constant, pl.midpoint, pl.linear])
def test_the_interlevel_loss_takes_the_proposals_exact_mass(rule):
    random = np.random.default_rng(0)
    (s, t), (tau, sigma) = np.sort(random.uniform(2, 6, (2, 9))), random.uniform(0, 2, (2, 9))
    s[[0, -1]] = 2, 6
    proposed, final = (Pass(None, None, pl.weights(a, b, rule), a, b, a) for a, b in ((s, tau), (t, sigma)))
    covered, w = np.diff(oracle.cdf(s, tau, t, rule)), np.diff(oracle.cdf(t, sigma, t, rule))
    expected = 0.01 * (np.maximum(w - covered, 0) ** 2 / (covered + 1e-3)).sum()
    known = {"model": Model(Balls()).with_renderer(quadrature=rule), "training": Training()}
    found = jax.jit(lambda passes: interlevel_loss(SimpleNamespace(passes=passes, **known)))([proposed, final])
    assert found == pytest.approx(expected, rel=1e-3)


def test_tetrahedra_are_exact_for_a_plane_and_continuous_for_anything():
    lattice, random = Lattice(((0, 0, 0), (1, 2, 3)), (2, 3, 4)), np.random.default_rng(0)
    vertices = np.asarray(lattice.vertex_points(jnp.arange(60)))
    line = np.float32(np.linspace((0, 2, 0.3), (1, 0.1, 3), 2000))
    points = np.r_[line, vertices]  # At a vertex, all three fractions tie.
    read = jax.jit(lambda table: interpolate_simplex(table, lattice, points))
    np.testing.assert_allclose(read(vertices @ np.float32([1, -2, 3])), points @ [1, -2, 3], atol=1e-5)
    table = np.float32(random.random(60))
    assert np.abs(np.diff(read(table)[:2000])).max() < 0.005
    np.testing.assert_allclose(read(table)[2000:], table, atol=1e-5)


@pytest.mark.parametrize("parallel", [False, True])
def test_a_correction_is_rigid_and_ignores_what_all_cameras_share(parallel):
    poses = np.float32([camera.camera_to_world for camera in ring_of_cameras(200)])
    if parallel:
        poses[:, :, :3] = poses[3, :, :3]
    turn, centres = np.array([0.01, -0.02, 0.005]), poses[:, :, 3] / 4
    together = np.c_[np.tile(turn, (200, 1)), np.cross(turn, centres) + 0.02 * centres + [0.01, 0, 0.03]]
    together += np.c_[poses[:, :, :3] @ [0.005, 0.01, -0.01], poses[:, :, :3] @ [0.0, -0.01, 0.02]]
    np.testing.assert_allclose(jax.jit(refinement.corrected)(poses, together), poses, atol=1e-5)
    alone = np.zeros((200, 6))
    alone[7] = [*turn, 0.01, 0, 0]
    found = jax.jit(refinement.corrected)(poses, alone)[7]
    expected = np.c_[Rotation.from_rotvec(turn).as_matrix() @ poses[7, :, :3], poses[7, :, 3] + [0.04, 0, 0]]
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_new_view_follows_drifting_exposure_and_averages_random_exposure():
    cameras, random = ring_of_cameras(120), np.random.default_rng(0)
    drift, noise = np.tile(np.sin(np.arange(120) * np.pi / 20), (3, 1)).T, random.normal(size=(120, 3))
    meter = ExposureModel(cameras[::2], drift[::2])
    np.testing.assert_allclose([meter(camera) for camera in cameras[1::2]], drift[1::2], atol=0.08)
    meter = ExposureModel(cameras[::2], noise[::2])
    assert np.std([meter(camera) for camera in cameras[1::2]]) < 0.25
    np.testing.assert_array_equal(meter(cameras[6]), noise[6])
    assert not ExposureModel(cameras[:1], noise[:1])(cameras[1]).any()


def test_colour_correction_undoes_a_curve_and_no_other_error():
    random = np.random.default_rng(0)
    image = random.uniform(0.05, 0.95, (40, 40, 3))
    photo = np.clip(1.3 * image**2 + 0.1 * image[..., ::-1], 0, 1)
    np.testing.assert_allclose(metrics.colour_corrected(image, photo), photo, atol=1e-6)
    noisy = image + random.normal(0, 0.01, image.shape)
    assert metrics.psnr(metrics.colour_corrected(image, noisy), noisy) == pytest.approx(40, abs=0.3)


def test_a_matched_point_gives_its_pixel_a_distance(scene_dir):
    view = captures.load(scene_dir).views("train")[0]
    along = view.camera.directions()[5, 17]
    points = [view.camera.centre + distance * along for distance in (3.0, 2.5, -1.0)]
    found = dataclasses.replace(view, frame=dataclasses.replace(view.frame, points=points)).point_distances()
    assert found[5, 17, 0] == pytest.approx(2.5) and np.count_nonzero(found) == 1


@pytest.mark.parametrize("kind", ["bounded", "unbounded"])
def test_check_suggests_it_where_it_fits(kind, scene_dir, capsys):
    check.main([f"--data_dir={scene_dir}", f"--gin_bindings=Data.kind = {kind!r}", "--json"])
    printed = capsys.readouterr()
    assert ("instant_capture.gin" in printed.err) == (json.loads(printed.out)["kind"] == "unbounded")


def test_validation_views_come_out_of_the_training_views(scene_dir, tmp_path):
    scene = shutil.copytree(scene_dir, tmp_path / "scene", ignore=shutil.ignore_patterns("transforms_val.json"))
    names = {split: [view.name for view in views] for split, views in captures.load(scene, validation=6).splits.items()}
    assert names["val"] == ["train/r_3.png", "train/r_9.png"] and len(names["train"]) == 10 and len(names["test"]) == 2
