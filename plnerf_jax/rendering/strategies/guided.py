"""Sampling from proposals: cheap fields of density alone, which learn where the field's rays end.

`@proposal` and `@deferred` both sample in this way, and differ in how they shade.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from plnerf_jax.fields.base import Field, Params, Samples
from plnerf_jax.rendering.context import RenderContext
from plnerf_jax.rendering.nodes import Nodes, Pass
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies.base import Strategy
from plnerf_jax.rendering.strategies.hooks import WithinBox
from plnerf_jax.system.errors import require
from plnerf_jax.system.tuning import behind_barrier, fusion_barrier
from plnerf_jax.volume.compositing import weights
from plnerf_jax.volume.rules import Rule

THINNING, LEAD = 0.6, 0.3  # See `_widened`.


class Guided(WithinBox, Strategy):
    """A strategy that queries the field only at samples drawn from proposals. Subclasses declare these settings.

    Each of its `networks` before "fine" is a proposal, and is queried in one round.
    """

    resolution: int
    num_between: int
    rate_factor: float
    spread: float
    annealed_by: float

    coarse_images = False
    unused_settings = dict.fromkeys(
        ("Renderer.shared_network", "Training.coarse_weight"), "its proposals have no colour"
    )

    def check(self, renderer: Renderer) -> None:
        name = self.name
        require(
            renderer.num_fine >= 2,
            f"@{name} queries the field only at the fine samples. Set Renderer.num_fine to 2 or more.",
        )
        for setting in ("resolution", "num_between"):
            require(getattr(self, setting) >= 2, f"{name}.{setting} is {getattr(self, setting)}. Set it to 2 or more.")
        require(0 <= self.spread < 1, f"{name}.spread is {self.spread}. Set it from 0 to under 1.")
        require(min(self.rate_factor, self.annealed_by) > 0, f"Set {name}.rate_factor and {name}.annealed_by above 0.")

    def sample(self, context: RenderContext, params: Params, count: int) -> tuple[list[Pass], Array, Nodes]:
        """Each proposal's pass, then `count` samples that are drawn from the last, and their nodes."""
        context = dataclasses.replace(context, rays=jax.lax.stop_gradient(context.rays))
        *proposals, _ = self.networks(context.field, context.renderer).items()
        counts = [self.num_between] * (len(proposals) - 1) + [count]
        passes, (s, nodes) = [], first_samples(context)
        for stream, ((name, proposal), following) in enumerate(zip(proposals, counts, strict=True), 1):
            passes.append(proposal_pass(context, proposal, params[name], s, nodes))
            s, nodes = self._draw(context, passes[-1], following, stream)
        return passes, s, nodes

    def _draw(self, context: RenderContext, proposed: Pass, count: int, stream: int) -> tuple[Array, Nodes]:
        spread = self.spread + (0.5 - self.spread) * jnp.maximum(1 - context.progress / self.annealed_by, 0)
        u, mass = evenly_spaced(context, stream, count), self._mass(context, proposed, spread)
        x = context.resample(proposed._replace(weights=mass), u, context.renderer.centre_bins)
        nodes = _nodes_around(context, x)
        stored = behind_barrier(nodes.s)
        return x, dataclasses.replace(nodes, s=stored, positions=stored)

    def _mass(self, context: RenderContext, proposed: Pass, spread: Array) -> Float[Array, "rays n-1"]:
        """What each interval is drawn in proportion to. The share `spread` is the same for all."""
        mass = _widened(*jax.lax.stop_gradient((proposed.s, proposed.tau)), context.renderer.quadrature)
        return (1 - spread) * mass / jnp.maximum(mass.sum(axis=-1, keepdims=True), 1) + spread / mass.shape[1]


def evenly_spaced(context: RenderContext, stream: int, count: int) -> Float[Array, "rays count"]:
    """Stratified samples of [0, 1] that share one offset along each ray."""
    return (jnp.arange(count) + context.uniform(stream, 1)) / count


def first_samples(context: RenderContext) -> tuple[Float[Array, "rays n"], Nodes]:
    """The samples of the first round, and their nodes."""
    s = context.along(evenly_spaced(context, 0, context.renderer.num_coarse))
    return s, context.nodes(s)


def proposal_pass(context: RenderContext, proposal: Field, params: Params, s: Array, nodes: Nodes) -> Pass:
    """A proposal's weights at these samples. It is too cheap to gain from skipping, and takes no noise."""
    tau = fusion_barrier(nodes.densities)(_density(proposal, params, context.space.points(context.rays, s)))
    w = weights(nodes.s, tau, context.renderer.quadrature)
    return Pass(jnp.zeros((len(s), 3)), w.sum(axis=-1), w, nodes.s, tau, nodes.positions)


@fusion_barrier
def _density(proposal: Field, params: Params, points: Float[Array, "rays n 3"]) -> Float[Array, "rays n"]:
    return proposal.activation(proposal.apply_method("geometry", params, Samples(points))[0])


@fusion_barrier
def _widened(s: Float[Array, "rays n"], tau: Float[Array, "rays n"], rule: Rule) -> Float[Array, "rays n-1"]:
    """A mass for each interval that is spread more widely than its weight.

    A surface can move only if samples lie before and behind it. So the proposal's density is thinned, each
    interval takes some of the next one's weight, and the square root lifts the tails.
    """
    w = fusion_barrier(weights)(s, THINNING * tau, rule)
    return jnp.sqrt(w + LEAD * jnp.pad(w[:, 1:], ((0, 0), (0, 1))))


def _nodes_around(context: RenderContext, x: Float[Array, "rays n"]) -> Nodes:
    """The ray is empty from one spacing beyond its outer samples, or a rule would carry them to near and far."""
    rays = context.rays
    near = jnp.maximum(rays.near, 2 * x[:, 0] - x[:, 1])
    far = rays.far if context.opaque_far else jnp.minimum(rays.far, 2 * x[:, -1] - x[:, -2])
    return Nodes.around(x, near, far, True, context.opaque_far)
