"""The `Renderer` settings."""

import dataclasses
from typing import TYPE_CHECKING

from plnerf_jax.errors import require, require_at_least
from plnerf_jax.rendering.ambient import Ambient
from plnerf_jax.volume.rules import Rule, linear
from plnerf_jax.volume.sampling import Sampler, precise

if TYPE_CHECKING:
    from plnerf_jax.rendering.strategies import Strategy


@dataclasses.dataclass(frozen=True)
class Renderer:
    quadrature: Rule = linear
    sampler: Sampler = precise
    num_coarse: int = 128
    num_fine: int = 64
    shared_network: bool = False  # Whether one network serves the coarse and the fine pass.
    opaque_far: bool | None = None  # None: yes for forward-facing and unbounded scenes.
    noise: float = 0.0  # The deviation of noise on raw opacity in training.

    centre_bins: bool = True  # Resample from bins centred where the rule reads each interval, as NeRF does.
    resample_blur: bool = False  # Widen the coarse weights by a neighbour, as Mip-NeRF does.
    resample_padding: float = 1e-5  # Added to each coarse weight before resampling.

    skip: bool = False  # Ask the field nothing in empty or hidden space.
    # With `skip`, also spend all of a ray's samples between its first and last matter. One training ray in eight
    # stays loose, so that a grid can grow matter anywhere.
    tighten: bool = False
    empty_below: float = 0.01  # A cell is empty if light crossing it loses less than this share.
    occupancy_resolution: int = 128

    block_size: int | None = None  # Rays that a device takes at once. None chooses by platform.

    strategy: "Strategy | None" = None  # Where along a ray the field is asked. None: the field's usual way.
    jitter_tests: bool = False  # Jitter the samples of rendered images too, as the authors do.
    ambient: Ambient = dataclasses.field(default=Ambient(), repr=False)  # Not a setting.
    march: bool = False  # With `skip`, ask each ray from its front, and stop where the answers leave no light.

    def __post_init__(self) -> None:
        require_at_least(self, 2, "num_coarse", "occupancy_resolution")
        require_at_least(self, 1, "block_size")
        require_at_least(self, 0, "num_fine", "noise", "resample_padding")
        require(0 < self.empty_below < 1, f"Renderer.empty_below is {self.empty_below}. Set it between 0 and 1.")
        require(self.skip or not self.tighten, "Renderer.tighten needs Renderer.skip = True. Set both or neither.")
