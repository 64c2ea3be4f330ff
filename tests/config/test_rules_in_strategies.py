"""A rule that differs from the linear one only in its colour either changes the colours or draws a warning."""

import jax
import pytest

from plnerf_jax import config, runs, sweeps
from plnerf_jax.config.registry import registered
from plnerf_jax.rendering import Model
from plnerf_jax.rendering.strategies import BUILT_IN
from tests.helpers import GRID, TINY, rays_at_origin
from tests.runs import stored

RULES = ("linear_colour", "linear_emission", "linear_left")
SETUPS = {"cones": ["mipnerf_linear.gin"], "voxels": ["diver_linear.gin"]}


@pytest.mark.parametrize("strategy", BUILT_IN)
def test_it_warns_exactly_where_the_rules_colour_is_never_read(strategy, caplog):
    files = [*SETUPS.get(strategy, ["blender_linear.gin"]), "small.gin", TINY]
    settings = config.load(files, [f"Renderer.strategy = @{strategy}"])
    model, warned = Model(settings.field, settings.renderer), []
    for rule in RULES:
        caplog.clear()
        config.load(files, [f"Renderer.strategy = @{strategy}", f"Renderer.quadrature = @{rule}"])
        warned.append(f"@{rule} has no effect on colour" in caplog.text)

    asked = []

    def spy(values):
        profile = registered("rule")["linear_colour"](values)
        return type(profile)(profile.pieces, colour_at=lambda left, right: asked.append(True) or 0.5)

    spied, occupancy = model.with_renderer(quadrature=spy), model.strategy.trial_occupancy(model.field)
    jax.eval_shape(
        lambda key, occupancy: spied.render(model.init(key), rays_at_origin(2), None, occupancy)[-1].rgb,
        jax.random.key(0),
        occupancy,
    )
    assert warned == [not asked] * len(RULES)


def test_a_preset_a_sweep_and_a_rendering_each_warn_once(caplog):
    config.load([GRID, "linear_emission.gin"]).warned()
    sweeps.plan(GRID, ["Sweep.axes = {'Renderer.quadrature': [@linear, @linear_colour]}", "Sweep.seeds = [0, 1]"])
    run = runs.Run.open(stored.FORMAT_1 / "grid")
    run.with_bindings(["Renderer.quadrature = @linear_left"])
    said = [message.partition(" has no effect on colour")[0] for message in caplog.messages]
    assert said == [f"Renderer.quadrature = @linear_{kind}" for kind in ("emission", "colour", "left")]
