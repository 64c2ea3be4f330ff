"""The `Renderer` settings."""

import dataclasses
from typing import Any

from plnerf_jax.rendering.bindings_scope import BindingsScope
from plnerf_jax.rendering.skipping import Skipping
from plnerf_jax.system.errors import require, require_at_least
from plnerf_jax.volume.rules import Rule, linear
from plnerf_jax.volume.sampling import Sampler, precise


@dataclasses.dataclass(frozen=True)
class Renderer:
    """How rays are sampled and composited."""

    # What density and colour are between samples: @constant, @midpoint, @linear, @linear_colour, @linear_emission,
    # @linear_left or @log_linear.
    quadrature: Rule = linear
    sampler: Sampler = precise  # How fine samples are drawn: @precise, @surrogate, @histogram, @l0 or @clamped.
    num_coarse: int = 128  # The number of stratified samples on each ray.
    num_fine: int = 64  # The number of samples that the sampler draws from the coarse pass.
    shared_network: bool = False  # Use one network for both the coarse and the fine pass.
    # End every ray at the far plane, so that no background shows. None does so unless the scene is bounded.
    opaque_far: bool | None = None
    noise: float = 0.0  # The standard deviation of the noise that training adds to raw density.
    centre_bins: bool = True  # Under the constant rule, resample from bins shifted by half an interval, as NeRF does.
    resample_blur: bool = False  # Widen the coarse weights by a neighbour before resampling, as Mip-NeRF does.
    resample_padding: float = 1e-5  # Added to each coarse weight before resampling.
    skip: bool = False  # Keep an occupancy grid, and do not query the field in empty or occluded space.
    # With `skip`, put all of a ray's samples between its first occupied cell and its last visible one. One training
    # ray in eight keeps its whole length, so that density can still appear anywhere.
    tighten: bool = False
    empty_below: float = 0.01  # With `skip`, a cell is empty if it absorbs less than this share of the light.
    occupancy_resolution: int = 128  # The occupancy grid has about this number of cells, cubed.
    # The number of rays that a device takes at once. It changes speed and memory only. None suits the device.
    block_size: int | None = None
    strategy: Any = None  # The `Strategy` that decides where the field is queried. None takes the field's usual one.
    jitter_tests: bool = False  # Jitter the samples of rendered images too, as the authors' code does.
    bindings_scope: BindingsScope = dataclasses.field(default=BindingsScope(), repr=False)  # Not a setting.
    march: bool = False  # With `skip`, stop each ray early, once its transmittance is below 0.001.
    # The most rays across a rendered pixel that is larger than the training photos', as in a small or a far view.
    supersample: int = 1
    # With `skip`, also keep the cells within this many of an occupied one. 0 is faster, but can miss thin parts.
    occupancy_margin: int = 1
    # The fewest rays across any rendered pixel. 2 smooths silhouettes and noise, and takes four times as long.
    min_supersample: int = 1

    def __post_init__(self) -> None:
        require_at_least(self, 2, "num_coarse", "occupancy_resolution")
        require_at_least(self, 1, "block_size", "supersample", "min_supersample")
        require_at_least(self, 0, "num_fine", "occupancy_margin", "noise", "resample_padding")
        require(0 < self.empty_below < 1, f"Renderer.empty_below is {self.empty_below}. Set it between 0 and 1.")
        require(self.skip or not self.tighten, "Renderer.tighten needs Renderer.skip = True. Set both or neither.")

    @property
    def skipping(self) -> Skipping:
        """The object that acts on `skip`, `march`, `tighten`, `empty_below` and the occupancy grid's settings."""
        settings = self.skip and self.march, self.tighten, self.empty_below, self.occupancy_resolution
        return Skipping(self.skip, *settings, self.quadrature, self.occupancy_margin)
