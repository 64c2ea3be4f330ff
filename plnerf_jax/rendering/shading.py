"""Asking a field only where it matters, and turning its answers into a pixel."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from plnerf_jax.fields.base import Params, Places
from plnerf_jax.kernels.sparse import sparse_map
from plnerf_jax.rendering.marching import march
from plnerf_jax.rendering.nodes import Nodes, Pass
from plnerf_jax.volume.compositing import composite, weights

if TYPE_CHECKING:
    from plnerf_jax.rendering.job import Job

_FAINT = 1e-4  # With skipping, a node that adds less than this to its pixel is not asked for its colour.


def shade(
    job: "Job", params: Params, places: Places, alive: Bool[Array, "rays n"] | None, nodes: Nodes, stream: int
) -> Pass:
    field, params = job.field.baked(params, places, alive)
    rule, views = job.renderer.quadrature, job.rays.views[:, None]
    noise = job.noise(stream, places.points.shape[1])

    def geometry(params: Params, inputs: Any) -> tuple[Array, Array]:
        places, noise = inputs
        raw, features = field.ask("geometry", params, places)
        return field.activation(raw + noise), features

    def colour(params: Params, inputs: Any) -> Any:
        return field.ask("colour", params, *inputs)

    def both(params: Params, inputs: Any) -> tuple[Array, Array]:
        tau, features = geometry(params, inputs[:2])
        return tau, colour(params, (features, inputs[2]))

    if alive is None:
        tau, rgb = both(params, (places, noise, views))
    else:
        views = jnp.broadcast_to(views, places.points.shape)
        if job.renderer.skip and job.renderer.march:
            (tau, rgb), alive = march(both, params, (places, noise, views), alive, nodes, rule, job.expected_end)
        elif job.keys is None and job.renderer.skip and field.defers_colour():
            tau, features = sparse_map(geometry, params, (places, noise), alive)
            alive &= nodes.most_weight(weights(nodes.s, nodes.opacities(tau), rule)) > _FAINT
            rgb = sparse_map(colour, params, (features, views), alive)
        else:  # In training, gradients must pass through the features, and faint nodes must be able to grow.
            tau, rgb = sparse_map(both, params, (places, noise, views), alive)
        rgb = _borrow_colour(rgb, alive)
    tau = nodes.opacities(tau)
    pixel = composite(nodes.s, tau, nodes.colours(rgb), rule, jnp.array(job.space.background))
    return Pass(pixel.rgb, pixel.opacity, pixel.weights, nodes.s, tau, nodes.positions)


def opacities(
    job: "Job", params: Params, s: Float[Array, "rays n"], nodes: Nodes, stream: int
) -> Float[Array, "rays n"]:
    """The field's opacity alone, which is zero where it is skipped."""
    field, renderer = job.field, job.renderer
    places, noise = Places(job.space.points(job.rays, s)), job.noise(stream, s.shape[1])

    def opacity(params: Params, inputs: Any) -> Array:
        return field.activation(field.ask("geometry", params, inputs[0])[0] + inputs[1])

    # A table is read as fast as the occupancy grid, so it gains only from a ray that is tightened.
    alive = None if field.is_table() and renderer.tighten else job.alive(places, s)
    if alive is None:
        return opacity(params, (places, noise))
    if field.is_table():
        return jnp.where(alive, opacity(params, (places, noise)), 0.0)
    if not renderer.march:
        return sparse_map(opacity, params, (places, noise), alive)

    def black(params: Params, inputs: Any) -> tuple[Array, Array]:
        return opacity(params, inputs), jnp.zeros_like(inputs[0].points)

    return march(black, params, (places, noise), alive, nodes, renderer.quadrature, job.expected_end)[0][0]


def colours(
    job: "Job", params: Params, s: Float[Array, "rays n"], wanted: Bool[Array, "rays n"] | None
) -> Float[Array, "rays n 3"]:
    def colour(params: Params, inputs: Any) -> Any:
        return job.field.ask("colour", params, job.field.ask("geometry", params, inputs[0])[1], inputs[1])

    places, views = Places(job.space.points(job.rays, s)), job.rays.views[:, None]
    if wanted is None or job.occupancy is None or job.field.is_table():
        return colour(params, (places, views))
    return sparse_map(colour, params, (places, jnp.broadcast_to(views, places.points.shape)), wanted)


def _borrow_colour(rgb: Float[Array, "rays n 3"], alive: Bool[Array, "rays n"]) -> Float[Array, "rays n 3"]:
    """Gives a skipped node its living neighbours' colour, since a rule may average it into their intervals."""
    colours = jnp.pad(rgb, ((0, 0), (1, 1), (0, 0)))
    living = jnp.pad(alive.astype(rgb.dtype), ((0, 0), (1, 1)))[..., None]
    borrowed = (colours[:, :-2] + colours[:, 2:]) / jnp.maximum(living[:, :-2] + living[:, 2:], 1)
    return jnp.where(alive[..., None], rgb, borrowed)
