"""Looking inside one pixel's ray."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from plnerf_jax.config.functions import text_of
from plnerf_jax.config.stored import reloaded
from plnerf_jax.geometry.cameras import Camera, CameraTable
from plnerf_jax.rendering.model import Model
from plnerf_jax.runs.run import Run
from plnerf_jax.runs.study.ray_study import RULES, SAMPLERS, DenseRay, RayStudy, Rules, study
from plnerf_jax.system.errors import require
from plnerf_jax.volume.rules import Rule

_DENSE = 2048


def inspect_ray(run: Run, camera: Camera, column: float, row: float, rules: Sequence[str | Rule] = ()) -> RayStudy:
    """The final network along this pixel's ray, and what each rule makes of it with the run's numbers of samples.

    The rules are the five usual ones, the run's own, and `rules`, which are functions or their names in gin.
    """
    require(
        -0.5 <= column < camera.width and -0.5 <= row < camera.height,
        f"There is no pixel ({column}, {row}). Give a column and a row within {camera.width}×{camera.height}.",
    )
    run = run.unbaked or run
    model, table = run.model, run.model.space.camera_table([run.refined(camera)])
    dense = jax.tree.map(
        np.asarray, _dense(model, run.params, run.occupancy, table, np.array([column, row], np.float32))
    )
    own, studied = studied_rules(run, rules)
    return study(dense, model.renderer.num_coarse, model.renderer.num_fine, own, studied)


def studied_rules(run: Run, further: Sequence[str | Rule]) -> tuple[str, Rules]:
    """The name of the run's rule; and the usual rules, that one and these. One that is not usual is sampled exactly."""

    def named(name: str) -> Rule:
        return reloaded(run.config.to_gin(), f"Renderer.quadrature = @{name.lstrip('@')}").renderer.quadrature

    rules, own = dict(RULES), run.model.renderer.quadrature
    for rule in (own, *(named(one) if isinstance(one, str) else one for one in further)):
        if rule not in (known for known, _ in rules.values()):
            short = getattr(rule, "__name__", "")
            rules[short if short and short not in rules else text_of(rule)[1:]] = rule, SAMPLERS["precise"]
    return next(name for name, (rule, _) in rules.items() if rule == own), rules


@functools.partial(jax.jit, static_argnums=0)
def _dense(model: Model, params: Any, occupancy: Any, table: CameraTable, pixel: Any) -> DenseRay:
    ray = model.space.rays(table, jnp.zeros((), int), *pixel)
    sampled = model.render(params, ray, None, occupancy)[0].positions  # Skipping may have shortened the ray.
    s = jnp.linspace(sampled[0], sampled[-1], _DENSE)
    points = model.space.points(ray, s)
    tau, rgb = model.query(params, points, jnp.broadcast_to(ray.views, points.shape), occupancy)
    return DenseRay(s, tau, rgb, rgb[-1] if model.opaque_far else jnp.array(model.space.background))
