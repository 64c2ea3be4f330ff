"""What a strategy is."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, ClassVar

from jaxtyping import Array, Bool, Float

from plnerf_jax.fields.base import Field, Params
from plnerf_jax.geometry.rays import Rays
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering.context import RenderContext
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.system.errors import require
from plnerf_jax.volume.rules import constant

MARCHES_NO_TABLE = {"Renderer.march": "it reads a table as fast as it could skip it"}
# A strategy that does not subclass `Strategy` can lack these.
_OPTIONAL = ("single_queries", "sized_for", "may_hit", "colour_by_rule")


class Strategy:
    """Where along a ray the field is queried, in how many passes, and by which networks.

    Subclass it and define `render`. If the subclass is a frozen dataclass, gin can bind its fields.
    """

    name: ClassVar[str]  # In gin and in messages. By default, the class's.
    needs_optical_depth: ClassVar[bool] = False  # True if it renders fields that output optical depth, not density.
    trains: ClassVar[bool] = True  # False if it can only render a trained run.
    coarse_images: ClassVar[bool] = True  # False if the passes before the last have no colour to train.
    colour_by_rule: ClassVar[bool] = True  # False if it takes only density from the rule, and places colour itself.
    straight_rays: ClassVar[bool] = False  # True if it cannot work in contracted space.
    training_blocks: ClassVar[int] = 1  # How many blocks of rays training takes at once.
    unused_settings: ClassVar[dict[str, str]] = {}  # The settings that mean nothing to it, each with the reason.

    def render(self, context: RenderContext, params: Params) -> list[Pass]:
        """Each pass over the context's rays. The last is the image, and the others are trained as coarse images.

        `params` has an entry for each of `networks`.
        """
        raise NotImplementedError

    def networks(self, field: Field, renderer: Renderer) -> dict[str, Field]:
        """The modules to train, by name. The last must be "fine", the field that meshes and skipping query."""
        return {"fine": field}

    def loss_terms(self) -> dict[str, Callable[[Any], Array]]:
        """The losses that this strategy adds, by name. Each is a function of `training.Inputs`, as any loss is."""
        return {}

    def differentiable_in_rays(self, renderer: Renderer) -> bool:
        """Whether gradients reach the rays. They do not pass through skipping."""
        return not renderer.skip

    def check(self, renderer: Renderer) -> None:
        """Raises `UserError` for impossible settings."""

    def ignored_settings(self, field: Field, renderer: Renderer) -> dict[str, str]:
        """The settings that draw a warning here, each with the reason. By default, `unused_settings`."""
        return self.unused_settings

    def queries_per_ray(self, field: Field, renderer: Renderer) -> int:
        """How often a network is queried along a ray, at most."""
        return renderer.num_coarse + renderer.num_fine

    def single_queries(self, renderer: Renderer) -> dict[str, int]:
        """The networks that `render` queries in exactly one call, each with its number of samples on a ray.

        Only their tables can be updated sparsely (`Training.gradient_samples`).
        """
        return {}

    def sized_for(self, resolution: float, rays: float) -> dict[str, Any]:
        """The settings, by their gin names, that `Training.minutes` chooses. The arguments are `Field.sized_for`'s."""
        return {}

    def cheap_queries(self, field: Field, renderer: Renderer) -> bool:
        """Whether most queries are skipped or look up a grid, so that large blocks of rays stay in cache."""
        return renderer.skip or field.is_table()

    def bounded(self, rays: Rays, space: Space) -> Rays:
        """The part of each ray that is sampled."""
        return rays

    def may_hit(self, context: RenderContext, params: Params) -> Bool[Array, "rays"] | bool:
        """False for the rays that a cheap test finds empty. Images give them the background without rendering them."""
        return True

    def opaque_far(self, renderer: Renderer, space: Space) -> bool:
        """Whether every ray ends at the far plane."""
        return space.kind != "bounded" if renderer.opaque_far is None else renderer.opaque_far

    def warming_up(self, renderer: Renderer) -> Renderer:
        """The settings during `Training.constant_steps`."""
        return dataclasses.replace(renderer, quadrature=constant)

    def masked(self, field: Field) -> bool:
        """Whether the model is defined only in its occupied cells, so that it cannot do without them."""
        return False

    def to_density(self, field: Field, outputs: Array) -> Array:
        """The field's outputs as density, which is per unit of length."""
        return outputs

    def positions(self, rendered: Pass, x: Float[Array, "rays k"]) -> Float[Array, "rays k"]:
        """Distances on the axis of `rendered.s`, as ray parameters."""
        return x

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.name = vars(cls).get("name", cls.__name__)

    # Compiled programs are kept by their model, so equal strategies must be equal, and only they.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(type(self))


def coarse_and_fine(field: Field, renderer: Renderer) -> dict[str, Field]:
    """NeRF's two networks, unless one pass or a shared network leaves only one."""
    return {"coarse": field, "fine": field} if renderer.num_fine and not renderer.shared_network else {"fine": field}


def check_complete(strategy: Any) -> None:
    kind = strategy if isinstance(strategy, type) or hasattr(strategy, "__name__") else type(strategy)
    name, remedy = kind.__name__, "Subclass plnerf_jax.rendering.Strategy and define render(self, context, params)"
    needed = [attribute for attribute in dir(Strategy) if not attribute.startswith(("_", *_OPTIONAL))]
    lacking = [a for a in needed if not hasattr(strategy, a) or getattr(kind, a, None) is Strategy.render]
    lacking = ["render"] if "render" in lacking else lacking
    require(not lacking, f"The strategy {name} lacks {', '.join(lacking)}. {remedy}; the base class has the rest.")
    require(kind is not strategy, f"Renderer.strategy is the class {name}. Give an instance of it: {name}().")
    require(
        isinstance(strategy, Hashable),
        f"The strategy {name} cannot be hashed. Declare it with @dataclasses.dataclass(frozen=True).",
    )
