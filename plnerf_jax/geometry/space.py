"""The space that fields live in, and rays through it.

There are three frames. The *input's* is the user's own. The *normal* frame is that one moved and scaled, so
that cameras stand about 4 from the subject as in the Blender scenes. The *field's* is the normal frame for a
bounded scene, its normalised device coordinates (NDC) for a forward-facing one, and its contraction for an
unbounded one. Density is per unit of `s`, a ray's parameter, which is distance in the bounded case.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from plnerf_jax.geometry.boxes import Box, Vector, as_box, as_tuples
from plnerf_jax.geometry.cameras import Camera, CameraTable, length
from plnerf_jax.geometry.rays import Rays, clip_to_box

Kind = Literal["bounded", "forward", "unbounded"]


@dataclasses.dataclass(frozen=True)
class Space:
    """A scene's bounds and background, and the map from its coordinates to the field's.

    `near`, `far`, `box` and `centre` are in the input's frame and units.
    """

    kind: Kind = "bounded"
    near: float = 2.0  # Along each ray; for a forward-facing scene, along the mean camera's axis.
    far: float = 6.0
    box: Box = ((-1.5, -1.5, -1.5), (1.5, 1.5, 1.5))
    background: Vector = (1.0, 1.0, 1.0)
    isolated: bool = False  # Whether everything outside the box is known to be empty.
    centre: Vector = (0.0, 0.0, 0.0)
    scale: float = 1.0
    axes: tuple[Vector, Vector, Vector] = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
    ndc_zoom: tuple[float, float] = (1.0, 1.0)  # Focal length over half the image's width, and height.
    ndc_reach: tuple[float, float] = (1.0, 1.0)  # The largest |x| and |y| that training rays meet in NDC.
    knee: float = 6.0  # The normal distance past which an unbounded ray's samples thin out.
    axial: bool = False  # Whether a bounded scene's near and far are along each camera's axis, as in NeRF's code.
    # Whether near and far move with a camera that is nearer to the box's middle, or further, than `roaming_from`.
    roaming: bool = False
    roaming_from: tuple[float, float] = (4.0, 4.0)  # The training cameras' range of distances, in the normal frame.
    crop: tuple[tuple[float, ...], ...] | None = None  # A 3×4 map of the normal frame. Only [-1, 1]³ is rendered.
    up: Vector | None = None  # Up in the input's frame, if cameras lie on their side or upside down.
    backdrop: bool = False  # Whether the photos show an isolated object's background as a colour, and not by alpha.
    # The number of training photos, which a `Model` hands on to its field. A scene or a run counts them.
    training_photos: int = dataclasses.field(default=1, compare=False, repr=False)

    @property
    def field_box(self) -> Box:
        """The part of the field's frame that a grid has to cover."""
        if self.kind == "forward":
            x, y = self.ndc_reach
            return (-x, -y, -1.0), (x, y, 1.0)
        middle, half = self._inner_box()
        half = half * (2 if self.kind == "unbounded" else 1)
        return as_box(middle - half, middle + half)

    @property
    def far_from_origin(self) -> bool:
        """Whether the input's origin lies far outside the scene, as a map's does, so that coordinates tell a place."""
        return bool(np.linalg.norm(self.centre) * self.scale > 40)  # Ten times the cameras' distance from the subject.

    def normalise(self, points: Float[np.ndarray, "... 3"]) -> Float[np.ndarray, "... 3"]:
        """From the input's frame to the normal one, in float64, since inputs may lie far from the origin."""
        return (np.asarray(points, float) - self.centre) @ np.array(self.axes).T * self.scale

    def distance_to_box(self, point: Float[np.ndarray, "3"]) -> float:
        """From a point of the input's frame to the box's middle, in the normal frame's units."""
        return float(np.linalg.norm(self.normalise(point) - self._inner_box()[0]))

    def camera_table(self, cameras: Sequence[Camera]) -> CameraTable:
        """These cameras as arrays in the normal frame, for `rays`."""

        def normal_pose(camera: Camera) -> np.ndarray:
            return np.column_stack([np.array(self.axes) @ camera.camera_to_world[:, :3], self.normalise(camera.centre)])

        return CameraTable.of([camera.moved(normal_pose(camera)) for camera in cameras])

    def input_pose(self, normal: Float[np.ndarray, "3 4"]) -> Float[np.ndarray, "3 4"]:
        """A pose of the normal frame, in the input's."""
        pose = np.array(self.axes).T @ normal
        return np.column_stack([pose[:, :3], pose[:, 3] / self.scale + self.centre])

    def rays(self, cameras: CameraTable, view: Int[Array, "..."], column: Array, row: Array) -> Rays:
        """The rays of pixels. `cameras` comes from `camera_table`, and may be any, so their `photo` is -1."""
        rays = self._whole_rays(cameras, view, column, row).of_photo(-1)
        if self.crop is None:
            return rays
        crop, zero = np.array(self.crop), jnp.zeros_like(rays.near)
        origins, directions = (
            (crop[:, :3] * x[..., None, :]).sum(axis=-1) for x in (cameras.origins(view), rays.views)
        )
        in_cube = rays._replace(origins=origins + crop[:, 3], directions=directions, near=zero, far=zero + 1e9)
        in_cube = clip_to_box(in_cube, ((-1, -1, -1), (1, 1, 1)))
        ends = self.parameters(rays, jnp.stack([in_cube.near, in_cube.far], axis=-1) / self.scale)
        near, far = (jnp.clip(ends[..., i], rays.near, rays.far) for i in range(2))
        return rays._replace(near=near, far=far)

    def _whole_rays(self, cameras: CameraTable, view: Int[Array, "..."], column: Array, row: Array) -> Rays:
        origins = cameras.origins(view)
        views, beside, below = (cameras.directions(view, column + i, row + j) for i, j in ((0, 0), (1, 0), (0, 1)))
        zero = jnp.zeros(origins.shape[:-1])

        def radii(here: Array, *neighbours: Array) -> Array:
            # A disc of radius 2 / sqrt(12) times a square pixel's side has that pixel's variance (Mip-NeRF).
            return sum((length(other - here) for other in neighbours), zero) / np.sqrt(12)

        if self.kind != "forward":
            near, far = (self.unstretch(zero + distance * self.scale) for distance in (self.near, self.far))
            if self.roaming:
                distance = jnp.linalg.norm(origins - self._inner_box()[0], axis=-1)
                shift = distance - jnp.clip(distance, *self.roaming_from)
                near, far = jnp.maximum(near + shift, jnp.minimum(near, 0.02)), far + jnp.maximum(shift, 0)
            if self.axial:
                cosine = -(views * jnp.asarray(cameras.poses)[view, :, 2]).sum(axis=-1)
                near, far = near / cosine, far / cosine
            return Rays(origins, views, views, radii(views, beside, below), near, far, zero)

        def to_plane(directions: Array, depth: float) -> Array:
            return (origins[..., 2] + depth * self.scale) / jnp.maximum(-directions[..., 2], 1e-3)

        def on_plane(directions: Array, depth: float) -> Array:
            return self.to_field(origins + to_plane(directions, depth)[..., None] * directions)

        start, end = on_plane(views, self.near), on_plane(views, self.far)
        far = length(end - start)
        radius = radii(end, on_plane(beside, self.far), on_plane(below, self.far))
        return Rays(start, (end - start) / far[..., None], views, radius, zero, far, to_plane(views, self.near))

    def to_field(self, points: Float[Array, "... 3"]) -> Float[Array, "... 3"]:
        """From the normal frame to the field's."""
        if self.kind == "forward":
            depth = jnp.maximum(-points[..., 2:], 1e-6)
            return jnp.concatenate([points[..., :2] * np.array(self.ndc_zoom) / depth, 1 - 2 / depth], axis=-1)
        return self.contract(points)

    def from_field(self, points: Float[np.ndarray, "... 3"]) -> Float[np.ndarray, "... 3"]:
        """From the field's frame to the input's, in float64. It undoes `normalise` and `to_field`."""
        if self.kind == "forward":
            depth = 2 / np.maximum(1 - points[..., 2:], 1e-4)
            points = np.concatenate([points[..., :2] * depth / self.ndc_zoom, -depth], axis=-1)
        elif self.kind == "unbounded":
            middle, half = self._inner_box()
            norm = np.clip(np.abs((points - middle) / half).max(axis=-1, keepdims=True), 1, 1.999)
            points = middle + (points - middle) / (norm * (2 - norm))
        return points @ np.array(self.axes) / self.scale + self.centre

    def contract(self, points: Float[Array, "... 3"]) -> Float[Array, "... 3"]:
        """For an unbounded scene, draws all that is outside the box into a box of twice the size.

        This is Mip-NeRF 360's contraction under the maximum norm, so that it fills a grid.
        """
        if self.kind != "unbounded":
            return points
        middle, norm = self._inner_box()[0], self._box_norm(points)[..., None]
        return middle + (points - middle) * (2 - 1 / norm) / norm

    def stretch(self, s: Array) -> Array:
        """The length along a ray's direction that the parameter `s` stands for."""
        if self.kind != "unbounded":
            return s
        beyond = self.knee / jnp.sqrt(jnp.clip(3 - 2 * s / self.knee, 1e-7, 1.0))
        return jnp.where(s < self.knee, s, beyond)

    def unstretch(self, t: Array) -> Array:
        """The inverse of `stretch`."""
        if self.kind != "unbounded":
            return t
        beyond = 0.5 * self.knee * (3 - (self.knee / jnp.maximum(t, self.knee)) ** 2)
        return jnp.where(t < self.knee, t, beyond)

    def course(
        self, origins: Sequence[Array], directions: Sequence[Array], t: Float[Array, "..."]
    ) -> tuple[list[Array], list[Array], Array]:
        """A ray's point in the field's frame at the length `t` along it, its unit direction there, and its speed.

        Vectors have an array for each axis.
        Towards the box, contracted space lets a ray gather speed. There the speed is that of a ray across it, the most.
        """
        straight = [origin + t * direction for origin, direction in zip(origins, directions, strict=True)]
        if self.kind != "unbounded":
            return straight, list(directions), jnp.ones_like(t)
        middle, half = self._inner_box()
        away = [x - float(m) for x, m in zip(straight, middle, strict=True)]
        norm, rise = jnp.ones_like(t), jnp.zeros_like(t)
        for x, direction, side in zip(away, directions, half.tolist(), strict=True):
            rise = jnp.where(jnp.abs(x) / side > norm, jnp.sign(x) * direction / side, rise)
            norm = jnp.maximum(jnp.abs(x) / side, norm)
        scale, slope = (2 - 1 / norm) / norm, 2 * (1 - norm) / norm**3 * rise
        velocity = [scale * direction + slope * x for x, direction in zip(away, directions, strict=True)]
        speed = jnp.sqrt(sum(v * v for v in velocity))
        point = [float(m) + scale * x for m, x in zip(middle, away, strict=True)]
        return point, [v / speed for v in velocity], jnp.maximum(speed, jnp.where(rise < 0, scale, 0.0))

    def points(self, rays: Rays, s: Float[Array, "... n"]) -> Float[Array, "... n 3"]:
        """The points of the field's frame at `s`."""
        along = self.stretch(s)[..., None]
        return self.contract(rays.origins[..., None, :] + along * rays.directions[..., None, :])

    def footprints(self, rays: Rays, s: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """About the radius of each pixel's cone at `s`, in the field's frame."""
        if self.kind == "forward":
            return jnp.broadcast_to(rays.radii[..., None], s.shape)
        along = self.stretch(s)
        if self.kind == "bounded":
            return rays.radii[..., None] * along
        norm = self._box_norm(rays.origins[..., None, :] + along[..., None] * rays.directions[..., None, :])
        return rays.radii[..., None] * along * (2 - 1 / norm) / norm

    def distances(self, rays: Rays, s: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """The distance from the camera to `s`, in the input's units."""
        if self.kind != "forward":
            return self.stretch(s) / self.scale
        depth = 2 / jnp.maximum(1 - rays.origins[..., 2:] - s * rays.directions[..., 2:], 1e-6)
        return (rays.lead[..., None] + (depth - self.near * self.scale) / -rays.views[..., 2:]) / self.scale

    def parameters(self, rays: Rays, distances: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """The inverse of `distances`."""
        if self.kind != "forward":
            return self.unstretch(distances * self.scale)
        depth = self.near * self.scale - (distances * self.scale - rays.lead[..., None]) * rays.views[..., 2:]
        return (1 - rays.origins[..., 2:] - 2 / jnp.maximum(depth, 1e-3)) / rays.directions[..., 2:]

    def axis_unit(self, rays: Rays) -> Float[Array, "..."]:
        """The step in `s` for a unit of NeRF's own parameter, which is depth along the axis, or runs to 1 in NDC."""
        if self.kind == "forward":
            return rays.far
        return rays.far / (self.far * self.scale) if self.axial else jnp.ones_like(rays.far)

    def _box_norm(self, points: Float[Array, "... 3"]) -> Float[Array, "..."]:
        """The factor by which the box would have to grow to hold each point, and at least 1."""
        middle, half = self._inner_box()
        x, y, z = (jnp.abs(points[..., i] - middle[i]) / half[i] for i in range(3))
        return jnp.maximum(jnp.maximum(x, y), jnp.maximum(z, 1.0))

    def _inner_box(self) -> tuple[np.ndarray, np.ndarray]:
        corners = np.array(list(itertools.product(*zip(*self.box, strict=True))))
        # The box that is not contracted turns with the axes, about the centre, and so keeps its sides.
        corners = (corners - self.centre) * self.scale if self.kind == "unbounded" else self.normalise(corners)
        low, high = corners.min(axis=0), corners.max(axis=0)
        return (low + high) / 2, (high - low) / 2

    def describe(self) -> str:
        """The kind and the bounds, in a line of text."""
        kind = {"forward": "forward-facing (NDC)", "unbounded": "unbounded (contracted)"}.get(self.kind, self.kind)
        low, high = (", ".join(f"{x:.4g}" for x in corner) for corner in self.box)
        return f"{kind}, near {self.near:.4g}, far {self.far:.4g}, box ({low}) to ({high})"

    def to_json(self) -> dict[str, Any]:
        """The space as a dictionary of plain values."""
        return {name: value for name, value in vars(self).items() if name != "training_photos"}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """The space that a run's `run.json` holds."""
        return cls(**{name: as_tuples(value) for name, value in stored.items()})
