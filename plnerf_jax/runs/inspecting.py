"""Looking inside one pixel's ray."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from plnerf_jax.evaluation.ray_study import RULES, DenseRay, RayStudy, study
from plnerf_jax.geometry.cameras import Camera, CameraTable
from plnerf_jax.rendering.model import Model
from plnerf_jax.runs.run import Run
from plnerf_jax.system.errors import require

_DENSE = 2048


def inspect_ray(run: Run, camera: Camera, column: float, row: float) -> RayStudy:
    """The final network along this pixel's ray, and what each rule makes of it with the run's numbers of samples."""
    require(
        -0.5 <= column < camera.width and -0.5 <= row < camera.height,
        f"There is no pixel ({column}, {row}). Give a column and a row within {camera.width}×{camera.height}.",
    )
    model, table = run.model, run.model.space.camera_table([run.refined(camera)])
    dense = jax.tree.map(
        np.asarray, _dense(model, run.params, run.occupancy, table, np.array([column, row], np.float32))
    )
    rule = next((name for name, (rule, _) in RULES.items() if rule is model.renderer.quadrature), "linear")
    return study(dense, model.renderer.num_coarse, model.renderer.num_fine, rule)


@functools.partial(jax.jit, static_argnums=0)
def _dense(model: Model, params: Any, occupancy: Any, table: CameraTable, pixel: Any) -> DenseRay:
    ray = model.space.rays(table, jnp.zeros((), int), *pixel)
    sampled = model.render(params, ray, None, occupancy)[0].positions  # Skipping may have shortened the ray.
    s = jnp.linspace(sampled[0], sampled[-1], _DENSE)
    points = model.space.points(ray, s)
    tau, rgb = model.query(params, points, jnp.broadcast_to(ray.views, points.shape), occupancy)
    return DenseRay(s, tau, rgb, rgb[-1] if model.opaque_far else jnp.array(model.space.background))
