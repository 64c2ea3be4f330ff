"""Cameras and lenses.

Poses are camera-to-world with OpenGL axes: x right, y up, looking along -z. The centre of the pixel in
column i and row j is at (i + 0.5, j + 0.5).
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

# Multiplies a pose's columns to change between OpenCV's axes (y down, looking along +z) and OpenGL's.
FLIP_AXES = np.array([1.0, -1.0, -1.0, 1.0])
_NEWTON_STEPS = 8

T = TypeVar("T")


class Lens(NamedTuple):
    """The union of OpenCV's and COLMAP's polynomial lens models. The default is a pinhole."""

    k1: Any = 0.0  # Radial terms, of r², r⁴, r⁶ and r⁸.
    k2: Any = 0.0
    k3: Any = 0.0
    k4: Any = 0.0
    d1: Any = 0.0  # Their denominator in the rational model.
    d2: Any = 0.0
    d3: Any = 0.0
    p1: Any = 0.0  # Tangential terms.
    p2: Any = 0.0
    sx: Any = 0.0  # Thin-prism terms.
    sy: Any = 0.0
    fisheye: Any = 0.0  # 1 if r is the angle from the axis, 0 if it is that angle's tangent.

    def distort(self, x: Any, y: Any) -> tuple[Any, Any]:
        r2 = x * x + y * y
        radial = 1 + r2 * (self.k1 + r2 * (self.k2 + r2 * (self.k3 + r2 * self.k4)))
        radial /= 1 + r2 * (self.d1 + r2 * (self.d2 + r2 * self.d3))
        return (
            x * radial + 2 * self.p1 * x * y + self.p2 * (r2 + 2 * x * x) + self.sx * r2,
            y * radial + 2 * self.p2 * x * y + self.p1 * (r2 + 2 * y * y) + self.sy * r2,
        )

    def undistort(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The inverse of `distort`, by Newton's method."""

        def improve(_: Array, guess: tuple[Array, Array]) -> tuple[Array, Array]:
            (at_x, at_y), slope = jax.linearize(self.distort, *guess)
            one, zero = jnp.ones_like(x), jnp.zeros_like(x)
            (a, c), (b, d) = slope(one, zero), slope(zero, one)
            # Past the radius where a lens folds back there is no inverse; stay put there.
            scale = jnp.where(a * d - b * c > 1e-3, 1 / (a * d - b * c), 0.0)
            miss_x, miss_y = at_x - x, at_y - y
            return guess[0] - scale * (d * miss_x - b * miss_y), guess[1] - scale * (a * miss_y - c * miss_x)

        return jax.lax.fori_loop(0, _NEWTON_STEPS, improve, (x, y))


@dataclasses.dataclass(frozen=True, eq=False)
class Camera:
    """An image size, intrinsics in pixels, a camera-to-world pose with OpenGL axes, a lens and a skew."""

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    camera_to_world: Float[np.ndarray, "3 4"]
    lens: Lens = Lens()
    skew: float = 0.0  # K[0, 1] / K[0, 0] of OpenCV's matrix of intrinsics, which is the same at any image size.

    @property
    def centre(self) -> Float[np.ndarray, "3"]:
        """The camera's position."""
        return self.camera_to_world[:, 3]

    @property
    def forward(self) -> Float[np.ndarray, "3"]:
        """The direction that it looks in."""
        return -self.camera_to_world[:, 2]

    def moved(self, camera_to_world: Float[np.ndarray, "3 4"]) -> Self:
        """The same camera at another pose."""
        return dataclasses.replace(self, camera_to_world=camera_to_world)

    def resized(self, width: int, height: int) -> Self:
        """The same view at another image size."""
        x, y = width / self.width, height / self.height
        return dataclasses.replace(
            self, width=width, height=height, fx=self.fx * x, fy=self.fy * y, cx=self.cx * x, cy=self.cy * y
        )

    def reduced(self, factor: float) -> Self:
        """The same view with its image size divided by `factor`."""
        return self.resized(*(max(1, int(side / factor + 0.5)) for side in (self.width, self.height)))

    def project(self, points: Float[np.ndarray, "n 3"]) -> tuple[Float[np.ndarray, "n 2"], Float[np.ndarray, "n"]]:
        """The pixel coordinates of points, and their depth along the axis (negative behind the camera)."""
        x, y, depth = ((points - self.centre) @ self.camera_to_world[:, :3] * FLIP_AXES[:3]).T
        if self.lens.fisheye:
            radius = np.maximum(np.hypot(x, y), 1e-30)
            scale = np.arctan2(radius, depth) / radius
        else:
            scale = 1 / np.maximum(depth, 1e-12)
        x, y = x * scale, y * scale
        if self.lens != Lens():
            x, y = self.lens.distort(x, y)
        return np.stack([self.fx * (x + self.skew * y) + self.cx, self.fy * y + self.cy], axis=-1), depth

    def through(self, pixels: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n 3"]:
        """The unit direction through these pixel coordinates. It undoes `project`, and compiles nothing."""
        x, y = ((pixels - (self.cx, self.cy)) / (self.fx, self.fy)).T
        x, y = wanted = np.array([x - self.skew * y, y])
        if self.lens._replace(fisheye=0.0) != Lens():
            for _ in range(_NEWTON_STEPS):  # Newton's method, with the radial slope standing in for the Jacobian.
                at, further = (np.array(self.lens.distort(zoom * x, zoom * y)) for zoom in (1.0, 1.001))
                slope = np.hypot(*(further - at)) / np.maximum(0.001 * np.hypot(x, y), 1e-30)
                x, y = (x, y) - np.clip((at - wanted) / np.maximum(slope, 0.2), -0.5, 0.5)
        angle = np.hypot(x, y)
        z = np.cos(angle) / np.sinc(angle / np.pi) if self.lens.fisheye else np.ones_like(x)
        return unit(np.stack([x, -y, -z], axis=-1) @ self.camera_to_world[:, :3].T)

    def directions(self) -> Float[np.ndarray, "height width 3"]:
        """The unit direction through each pixel's centre, in the world's frame."""
        y, x = np.indices((self.height, self.width))
        return np.asarray(_directions(CameraTable.of([self]), np.zeros_like(x), x, y))

    def to_json(self) -> dict[str, Any]:
        """The camera as a dictionary of plain values, with a skew only if it has one."""
        stated = {name: value for name, value in vars(self).items() if name != "skew" or value}
        return stated | {"camera_to_world": self.camera_to_world.tolist(), "lens": self.lens._asdict()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `to_json`."""
        pose, lens = np.array(stored["camera_to_world"]), Lens(**stored["lens"])
        return dataclasses.replace(cls(**stored), camera_to_world=pose, lens=lens)


@struct.dataclass
class CameraTable:
    """Cameras as arrays, so that compiled code can make the rays of any pixels."""

    poses: Float[Array, "views 3 4"]
    intrinsics: Float[Array, "views 4"]
    lenses: Lens | None  # None if every camera is a pinhole.
    skews: Float[Array, "views"] | None = None  # None if no camera has one.

    @classmethod
    def of(cls, cameras: Sequence[Camera]) -> Self:
        def table(rows: list[Any]) -> Any:
            return np.array(rows, np.float32)

        lenses = [camera.lens for camera in cameras]
        return cls(
            table([camera.camera_to_world for camera in cameras]),
            table([(camera.fx, camera.fy, camera.cx, camera.cy) for camera in cameras]),
            Lens(*table(lenses).T) if any(lens != Lens() for lens in lenses) else None,
            table([camera.skew for camera in cameras]) if any(camera.skew for camera in cameras) else None,
        )

    def origins(self, view: Int[Array, "..."]) -> Float[Array, "... 3"]:
        return jnp.asarray(self.poses)[view, :, 3]

    def directions(self, view: Int[Array, "..."], column: Array, row: Array) -> Float[Array, "... 3"]:
        """Unit directions through the centres of pixels."""
        fx, fy, cx, cy = jnp.moveaxis(jnp.asarray(self.intrinsics)[view], -1, 0)
        x, y = (column + 0.5 - cx) / fx, (row + 0.5 - cy) / fy
        z = jnp.ones_like(x)
        if self.skews is not None:
            x -= jnp.asarray(self.skews)[view] * y
        if self.lenses is not None:
            lens = Lens(*(jnp.asarray(term)[view] for term in self.lenses))
            x, y = lens.undistort(x, y)
            angle = jnp.hypot(x, y)
            z = jnp.where(lens.fisheye > 0, jnp.cos(angle) / jnp.sinc(angle / jnp.pi), z)
        # Not a matrix product, which GPUs and TPUs would round to fewer bits.
        axes = jnp.asarray(self.poses)[view]
        world = axes[..., 0] * x[..., None] - axes[..., 1] * y[..., None] - axes[..., 2] * z[..., None]
        return world / length(world)[..., None]


_directions = jax.jit(CameraTable.directions)


def evenly(items: Sequence[T], most: int) -> list[T]:
    """At most this many of a capture's cameras, views or the like, evenly spaced from the first to the last."""
    return [items[i] for i in np.unique(np.linspace(0, len(items) - 1, most).astype(int))]


def inverted(pose: Float[np.ndarray, "3 4"]) -> Float[np.ndarray, "3 4"]:
    return np.column_stack([pose[:, :3].T, -pose[:, :3].T @ pose[:, 3]])


def look_at(centre: np.ndarray, target: np.ndarray, up: np.ndarray) -> Float[np.ndarray, "3 4"]:
    back = unit(centre - target)
    right = np.cross(up, back)
    if np.linalg.norm(right) < 1e-6:
        right = np.cross(np.eye(3)[np.argmin(np.abs(back))], back)
    right = unit(right)
    return np.stack([right, np.cross(back, right), back, centre], axis=1)


def length(vectors: Float[Array, "... 3"]) -> Float[Array, "..."]:
    """Written out, since a CPU is slow to reduce so short an axis."""
    return jnp.sqrt(vectors[..., 0] ** 2 + vectors[..., 1] ** 2 + vectors[..., 2] ** 2)


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)
