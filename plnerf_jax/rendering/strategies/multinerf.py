"""The sampling of Mip-NeRF 360 and its interlevel loss, as MultiNeRF has them.

A histogram along a ray is its sorted `edges`, and the weight `w` of each interval between them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from plnerf_jax.fields.base import Field, Params
from plnerf_jax.fields.mipnerf360 import ConeProposal
from plnerf_jax.geometry.rays import Rays
from plnerf_jax.rendering.context import RenderContext
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies.cones import Cones
from plnerf_jax.rendering.strategies.guided import Guided, evenly_spaced
from plnerf_jax.system.errors import require
from plnerf_jax.volume.lastaxis import rank, ratio, running_total, take
from plnerf_jax.volume.sampling import choose_by_mass, point_in_interval

_LEAST = {"rounds": 1, "depth": 1, "width": 2, "octaves": 1, "anneal_slope": 0, "dilation": 0, "dilation_bias": 0}
_RESAMPLING = "Renderer.sampler", "Renderer.resample_blur", "Renderer.resample_padding"


@dataclasses.dataclass(frozen=True)
class MultiNeRF(Cones):
    """Mip-NeRF 360's sampling of frustums. One proposal network is queried in every round but the last."""

    rounds: int = 2  # The number of times that the proposal is queried, each on `Renderer.num_coarse` intervals.
    depth: int = 4  # The number of layers in the proposal.
    width: int = 256  # The number of units in each.
    octaves: int = 12  # The number of frequencies in its encoding.
    directions: Literal[6, 21] = 21  # The number of directions in its encoding.
    # Weights are raised to a power before resampling. It rises from 0 to 1 over the run, at first with this slope.
    # 0 keeps it at 1.
    anneal_slope: float = 10.0
    # Before resampling, intervals are widened on both sides by this share of the ray, over the product of the
    # numbers of intervals so far.
    dilation: float = 0.5
    dilation_bias: float = 0.0025  # They are widened by this share of the ray as well.

    name: ClassVar[str] = "multinerf"
    coarse_images: ClassVar[bool] = False
    unused_settings: ClassVar[dict[str, str]] = Cones.unused_settings | Guided.unused_settings

    def networks(self, field: Field, renderer: Renderer) -> dict[str, Field]:
        shared = ("activation", "box", "dtype", "matmul_precision", "mixed_precision")
        own = {name: getattr(self, name) for name in ("depth", "width", "octaves", "directions")}
        return {"proposal": ConeProposal(**own, **{name: getattr(field, name) for name in shared}), "fine": field}

    def check(self, renderer: Renderer) -> None:
        require(
            renderer.num_fine >= 2,
            "@multinerf queries the field only on the fine intervals. Set Renderer.num_fine to 2 or more.",
        )
        for name, least in _LEAST.items():
            value = getattr(self, name)
            require(value >= least, f"multinerf.{name} is {value}. Set it to {least} or more.")
        require(self.rounds <= 8, f"multinerf.rounds is {self.rounds}. Set it to 8 or less.")
        require(self.directions in (6, 21), f"multinerf.directions is {self.directions}. Set it to 6 or 21.")

    def ignored_settings(self, field: Field, renderer: Renderer) -> dict[str, str]:
        return self.unused_settings | dict.fromkeys(_RESAMPLING, "it draws from a dilated histogram of its own")

    def loss_terms(self) -> dict[str, Callable[[Any], Array]]:
        return {"interlevel": bounded_interlevel_loss}

    def queries_per_ray(self, field: Field, renderer: Renderer) -> int:
        return self.rounds * renderer.num_coarse + renderer.num_fine

    def render(self, context: RenderContext, params: Params) -> list[Pass]:
        settings, rays = context.renderer, jax.lax.stop_gradient(context.rays)
        proposal, quiet = self.networks(context.field, settings)["proposal"], dataclasses.replace(settings, noise=0.0)
        guide = dataclasses.replace(context, field=proposal, renderer=quiet, rays=rays, occupancy=None)
        passes, edges = [], edges_around(guide.along(evenly_spaced(guide, 0, settings.num_coarse)), rays)
        for done, count in enumerate([settings.num_coarse] * (self.rounds - 1) + [settings.num_fine], 1):
            passes.append(self._over(guide, params["proposal"], edges, stream=0))
            edges = self._draw(guide, jax.lax.stop_gradient(passes[-1]), count, done)
        return [*passes, self._over(context.after(passes[-1]), params["fine"], edges, stream=1)]

    def _draw(self, context: RenderContext, proposed: Pass, count: int, done: int) -> Float[Array, "rays count+1"]:
        """The edges of the next intervals, after `done` rounds."""
        edges, w, progress, slope = proposed.s, proposed.weights, context.progress, self.anneal_slope
        if share := self.dilation_bias + self.dilation / context.renderer.num_coarse**done:
            edges, w = dilated(edges, w, share, context.rays)
        if slope:
            w = jnp.where(w > 0, w ** (slope * progress / ((slope - 1) * progress + 1)), 0.0)
        u = evenly_spaced(context, done, count)
        k, fraction, total = choose_by_mass(w, u)
        return edges_around(point_in_interval(edges, k, fraction, u, total), context.rays)


def edges_around(centres: Float[Array, "rays n"], rays: Rays) -> Float[Array, "rays n+1"]:
    """Halfway between neighbours, and as far beyond the outer two, within the ray."""
    before, after = 2 * centres[:, :1] - centres[:, 1:2], 2 * centres[:, -1:] - centres[:, -2:-1]
    padded = jnp.concatenate([before, centres, after], axis=1)
    return jnp.clip(0.5 * (padded[:, :-1] + padded[:, 1:]), rays.near[:, None], rays.far[:, None])


def dilated(
    edges: Float[Array, "rays n+1"], w: Float[Array, "rays n"], share: float, rays: Rays
) -> tuple[Float[Array, "rays 3*n-1"], Float[Array, "rays 3*n-2"]]:
    """A histogram that is, at each point, as high as this one is anywhere within a `share` of the ray's length.

    It is cut to the ray, and as in MultiNeRF it lacks its first and last interval.
    """
    near, far, widths = rays.near[:, None], rays.far[:, None], jnp.diff(edges)
    reach = jnp.where(widths > 0, share * (far - near), 0.0)  # A pass repeats some nodes, which must add no edges.
    starts, ends = edges[:, :-1] - reach, edges[:, 1:] + reach
    new = jnp.clip(jnp.sort(jnp.concatenate([starts, edges, ends], axis=1), stable=False), near, far)[:, 1:-1]
    middles = 0.5 * (new[:, None, :-1] + new[:, None, 1:])
    covers = (starts[..., None] <= middles) & (middles < ends[..., None])
    return new, jnp.where(covers, ratio(w, widths, 0.0)[..., None], 0.0).max(axis=1) * jnp.diff(new)


def outer_bound(
    edges: Float[Array, "rays n+1"], w: Float[Array, "rays n"], others: Float[Array, "rays k+1"]
) -> Float[Array, "rays k"]:
    """For each interval between `others`, the weight of all the histogram's intervals that overlap it."""
    before, after = running_total(w), rank(edges, others, "right")
    return take(before, after[:, 1:]) - take(before, jnp.maximum(after[:, :-1] - 1, 0))


def bounded_interlevel_loss(inputs: Any) -> Float[Array, "rays"]:
    """The penalty on final weight above each round's `outer_bound`, as a mean over the final intervals."""
    final = jax.lax.stop_gradient(inputs.passes[-1])
    excess = sum(jnp.maximum(final.weights - outer_bound(x.s, x.weights, final.s), 0) ** 2 for x in inputs.passes[:-1])
    total = (excess / (final.weights + np.finfo(np.float32).eps)).sum(axis=-1)
    return inputs.training.interlevel_weight * total / inputs.model.renderer.num_fine
