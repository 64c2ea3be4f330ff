"""`@proposal` and `proposal.gin`."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import plnerf_jax as pl
from plnerf_jax import config
from plnerf_jax.config import stored
from plnerf_jax.fields import MipNeRF, NeRF
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering import Model, Pass, Renderer
from plnerf_jax.rendering.strategies import Proposal
from plnerf_jax.rendering.strategies.proposal_losses import cross_entropy
from plnerf_jax.system.errors import UserError
from plnerf_jax.training import Training
from tests.helpers import Balls, rays_at_origin, slow
from tests.rendering.test_model import brute_force
from tests.volume import oracle

PRESETS = [
    f"{name}_{rule}.gin" for name in ("blender", "llff", "dtu", "depth", "mipnerf") for rule in ("constant", "linear")
]


def loss_of(model, passes):
    inputs = SimpleNamespace(passes=passes, model=model, training=Training(interlevel_weight=1.0))
    return model.strategy.loss_terms()["interlevel"](inputs)


@pytest.mark.parametrize("preset", [*PRESETS, "mipnerf360.gin"])
@pytest.mark.parametrize("size", [[], ["small.gin"]])
def test_the_overlay_follows_any_preset_without_a_warning_and_keeps_its_rule(preset, size, caplog):
    before, after = config.load([preset, *size]), config.load([preset, *size, "proposal.gin"])
    assert not caplog.text
    assert list(after.strategy.networks(after.field, after.renderer)) == ["proposal", "fine"]
    assert (after.field, after.renderer.quadrature) == (before.field, before.renderer.quadrature)
    assert config.load([], after.to_gin()) == after


def test_the_overlay_is_refused_after_diver():
    with pytest.raises(UserError, match="@proposal needs a field's density.*@voxels"):
        config.load(["diver_linear.gin", "proposal.gin"])


@pytest.mark.parametrize(("kind", "cones"), [(NeRF, True), (MipNeRF, True), (MipNeRF, False)])
def test_the_field_is_queried_once_at_the_fine_samples_and_on_cones_only_if_it_is_made_for_them(kind, cones):
    seen = []

    class Watched(kind):
        def geometry(self, samples):
            seen.append((samples.points.shape, samples.variances is not None))
            return super().geometry(samples)

    strategy = Proposal(resolution=8, rounds=3, num_between=7, cones=cones)
    params, rays, passes = (
        model := Model(Watched(depth=1, width=4), Renderer(num_coarse=9, num_fine=5, strategy=strategy))
    ).trial()
    seen.clear()
    jax.eval_shape(model.render, params, rays)
    assert seen == [((len(rays.near), 5, 3), cones and kind is MipNeRF)]
    assert [one.s.shape[1] - 2 for one in passes] == [9, 7, 7, 5]


@pytest.mark.parametrize(
    ("changes", "rule"),
    [
        *slow(
            ({}, pl.linear),
            ({"kind": "network"}, pl.linear),
            ({"rounds": 2}, pl.constant),
            ({"loss": "interlevel"}, pl.midpoint),
        ),
    ],
)
def test_a_proposal_learns_to_put_few_samples_on_a_surface_and_leaves_the_field_alone(changes, rule):
    strategy = Proposal(**{"resolution": 24, "loss": "likelihood", "widen": True} | changes)
    model = Model(Balls(), Renderer(rule, pl.surrogate, 32, 12, strategy=strategy), Space(isolated=True))
    rays, optimiser = rays_at_origin(64), optax.adam(0.1 if strategy.kind == "grid" else 0.01)

    def step(carry, key):
        def loss(params):
            return loss_of(model, model.render(params, rays, jax.random.split(key, 64))).mean()

        grads = jax.grad(loss)(carry[0])
        changes, moments = optimiser.update(grads, carry[1])
        return (optax.apply_updates(carry[0], changes), moments), grads["fine"]["gain"]

    @jax.jit
    def before_and_after(key):
        first = model.init(key)
        (last, _), to_field = jax.lax.scan(step, (first, optimiser.init(first)), jax.random.split(key, 200))
        return [model.render(params, rays)[-1].rgb for params in (first, last)], to_field

    pixels, to_field = before_and_after(jax.random.key(0))
    before, after = (np.abs(one - brute_force(rays)).mean() for one in pixels)
    assert after < 0.5 * before and not np.any(to_field)


@pytest.mark.parametrize("rule", [pl.constant, pl.linear])
def test_the_likelihood_is_that_of_the_interval_in_which_the_final_pass_ends(rule):
    random = np.random.default_rng(0)
    s = np.r_[2, np.sort(random.uniform(2, 6, 5)), 6]
    t = np.sort(np.r_[s, random.uniform(2, 6, 9)])  # So that no final interval lies in two of the proposal's.
    tau, sigma = random.uniform(0, 1, len(s)), random.uniform(0, 1, len(t))

    def rendered(a, b):
        w = pl.weights(a, b, rule)
        return jax.tree.map(lambda x: jnp.asarray(x)[None], Pass(None, w.sum(), w, a, b, a))

    proposed, true = (np.diff(np.r_[oracle.cdf(a, b, s, rule), 1]) for a, b in ((s, tau), (t, sigma)))
    inputs = SimpleNamespace(passes=[rendered(s, tau), rendered(t, sigma)], model=Model(Balls()), training=Training())
    assert cross_entropy(inputs)[0] == pytest.approx(-0.01 * (true * np.log(proposed + 1e-4)).sum(), rel=1e-3)


def test_a_released_run_of_a_cone_field_is_still_queried_at_points(tmp_path):
    text = "Model.field = @MipNeRF\nRenderer.strategy = @proposal\nproposal.resolution = 12\n"
    assert stored.of_text(text, tmp_path / "config.gin", 1).strategy == Proposal(resolution=12, cones=False)


@pytest.mark.parametrize("name", ["rounds", "depth", "width", "octaves", "num_between", "resolution"])
def test_an_impossible_size_is_named(name):
    with pytest.raises(UserError, match=f"proposal.{name} is 0"):
        config.load(["blender_linear.gin", "proposal.gin"], f"proposal.{name} = 0")


def test_the_papers_depth_loss_keeps_its_exact_sampler():
    assert config.load(["depth_linear.gin", "proposal.gin"]).renderer.sampler is pl.precise


def test_a_wide_network_trains_in_small_blocks_and_a_narrow_one_in_large():
    def block(*size):
        settings = config.load(["blender_linear.gin", *size, "proposal.gin"])
        return Model(settings.field, settings.renderer).training_block_size

    assert block() == 32 and block("small.gin") >= 256
