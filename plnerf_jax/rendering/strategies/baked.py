"""Rendering from baked density: rays march through voxels, and the field is queried at a few quantiles of each."""

import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from plnerf_jax.fields.base import Field, Params, Samples, Shading
from plnerf_jax.geometry.space import Space
from plnerf_jax.kernels.sparse import sparse_map
from plnerf_jax.rendering.baked_density import BakedDensity
from plnerf_jax.rendering.context import RenderContext, summed
from plnerf_jax.rendering.marching import March
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.queries import Queries
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies.base import Strategy
from plnerf_jax.rendering.strategies.deferred import mean_features
from plnerf_jax.rendering.strategies.hooks import WithinBox
from plnerf_jax.system.errors import UserError, require
from plnerf_jax.system.tuning import behind_barrier, fusion_barrier, platform
from plnerf_jax.volume.lastaxis import running_total
from plnerf_jax.volume.rules import Rule, constant

_SAMPLING = "num_coarse num_fine shared_network resample_blur resample_padding"
_SKIPPING = "skip march tighten empty_below occupancy_resolution occupancy_margin"
MOST_RATIO = 8.0  # By which reweighting may raise or lower an optical depth.
_SLIGHT = 1e-2  # Added to both densities in that ratio.
_LEAST_LIGHT = 1e-3  # What is left after the last stretch of a ray that the voxels show as opaque.
_DARK = 20.0  # The optical depth of an opaque far end.


@dataclasses.dataclass(frozen=True)
class Baked(WithinBox, Strategy):
    """Rays march through voxels of a trained run's density. A pixel is the mean colour at a few quantiles of its ray.

    `Run.baked` makes the voxels. In its pass, `s` is optical depth, and `positions` has each quantile twice.
    """

    # The number of points at which the field is queried on a ray that hits something. Unless the scene is an isolated
    # object, `Run.baked` takes 6.
    quantiles: int = 4
    step: float = 1.0  # The distance between reads of density, in voxels. In a forward-facing scene it takes 2.5.
    # The field's box holds about this number of voxels, cubed. None chooses it from the photos and the memory.
    resolution: int | None = None
    # Scale the optical depth that each quantile stands for by the field's own density there, over the voxels'. That
    # makes up for most of what the voxels lose, and takes no further query.
    reweight: bool = True
    # The steps for which the field is trained on after baking, under this renderer. None takes up to 1000, except for
    # a table that loses less than 0.15 dB.
    fit_steps: int | None = None
    trained_with: Strategy = Strategy()  # Not a setting.

    name: ClassVar[str] = "baked"
    trains: ClassVar[bool] = False
    least_block: ClassVar[int] = 8192  # A step of the march has little to do for each.
    colour_by_rule: ClassVar[bool] = False
    unused_settings: ClassVar[dict[str, str]] = {
        f"Renderer.{name}": "it marches through voxels, by baked.step, to baked.quantiles samples"
        for name in f"{_SAMPLING} {_SKIPPING}".split()
    }

    def check(self, renderer: Renderer) -> None:
        require(1 <= self.quantiles <= 64, f"baked.quantiles is {self.quantiles}. Set it from 1 to 64.")
        require(0.1 <= self.step <= 16, f"baked.step is {self.step}. Set it from 0.1 to 16 voxels.")
        require((self.fit_steps or 0) >= 0, f"baked.fit_steps is {self.fit_steps}. Set it to 0 or more, or to None.")
        require(
            self.resolution is None or 8 <= self.resolution <= 2048,
            f"baked.resolution is {self.resolution}. Set it from 8 to 2048, or to None.",
        )

    def opaque_far(self, renderer: Renderer, space: Space) -> bool:
        return not space.isolated and self.trained_with.opaque_far(renderer, space)

    def on_cones(self, field: Field) -> bool:
        return self.trained_with.on_cones(field)

    def queries_per_ray(self, field: Field, renderer: Renderer) -> int:
        return self.quantiles

    def single_queries(self, renderer: Renderer) -> dict[str, int]:
        return {"fine": self.quantiles}

    def cheap_queries(self, field: Field, renderer: Renderer) -> bool:
        return True

    def to_density(self, field: Field, outputs: Array) -> Array:
        return self.trained_with.to_density(field, outputs)

    def trial_occupancy(self, field: Field) -> BakedDensity:
        return BakedDensity.empty(field.box)

    def rule_of_passes(self, renderer: Renderer) -> Rule:
        return constant

    def positions(self, rendered: Pass, x: Float[Array, "rays k"]) -> Float[Array, "rays k"]:
        before = (rendered.s[:, None, 1:-1:2] < x[..., None]).sum(axis=-1)
        return jnp.take_along_axis(rendered.positions, 2 * before, axis=-1)

    def render(self, context: RenderContext, params: Params) -> list[Pass]:
        field, rays, count = context.field, jax.lax.stop_gradient(context.rays), self.quantiles
        if not isinstance(baked := context.occupancy, BakedDensity):
            raise UserError("@baked needs baked density. Take run.baked(), and give its occupancy to Model.render.")
        density = functools.partial(self._density, field)
        march = March(baked, density, context.space, context.renderer, self.step, context.opaque_far)
        u = (jnp.arange(count) + context.uniform(1, 1)) / count
        s, tau, opacity = behind_barrier(march.quantiles(rays, u, phase=context.uniform(0, 1)[:, 0]))

        # The optical depth of the stretch of the ray that each quantile stands for.
        left = 1 - opacity[:, None] * (np.arange(count + 1, dtype=np.float32) / count)
        depths = -jnp.diff(jnp.log(jnp.maximum(left, _LEAST_LIGHT)))
        depths = behind_barrier(depths * self.trained_with.obliquity(field, rays.directions))
        samples = context.cones(s) if self.on_cones(field) else Samples(context.space.points(context.rays, s))
        at = context.queries(samples, stream=0)
        field, own = field.baked(params["fine"], at.samples, None)
        shade = functools.partial(self._shaded, field, context.opaque_far)
        inputs = at, depths, tau
        if field.is_table() and (context.keys is not None or platform().fixed_work):
            depths, shading = shade(own, inputs)  # A table that is updated sparsely must be read in one piece.
        else:
            depths, shading = sparse_map(shade, own, inputs, opacity > 0)

        # Along an axis of optical depth, density is 1, so every rule gives each stretch its weight.
        shares, twice = _shares(depths), np.arange(2 * count)
        nodes, opacity = running_total(depths)[:, (twice + 1) // 2], shares.sum(axis=-1)
        weights = jnp.where(twice[:-1] % 2, 0.0, shares[:, twice[:-1] // 2])
        pixel = shading.rgb + (1 - opacity[:, None]) * jnp.array(context.space.background)
        return [Pass(pixel, opacity, weights, nodes, jnp.ones_like(nodes), s[:, twice // 2], shading.extras)]

    def _density(self, field: Field, raw: Array) -> Array:
        return self.to_density(field, field.activation(raw))

    def _shaded(
        self, field: Field, opaque_far: bool, params: Params, inputs: tuple[Queries, Array, Array]
    ) -> tuple[Float[Array, "rays k"], Shading]:
        """Each stretch's optical depth, and the ray's colour and extras over black."""
        at, depths, baked = inputs
        raw, features = field.apply_method("geometry", params, at.samples)
        if self.reweight:
            ratio = jnp.clip((self._density(field, raw) + _SLIGHT) / (baked + _SLIGHT), 1 / MOST_RATIO, MOST_RATIO)
            depths *= jnp.where(baked > 0, ratio, 1.0)
        depths = behind_barrier(jnp.where(np.arange(self.quantiles) == self.quantiles - opaque_far, _DARK, depths))
        shares = _shares(depths)
        rgb, extras = field.shaded(params, features, at.views)
        if not self.trained_with.defers_shading:
            return depths, Shading((shares[..., None] * rgb).sum(axis=1), summed(extras, shares))
        opacity = shares.sum(axis=-1, keepdims=True)
        rgb = field.shaded(params, mean_features(shares, features, opacity), at.views[:, 0]).rgb
        return depths, Shading(opacity * rgb, summed(extras, shares))


@fusion_barrier
def _shares(depths: Float[Array, "rays k"]) -> Float[Array, "rays k"]:
    return jnp.exp(-running_total(depths)[:, :-1]) * -jnp.expm1(-depths)
