"""A small ray tracer for the built-in solids, with shadows and highlights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from plnerf_jax.geometry.cameras import unit
from plnerf_jax.scenes.builtin.solids import BALLS, GLOBE, SOLIDS, STRIPES, TILES, TUBES

_SUN = unit(np.array([0.5, -0.35, 0.8]))
_MATERIALS = [solid.material for solid in SOLIDS]

# Vectors are [3, rays] here: with the long axis last, the compiler vectorises over rays.
Vectors = Float[Array, "3 rays"]


class _Hit(NamedTuple):
    distance: Float[Array, "rays"]
    solid: Array


def _dot(a: Vectors, b: Vectors) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _solid_table() -> tuple[np.ndarray, ...]:
    """Start, axis, length, radius and bore. A ball is the limit with no axis: every direction is radial."""
    start = np.array([ball.centre for ball in BALLS] + [tube.start for tube in TUBES])
    span = np.array([(0, 0, 0)] * len(BALLS) + [np.subtract(tube.end, tube.start) for tube in TUBES])
    radius = np.array([solid.radius for solid in SOLIDS])
    bore = np.array([0.0] * len(BALLS) + [tube.bore for tube in TUBES])
    return start, unit(span), np.linalg.norm(span, axis=1), radius, bore


def _first_hit(origins: Vectors, directions: Vectors) -> _Hit:
    def nearer(best: _Hit, solid: tuple[Array, ...]) -> tuple[_Hit, None]:
        index, start, axis, length, radius, bore = solid
        offset = origins - start[:, None]
        height, climb = _dot(offset, axis), _dot(directions, axis)
        offset, across = offset - axis[:, None] * height, directions - axis[:, None] * climb
        speed = jnp.maximum(_dot(across, across), 1e-12)
        closest = -_dot(offset, across) / speed
        gap = _dot(offset + closest * across, offset + closest * across)

        def within(r: Array) -> tuple[Array, Array]:
            half = jnp.sqrt(jnp.maximum(r**2 - gap, 0.0) / speed)
            return closest - half, closest + half

        climb = jnp.where(jnp.abs(climb) < 1e-9, 1e-9, climb)
        caps = (
            jnp.where(length > 0, -height / climb, -1e9),
            jnp.where(length > 0, (length - height) / climb, 1e9),
        )
        (enter, leave), (bore_enter, bore_leave) = within(radius), within(bore)
        enter, leave = jnp.maximum(enter, jnp.minimum(*caps)), jnp.minimum(leave, jnp.maximum(*caps))
        enter = jnp.where((jnp.maximum(enter, 0) > bore_enter) & (enter < bore_leave), bore_leave, enter)
        wins = (enter > 0) & (enter < leave) & (enter < best.distance)
        return _Hit(jnp.where(wins, enter, best.distance), jnp.where(wins, index, best.solid)), None

    count = directions.shape[1]
    nothing = _Hit(jnp.full(count, jnp.inf), jnp.zeros(count, int))
    return jax.lax.scan(nearer, nothing, (jnp.arange(len(_MATERIALS)), *map(jnp.asarray, _solid_table())))[0]


def _shade(points: Vectors, directions: Vectors, solid: Array) -> Vectors:
    start, axis, length, radius, bore = (jnp.asarray(column)[solid].T for column in _solid_table())
    height = _dot(points - start, axis)
    radial = points - start - axis * height
    distance = jnp.sqrt(_dot(radial, radial))
    off_wall = jnp.minimum(jnp.abs(distance - radius), jnp.where(bore > 0, jnp.abs(distance - bore), 1.0))
    on_cap = (length > 0) & (jnp.minimum(jnp.abs(height), jnp.abs(height - length)) < off_wall)
    normals = jnp.where(on_cap, axis, radial / jnp.maximum(distance, 1e-9))
    normals = normals * -jnp.sign(_dot(normals, directions))

    colour, gloss, pattern = (jnp.array(column)[solid].T for column in zip(*_MATERIALS, strict=True))
    x, y, z = points
    tile = jnp.sin(11 * x) * jnp.sin(11 * y) > 0
    grain = 0.9 + 0.1 * jnp.sin(70 * x + 5 * jnp.sin(9 * y))
    land = jnp.sin(9 * x + 2 * jnp.sin(13 * z)) + jnp.sin(11 * y + 2 * jnp.sin(15 * x)) + jnp.sin(10 * z) > 0.5
    colour = jnp.where((pattern == TILES) & tile, jnp.array([[0.16], [0.09], [0.06]]), colour)
    colour = jnp.where(pattern == TILES, colour * grain, colour)
    colour = jnp.where((pattern == GLOBE) & land, jnp.array([[0.35], [0.55], [0.12]]), colour)
    colour = jnp.where((pattern == STRIPES) & (jnp.sin(45 * height) > 0.3), 0.8, colour)

    sun = jnp.broadcast_to(_SUN[:, None], points.shape)
    facing = _dot(normals, sun)
    lit = jnp.isinf(_first_hit(points + 1e-3 * normals, sun).distance) & (facing > 0)
    mirrored = directions - 2 * _dot(directions, normals) * normals
    highlight = lit * jnp.maximum(_dot(mirrored, sun), 0) ** 24 + 0.1 * jnp.maximum(mirrored[2], 0) ** 2
    light = colour * (0.36 + 0.14 * normals[2] + 0.7 * lit * facing) + gloss * highlight
    return jnp.clip(light, 0, 1) ** (1 / 2.2)


@jax.jit
def first_solids(origin: Float[Array, "3"], directions: Float[Array, "rays 3"]) -> Int[Array, "rays"]:
    """The index in `SOLIDS` of the first one along unit directions, or -1 where there is none."""
    hit = _first_hit(jnp.broadcast_to(origin[:, None], directions.T.shape), directions.T)
    return jnp.where(jnp.isfinite(hit.distance), hit.solid, -1)


@jax.jit
def trace(
    origin: Float[Array, "3"], directions: Float[Array, "rays 3"]
) -> tuple[Float[Array, "rays 3"], Float[Array, "rays"]]:
    """The colour and distance of the first surface along unit directions. Both are 0 where there is none."""
    origins = jnp.broadcast_to(origin[:, None], directions.T.shape)
    hit = _first_hit(origins, directions.T)
    found = jnp.isfinite(hit.distance)
    distance = jnp.where(found, hit.distance, 0.0)
    return jnp.where(found, _shade(origins + distance * directions.T, directions.T, hit.solid), 0.0).T, distance
