"""Hierarchical sampling exactly as in the PL-NeRF authors' code."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from plnerf_jax.fields.base import Field, Params, Samples
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering.context import RenderContext, centred_bins
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies.hierarchical import Hierarchical
from plnerf_jax.system.errors import require
from plnerf_jax.volume.rules import CENTRED, constant, read_at
from plnerf_jax.volume.sampling import surrogate


@dataclasses.dataclass(frozen=True)
class Authors(Hierarchical):
    """Hierarchical sampling as in the authors' code.

    Coarse samples include near and far, the fine ones are not stratified, and the far end is opaque.
    """

    lindisp: bool = False  # Space the coarse samples evenly in 1 / distance.
    farcolorfix: bool = False  # Make the far node black, in place of the last sample's colour.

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

    def render(self, context: RenderContext, params: Params) -> list[Pass]:
        s = self._coarse_samples(context)
        coarse = self._at(context, params.get("coarse", params["fine"]), s, stream=0)
        if not context.renderer.num_fine:
            return [coarse]
        s = jnp.sort(jnp.concatenate([s, _resample(context, jax.lax.stop_gradient(coarse))], axis=-1))
        return [coarse, self._at(context, params["fine"], s, stream=1)]

    def _coarse_samples(self, context: RenderContext) -> Array:
        near, far = context.rays.near[:, None], context.rays.far[:, None]
        t = np.linspace(0, 1, context.renderer.num_coarse, dtype=np.float32)
        if self.lindisp:
            require(
                context.space.kind != "forward" and context.space.near > 0,
                "authors.lindisp needs a near plane above 0 and no NDC. Set Data.kind = 'bounded' and Data.near.",
            )
        s = 1 / ((1 - t) / near + t / far) if self.lindisp else near * (1 - t) + far * t
        s = jnp.concatenate([s[:, :-1], far], axis=-1)
        if context.keys is None:
            return s
        edges = jnp.concatenate([near, 0.5 * (s[:, :-1] + s[:, 1:]), far], axis=-1)
        return edges[:, :-1] + context.uniform(0, len(t)) * jnp.diff(edges)

    def _at(self, context: RenderContext, params: Params, s: Array, stream: int) -> Pass:
        nodes = dataclasses.replace(context.nodes(s), black_far=self.farcolorfix)
        if read_at(context.renderer.quadrature) > 0:  # So a sample that lies at far leaves that wall no thickness.
            ends = nodes.s.at[:, -1].set(jnp.maximum(context.rays.far, s[:, -1]))
            nodes = dataclasses.replace(nodes, s=ends, positions=ends)
        samples = Samples(context.space.points(context.rays, s))
        return context.shade(params, samples, context.sample_mask(samples, s), nodes, stream)


def _resample(context: RenderContext, coarse: Pass) -> Array:
    settings, count = context.renderer, context.renderer.num_fine
    s, mass, u = coarse.s, coarse.weights, (jnp.arange(count) + 0.5) / count
    if read_at(settings.quadrature) == 0:
        # NeRF's bins, which surround each sample but the first and the last.
        interval = np.arange(mass.shape[1])
        inner = (interval >= 2) & (interval < settings.num_coarse)
        mass, u = jnp.where(inner, mass + settings.resample_padding, 0.0), jnp.linspace(0, 1, count)
        s = centred_bins(settings, s) if settings.centre_bins else s
    # Their sampler measures along the camera's axis, though density is per unit along the ray.
    unit = context.space.axis_unit(context.rays)[:, None]
    u = u if context.keys is None else context.uniform(1, count)
    drawn = unit * settings.sampler(s / unit, coarse.tau, u, settings.quadrature, mass=mass)
    return jnp.clip(drawn, context.rays.near[:, None], context.rays.far[:, None])
