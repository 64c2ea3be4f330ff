"""A drawing of a scene's cameras and bounds."""

import itertools
from pathlib import Path

import numpy as np

from plnerf_jax.scenes import subject
from plnerf_jax.scenes.scene import Scene
from plnerf_jax.system.files import replacing

_MOST_CAMERAS, _MOST_POINTS = 300, 8000


def draw_cameras(scene: Scene, out: Path) -> None:
    """Along each axis of the input's frame: the cameras, any 3D points, the box, and a few rays from near to far."""
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    space = scene.space
    corners = np.array(list(itertools.product(*zip(*space.box, strict=True))))
    edges = np.array([(a, b) for a, b in itertools.combinations(corners, 2) if (a != b).sum() == 1])
    diagonal = float(np.linalg.norm(corners[-1] - corners[0]))
    points = _points(scene, corners.mean(axis=0), 1.5 * diagonal)
    figure = Figure(figsize=(14, 5), layout="constrained")
    figure.suptitle(scene.describe().encode(errors="replace").decode(), parse_math=False, fontsize=10)
    for axes, plane in zip(figure.subplots(1, 3), ([0, 1], [0, 2], [1, 2]), strict=True):
        axes.add_collection(LineCollection(list(edges[..., plane]), color="black", linewidth=1, label="box"))
        if len(points):
            axes.scatter(*points[:, plane].T, s=0.5, color="0.4", linewidths=0, label="points")
        for number, (split, views) in enumerate(scene.splits.items()):
            cameras = [view.camera for view in views[:: len(views) // _MOST_CAMERAS + 1]]
            centres, forward = np.array([c.centre for c in cameras]), np.array([c.forward for c in cameras])
            noses = np.stack([centres, centres + 0.25 / space.scale * forward], axis=1)
            axes.add_collection(LineCollection(list(noses[..., plane]), color=f"C{number}", linewidth=1))
            axes.scatter(*centres[:, plane].T, s=10, color=f"C{number}", label=split)
            if number == 0:
                far = space.far if space.kind == "bounded" else min(space.far, space.near + diagonal)
                ranges = np.stack([centres + space.near * forward, centres + far * forward], axis=1)
                some = list(ranges[:: len(ranges) // 6 + 1, :, plane])
                label = "near to far" if far == space.far else "from near onwards"
                axes.add_collection(LineCollection(some, color="grey", linewidth=0.7, linestyle="--", label=label))
        axes.set(xlabel="xyz"[plane[0]], ylabel="xyz"[plane[1]])
        axes.set_aspect("equal", adjustable="datalim")
        axes.autoscale_view()
    figure.axes[0].legend(fontsize=8)
    with replacing(out) as temporary:
        figure.savefig(temporary, dpi=100)


def _points(scene: Scene, middle: np.ndarray, reach: float) -> np.ndarray:
    """Some of the 3D points within reach. Distant ones would shrink the rest of the drawing."""
    points = subject.points_of([view for views in scene.splits.values() for view in views])
    points = points[np.linalg.norm(points - middle, axis=1) < reach]
    return points[:: len(points) // _MOST_POINTS + 1]
