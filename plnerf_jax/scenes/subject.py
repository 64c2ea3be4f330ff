"""Where a scene's 3D points put its subject, when the place that the cameras suggest is empty."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.scenes.scene import View

Points = Float[np.ndarray, "n 3"]

_FEWEST_POINTS, _MOST_VIEWS = 50, 200
_LEAST_HELD = 0.02
# These two are in median distances from a point to the nearest camera.
_HORIZON = 3  # Points further off are background.
_WIDEST_GAP = 0.25  # A subject with no features of its own may stand this far above those of its floor.


def points_of(views: Sequence[View]) -> Points:
    """Those that came with the scene, from some of its views."""
    seen = [view.frame.points for view in views[:: len(views) // _MOST_VIEWS + 1] if view.frame.points is not None]
    return np.concatenate([np.empty((0, 3)), *(np.reshape(some, (-1, 3)) for some in seen)])


def moved(
    centre: np.ndarray, half: float, cameras: Sequence[Camera], points: Points
) -> tuple[np.ndarray, float] | None:
    """The middle and half side of a cube around the points, or None if the cube that is given will do.

    It will if it lies among the points, even if it holds few, since most features may be in a subject's background.
    It will not if it lies well to one side of them all, as where the axes of a drone's cameras cross in the air.
    """
    if len(points) < _FEWEST_POINTS:
        return None
    places, forward = np.array([c.centre for c in cameras]), np.array([c.forward for c in cameras])
    distances = KDTree(places).query(points)[0]
    usual = float(np.median(distances))
    points = points[distances <= _HORIZON * usual]
    normal = np.linalg.eigh(np.cov(points.T))[1][:, 0]  # Of the plane that fits them best, such as the ground.
    below, above = np.percentile((points - centre) @ normal, [5, 95])
    gap, held = max(below, -above), (np.abs(points - centre).max(axis=1) <= half).mean()
    if gap < min(_WIDEST_GAP * usual, half / 2) and held >= _LEAST_HELD:
        return None
    # Only a sample of the photos may have been matched, so take in where the others look too.
    with np.errstate(all="ignore"):
        reach = (points.mean(axis=0) - places) @ normal / (forward @ normal)
    meet = (reach > 0) & (reach < _HORIZON * usual)
    extremes = np.vstack([np.percentile(points, [2, 98], axis=0), places[meet] + reach[meet, None] * forward[meet]])
    low, high = extremes.min(axis=0), extremes.max(axis=0)
    return (low + high) / 2, float(max(0.55 * (high - low).max(), 0.1 * usual))
