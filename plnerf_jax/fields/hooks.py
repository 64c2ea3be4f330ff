"""The optional methods of a field, with their defaults. A new field needs none of them."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from plnerf_jax.geometry.lattice import Lattice
from plnerf_jax.geometry.levels import Levels
from plnerf_jax.geometry.samples import Samples

Params = Any


class FieldHooks:
    """The optional members that every `Field` inherits. Mark a method that overrides one with `@nn.nowrap`."""

    looks_up: ClassVar[bool] = False  # True if it is mostly a table, though it has no `lattice`.
    has_mixed_precision: ClassVar[bool] = False  # True if its layers follow `mixed_precision`.
    reads_covariances: ClassVar[bool] = False  # True if it needs more of a Gaussian than its variances along the axes.
    lazy_parameters: ClassVar[tuple[str, ...]] = ()  # Tables of whose rows a batch reads only some.
    table_name: ClassVar[str] = "table"  # The parameter that `table_levels` describes.
    # The settings that mean nothing for this kind of field, each with the reason.
    unused_settings: ClassVar[dict[str, str]] = {"Training.smoothness_weight": "it has no regulariser"}

    # Its settings.

    def check(self) -> None:
        """Raises `UserError` for impossible settings."""

    def ignored_settings(self) -> dict[str, str]:
        """Those of its own settings that the others leave without effect, each with the reason."""
        return {}

    def sized_for(self, resolution: float, rays: float) -> dict[str, Any]:
        """The settings that `Training.minutes` gives it, for a run of this many `rays`.

        `resolution` is the number of cells along the box's mean side that those rays and the photos can resolve.
        """
        return {}

    # Its training.

    def init_from_views(self, params: Params, views: Float[Array, "x y z"]) -> Params:
        """The parameters to start from. `views` spans the box, and is about how many training views see each point."""
        return params

    def at_progress(self, params: Params, progress: Array) -> Params:
        """The parameters as training uses them, when this share of the run is done."""
        return params

    def rate_factor(self, name: str, coverage: Float[Array, "x y z"]) -> float | Array:
        """What multiplies the learning rate of the top-level parameter or submodule called `name`.

        `coverage` spans the box, and is the share of the training views that see each point.
        """
        return 1.0

    def regulariser(self, params: Params) -> Array:
        """The penalty on the parameters that `Training.smoothness_weight` multiplies, such as total variation."""
        return jnp.zeros(())

    def stage_starts(self) -> tuple[float, ...]:
        """The fractions of the run at which each stage after the first begins."""
        return ()

    def inherit(self, fresh: Params, previous: Self, trained: Params) -> Params:
        """The parameters that this stage starts from, given newly drawn ones and the previous stage's."""
        return trained

    # Its grid or table, and the cost of a query.

    def lattice(self) -> Lattice | None:
        """The cells that density is stored on, if any."""
        return None

    def table_levels(self) -> Levels | None:
        """The levels of its table, if it reads that only with `read_table`, so that it can be updated sparsely."""
        return None

    def is_table(self) -> bool:
        """Whether a query is mostly a table lookup, and so about as cheap as one of the occupancy grid."""
        return self.looks_up or self.lattice() is not None

    def defers_colour(self) -> bool:
        """Whether it pays, when skipping, to keep features until the weights say which colours are needed."""
        return True

    def baked(self, params: Params, samples: Samples, mask: Bool[Array, "..."] | None) -> tuple[Self, Params]:
        """An equal field that is cheaper to query at these samples."""
        return self, params

    def workspace(self) -> int:
        """The bytes that `baked` and its gradient take on an accelerator, however few the samples."""
        return 0
