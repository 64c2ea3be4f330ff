"""Coarse to fine, placed as the PL-NeRF authors' code places it."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from plnerf_jax.errors import require
from plnerf_jax.fields.base import Field, Params, Places
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering.job import Job
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.resampling import centred_bins
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies.hierarchical import Hierarchical
from plnerf_jax.volume.rules import CENTRED, constant, read_at
from plnerf_jax.volume.sampling import surrogate


@dataclasses.dataclass(frozen=True)
class Authors(Hierarchical):
    """Coarse samples include near and far, the fine ones are not stratified, and the far end is opaque."""

    lindisp: bool = False  # Space the coarse samples evenly in 1 / distance.
    farcolorfix: bool = False  # The far node is black, not the last sample's colour.

    name: ClassVar[str] = "authors"

    def check(self, renderer: Renderer) -> None:
        require(renderer.num_coarse > 2, "The authors' code resamples between 3 or more. Raise Renderer.num_coarse.")

    def ignored_settings(self, field: Field, renderer: Renderer) -> dict[str, str]:
        unpadded = {"Renderer.resample_padding": "it pads weights only under the constant rule"}
        return {"Renderer.resample_blur": "it never blurs weights"} | (
            unpadded if renderer.quadrature in CENTRED else {}
        )

    def opaque_far(self, renderer: Renderer, space: Space) -> bool:
        return renderer.opaque_far is not False

    def warming_up(self, renderer: Renderer) -> Renderer:
        return dataclasses.replace(renderer, quadrature=constant, sampler=surrogate)

    def render(self, job: Job, params: Params) -> list[Pass]:
        s = self._coarse_samples(job)
        coarse = self._at(job, params.get("coarse", params["fine"]), s, stream=0)
        if not job.renderer.num_fine:
            return [coarse]
        s = jnp.sort(jnp.concatenate([s, _resample(job, jax.lax.stop_gradient(coarse))], axis=-1))
        return [coarse, self._at(job, params["fine"], s, stream=1)]

    def _coarse_samples(self, job: Job) -> Array:
        near, far = job.rays.near[:, None], job.rays.far[:, None]
        t = np.linspace(0, 1, job.renderer.num_coarse, dtype=np.float32)
        if self.lindisp:
            require(
                job.space.kind != "forward" and job.space.near > 0,
                "authors.lindisp needs a near plane above 0 and no NDC. Set Data.kind = 'bounded' and Data.near.",
            )
        s = 1 / ((1 - t) / near + t / far) if self.lindisp else near * (1 - t) + far * t
        s = jnp.concatenate([s[:, :-1], far], axis=-1)
        if job.keys is None:
            return s
        edges = jnp.concatenate([near, 0.5 * (s[:, :-1] + s[:, 1:]), far], axis=-1)
        return edges[:, :-1] + job.uniform(0, len(t)) * jnp.diff(edges)

    def _at(self, job: Job, params: Params, s: Array, stream: int) -> Pass:
        nodes = dataclasses.replace(job.nodes(s), black_far=self.farcolorfix)
        if read_at(job.renderer.quadrature) > 0:  # So a sample that lies at far leaves that wall no thickness.
            ends = nodes.s.at[:, -1].set(jnp.maximum(job.rays.far, s[:, -1]))
            nodes = dataclasses.replace(nodes, s=ends, positions=ends)
        places = Places(job.space.points(job.rays, s))
        return job.shade(params, places, job.alive(places, s), nodes, stream)


def _resample(job: Job, coarse: Pass) -> Array:
    settings, count = job.renderer, job.renderer.num_fine
    s, mass, u = coarse.s, coarse.weights, (jnp.arange(count) + 0.5) / count
    if read_at(settings.quadrature) == 0:
        # NeRF's bins, which surround each sample but the first and the last.
        interval = np.arange(mass.shape[1])
        inner = (interval >= 2) & (interval < settings.num_coarse)
        mass, u = jnp.where(inner, mass + settings.resample_padding, 0.0), jnp.linspace(0, 1, count)
        s = centred_bins(settings, s) if settings.centre_bins else s
    # Their sampler measures along the camera's axis, though opacity is per unit along the ray.
    unit = job.space.axis_unit(job.rays)[:, None]
    u = u if job.keys is None else job.uniform(1, count)
    drawn = unit * settings.sampler(s / unit, coarse.tau, u, settings.quadrature, mass=mass)
    return jnp.clip(drawn, job.rays.near[:, None], job.rays.far[:, None])
