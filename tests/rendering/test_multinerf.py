"""Mip-NeRF 360's pieces against brute force and closed forms, and its preset."""

import itertools
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import plnerf_jax as pl
from plnerf_jax import config
from plnerf_jax.fields import MipNeRF360, Samples
from plnerf_jax.fields.mipnerf360 import icosahedral
from plnerf_jax.geometry.cones import gaussians
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering import Model, Renderer
from plnerf_jax.rendering.strategies import multinerf
from plnerf_jax.runs.photos import training_pixels
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.system.errors import UserError
from plnerf_jax.training import Inputs, objective
from plnerf_jax.training.trainer import Trainer
from tests.helpers import make_rays, rays_at_origin, tiny_config

PRESET = "mipnerf360.gin"


def test_the_directions_are_an_icosahedrons_corners_and_the_middles_of_its_edges():
    directions = icosahedral(21)
    cosines = np.abs(directions @ directions.T)
    np.testing.assert_array_equal(icosahedral(6), directions[:6])
    np.testing.assert_allclose(cosines[:6, :6], np.where(np.eye(6), 1, 5**-0.5))
    halfway = np.isclose(cosines[6:, :6], np.cos(np.arctan(2) / 2))
    assert (halfway.sum(axis=1) == 2).all() and len(np.unique(halfway, axis=0)) == 15


def test_a_contracted_gaussian_has_the_covariances_of_its_contracted_points():
    random, space, radius = np.random.default_rng(0), Space("unbounded"), 4e-3
    origin, axis = np.array([0.5, 0.1, -0.2]), np.array([6, -2, 3.0]) / 7
    t, disc = random.uniform(4, 4.05, 200_000), random.uniform(-1, 1, (200_000, 2))
    points = origin + t[:, None] * axis + 4.05 * radius * disc @ np.linalg.svd(axis[None])[2][1:]
    true = np.cov(np.asarray(space.contract(points[np.linalg.norm(disc, axis=1) * 4.05 < t]), float).T)
    rays = make_rays([origin], axis, radius=radius)
    found = jax.jit(lambda edges: gaussians(space, rays, edges, True))(np.float32([[4, 4.05]]))
    np.testing.assert_allclose(found.covariances[0, 0], true[[0, 1, 2], [1, 2, 0]], atol=0.01 * true.max())


def test_the_encoding_is_the_mean_of_sines_over_the_gaussian_in_a_box_of_side_four():
    mean, root = np.array([0.3, -1.0, 2.0]), np.random.default_rng(0).normal(size=(3, 3)) / 8
    nodes, shares = np.polynomial.hermite_e.hermegauss(20)
    points = mean + np.array(list(itertools.product(nodes, repeat=3))) @ root.T
    shares = np.prod(list(itertools.product(shares / shares.sum(), repeat=3)), axis=1)
    along = (points - (0, 0, 2)) / 2 @ icosahedral(21).T
    true = np.concatenate([shares @ wave(2**k * along) for k in range(5) for wave in (np.sin, np.cos)])
    matrix = root @ root.T
    samples = Samples(mean, np.diag(matrix), covariances=matrix[[0, 1, 2], [1, 2, 0]])
    field = MipNeRF360(octaves=5, box=((-4, -1, 0), (4, 1, 4)))
    np.testing.assert_allclose(jax.jit(field.encoded)(samples), true, atol=1e-5)


def drawn(edges, w, reach, power, count):
    """The next round's edges on a ray from 2 to 6, one interval at a time."""
    new = np.clip(np.sort(np.r_[edges[:-1] - reach, edges, edges[1:] + reach]), 2, 6)[1:-1]
    heights, mass = w / np.diff(edges), []
    for start, end in itertools.pairwise(new):
        near = (edges[:-1] - reach < (start + end) / 2) & ((start + end) / 2 < edges[1:] + reach)
        mass.append((heights[near].max() * (end - start)) ** power)
    centres = np.interp((np.arange(count) + 0.5) / count, np.r_[0, np.cumsum(mass)] / np.sum(mass), new)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.clip(np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]], 2, 6)


@pytest.fixture(scope="module")
def rendered():
    """A tiny model under the constant rule, at three tenths of its run."""
    strategy = multinerf.MultiNeRF(depth=1, width=8, octaves=3, directions=6)
    renderer = Renderer(pl.constant, num_coarse=8, num_fine=5, opaque_far=True, strategy=strategy)
    model, rays = Model(MipNeRF360(depth=1, width=8, octaves=3), renderer), rays_at_origin(4)
    random = np.random.default_rng(0)
    params = jax.tree.map(lambda x: np.float32(0.4 * random.normal(size=x.shape)), model.trial()[0])
    passes = jax.device_get(jax.jit(lambda params: model.render(params, rays, progress=0.3))(params))
    # A pass repeats its first node, and the last before its opaque end.
    histograms = [(np.delete(x.s, [0, -2], axis=1), np.delete(x.weights, [0, -2], axis=1)) for x in passes]
    return SimpleNamespace(model=model, rays=rays, params=params, passes=passes, histograms=histograms)


def test_each_round_is_drawn_from_the_dilated_and_annealed_weights_of_the_one_before(rendered):
    first, second, final = rendered.histograms
    np.testing.assert_allclose(first[0], np.tile(np.linspace(2, 6, 9), (4, 1)), atol=1e-6)
    for before, after, intervals, count in ((first, second, 8, 8), (second, final, 64, 5)):
        for edges, w, found in zip(*before, after[0], strict=True):
            true = drawn(np.float64(edges), np.float64(w), 4 * (0.0025 + 0.5 / intervals), 3 / 3.7, count)
            np.testing.assert_allclose(found, true, atol=1e-4)


def test_the_presets_three_losses_follow_their_formulas(rendered):
    rgba, training = np.uint8([[10, 120, 250, 255]] * 4), config.load(PRESET).training
    inputs = Inputs(rendered.passes, rendered.rays, None, 0.3, rgba, None, 0.0, None, rendered.model, training)
    found = jax.jit(lambda: objective.evaluate(inputs))()
    assert found.keys() == {"photometric", "interlevel", "distortion"} and found["interlevel"].max() > 1e-4
    errors = rendered.passes[-1].rgb - rgba[:, :3] / 255
    np.testing.assert_allclose(found["photometric"], np.hypot(errors, 1e-3).mean(axis=1), rtol=1e-5)
    for ray, (edges, w) in enumerate(zip(*rendered.histograms[-1], strict=True)):
        total = 0
        for proposed, shares in ((s[ray], w[ray]) for s, w in rendered.histograms[:-1]):
            bound = [shares[(proposed[1:] > a) & (proposed[:-1] <= b)].sum() for a, b in itertools.pairwise(edges)]
            total += np.mean(np.maximum(w - bound, 0) ** 2 / (w + 2**-23))
        assert found["interlevel"][ray] == pytest.approx(total, abs=1e-6)
        ends = np.interp((np.arange(1000) + 0.5) / 1000, np.r_[0, np.cumsum(w)], edges)
        assert found["distortion"][ray] == pytest.approx(0.01 * np.abs(ends - ends[:, None]).mean() / 4, rel=0.01)


@pytest.mark.slow
def test_the_interlevel_loss_trains_only_the_proposal_and_the_pixel_only_the_field(rendered):
    model, training = rendered.model.with_renderer(quadrature=pl.linear), config.load(PRESET).training

    def losses(params):
        passes = model.render(params, rendered.rays)
        inputs = SimpleNamespace(passes=passes, model=model, training=training)
        return multinerf.bounded_interlevel_loss(inputs).sum(), passes[-1].rgb.sum()

    grads = jax.device_get(jax.jit(jax.jacrev(losses))(rendered.params))
    moved = [{name for name, part in one.items() if any(map(np.any, jax.tree.leaves(part)))} for one in grads]
    assert moved == [{"proposal"}, {"fine"}] and all(np.isfinite(x).all() for x in jax.tree.leaves(grads))


def test_the_preset_has_the_published_layers_and_samples():
    settings = config.load(PRESET)
    model = Model(settings.field, settings.renderer)
    layers = {
        "proposal": [(504, 256), *[(256, 256)] * 3, (256, 1)],
        "fine": [(504, 1024), *[(1024, 1024)] * 6, (1528, 1024), (1024, 1), (1024, 256), (283, 128), (128, 3)],
    }
    params, _, passes = model.trial()
    for name, shapes in layers.items():
        assert sorted(x.shape for x in jax.tree.leaves(params[name]) if x.ndim == 2) == sorted(shapes)
    assert [x.s.shape[1] - 2 for x in passes] == [64, 64, 32]


@pytest.mark.parametrize("binding", ["multinerf.rounds = 0", "multinerf.dilation = -1.0", "Renderer.num_fine = 1"])
def test_an_impossible_setting_is_refused_by_name(binding):
    with pytest.raises(UserError, match=binding.split()[0]):
        config.load(PRESET, binding)


@pytest.mark.slow
@pytest.mark.parametrize(
    "bindings",
    [
        ["Data.kind = 'unbounded'", "MipNeRF360.width = 384"],  # So wide that the devices share its update.
        ["Renderer.quadrature = @linear", "Renderer.skip = True", "Model.mixed_precision = True"],
    ],
    ids=["unbounded", "linear"],
)
def test_a_step_clips_each_networks_gradient_to_the_norm(bindings, scene_dir):
    settings = tiny_config(scene_dir, "Training.clip_norm = 1e-5", *bindings, preset=PRESET)
    scene = load_scene(settings.data)
    model, pixels = (
        Model(settings.field, settings.renderer, scene.space),
        training_pixels(settings, scene.views("train")),
    )
    trainer = Trainer(model, settings.training, pixels)
    assert trainer.advance(1).finite.all()
    means = trainer.snapshot().state.optimiser[1].mu  # Adam's first moment is now a tenth of the gradient.
    norms = [np.linalg.norm(np.concatenate([*map(np.ravel, jax.tree.leaves(part))])) for part in means.values()]
    assert norms == pytest.approx([1e-6] * 2, rel=1e-3)
