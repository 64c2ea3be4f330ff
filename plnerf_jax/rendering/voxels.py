"""Sampling once in each voxel that a ray crosses, as in DIVeR."""

import dataclasses
import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from plnerf_jax.fields.base import Params, Places
from plnerf_jax.fields.lattice import Lattice
from plnerf_jax.rendering.passes import Job, Nodes, Pass
from plnerf_jax.scenes.space import Rays, clip_to_box
from plnerf_jax.volume.lastaxis import merge
from plnerf_jax.volume.rules import interval_means

SLIVER = 1e-4  # A segment shorter than this many cells is a rounding error at an edge or corner.


def crossings(rays: Rays, lattice: Lattice) -> Float[Array, "rays edges"]:
    """Where each ray enters the lattice, crosses each of its planes, and leaves, in order.

    Planes that it does not cross within the lattice repeat the entry or the exit.
    """
    rays = clip_to_box(rays, lattice.box)
    near, far = rays.near[:, None], rays.far[:, None]

    def along(axis: int) -> Array:
        origin, direction = rays.origins[:, axis, None], rays.directions[:, axis, None]
        count = lattice.cells[axis]
        index = jnp.where(direction < 0, jnp.arange(count - 1, 0, -1), jnp.arange(1, count))
        planes = lattice.box[0][axis] + index * float(lattice.cell_size[axis])
        parallel = jnp.abs(direction) < 1e-12
        return jnp.clip(jnp.where(parallel, far, (planes - origin) / jnp.where(parallel, 1.0, direction)), near, far)

    return jnp.concatenate([near, functools.reduce(merge, map(along, range(3))), far], axis=-1)


def through_voxels(job: Job, params: Params, _: Params) -> list[Pass]:
    """The field gives optical depths, so the rule is applied along an axis on which every segment has width 1.

    Dividing by the true lengths would give a sliver at a voxel's corner a huge opacity, which the linear rule
    would spread over its neighbours.
    """
    rays, rule, lattice = job.rays, job.renderer.quadrature, job.field.lattice()
    assert lattice is not None
    edges = crossings(rays, lattice)
    lengths = jnp.diff(edges)
    places = Places(
        job.space.points(rays, edges[:, :-1] + lengths / 2),
        spans=lengths[..., None] * rays.directions[:, None],
    )
    alive = lengths > SLIVER * lattice.spacing
    if (occupied := job.alive(places, edges[:, :-1])) is not None:
        alive &= occupied

    def nodes(edges: Array) -> Nodes:
        return Nodes.around(interval_means(edges, rule), edges[:, 0], edges[:, -1], clear_ends=False, opaque_far=False)

    counted = jnp.broadcast_to(jnp.arange(edges.shape[1], dtype=edges.dtype), edges.shape)
    return [job.shade(params, places, alive, dataclasses.replace(nodes(counted), positions=nodes(edges).s), stream=0)]
