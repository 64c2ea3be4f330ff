"""The built-in scene's solids: a glossy globe in a birdcage, with pipes and marbles, on a tiled plinth."""

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

if TYPE_CHECKING:
    import trimesh

PLAIN, TILES, GLOBE, STRIPES = range(4)


class Material(NamedTuple):
    colour: tuple[float, float, float]
    gloss: float
    pattern: int = PLAIN


class Ball(NamedTuple):
    centre: tuple[float, float, float]
    radius: float
    material: Material


class Tube(NamedTuple):
    """A cylinder with a bore: a rod, a disc, a ring or a pipe."""

    start: tuple[float, float, float]
    end: tuple[float, float, float]
    radius: float
    bore: float
    material: Material


_BRASS = Material((0.80, 0.52, 0.12), 0.6)
_CAGE_X, _CAGE_Y, _CAGE_RADIUS, _FLOOR, _EAVES, _APEX = -0.25, 0.1, 0.6, -0.5, 0.55, 0.95


def _cage() -> list[Tube]:
    x, y = _CAGE_X, _CAGE_Y
    tubes = [
        Tube((x, y, z), (x, y, z + 0.05), _CAGE_RADIUS + 0.04, _CAGE_RADIUS - 0.04, _BRASS)
        for z in (_FLOOR, _EAVES - 0.025)
    ]
    for angle in np.linspace(0, 2 * np.pi, 10, endpoint=False):
        foot = x + _CAGE_RADIUS * np.cos(angle), y + _CAGE_RADIUS * np.sin(angle)
        tubes.append(Tube((*foot, _FLOOR), (*foot, _EAVES), 0.016, 0.0, _BRASS))
        tubes.append(Tube((*foot, _EAVES), (x, y, _APEX), 0.012, 0.0, _BRASS))
    return [*tubes, Tube((x, y, _FLOOR), (x, y, -0.25), 0.07, 0.0, _BRASS)]


TUBES = [
    Tube((0, 0, -0.64), (0, 0, _FLOOR), 1.15, 0.0, Material((0.72, 0.66, 0.55), 0.1, TILES)),
    Tube((0.50, -0.62, -0.28), (0.86, -0.22, -0.28), 0.22, 0.15, Material((0.70, 0.07, 0.05), 0.3, STRIPES)),
    Tube((0.68, 0.48, _FLOOR), (0.68, 0.48, 0.1), 0.17, 0.12, Material((0.04, 0.42, 0.38), 0.5, STRIPES)),
    Tube((-0.20, -0.86, -0.26), (-0.17, -0.80, -0.26), 0.24, 0.17, Material((0.36, 0.12, 0.55), 0.5)),
    *_cage(),
]
BALLS = [
    Ball((_CAGE_X, _CAGE_Y, 0.05), 0.36, Material((0.03, 0.18, 0.62), 0.8, GLOBE)),
    Ball((_CAGE_X, _CAGE_Y, _APEX), 0.07, _BRASS),
    Ball((0.22, 0.86, -0.38), 0.12, Material((0.85, 0.25, 0.03), 0.9)),
    Ball((0.28, -0.84, -0.41), 0.09, Material((0.15, 0.55, 0.08), 0.9)),
]
SOLIDS: list[Ball | Tube] = [*BALLS, *TUBES]


def surface() -> "trimesh.Trimesh":
    """The solids as triangles, within 0.001 of the true surface. Parts inside other solids are included."""
    import trimesh

    parts = [trimesh.creation.icosphere(4, ball.radius).apply_translation(ball.centre) for ball in BALLS]
    for tube in TUBES:
        sections = 128 if tube.radius > 0.1 else 24
        parts.append(trimesh.creation.annulus(tube.bore, tube.radius, sections=sections, segment=tube[:2]))
    return cast(trimesh.Trimesh, trimesh.util.concatenate(parts))
