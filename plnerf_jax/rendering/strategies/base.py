"""What a strategy is."""

from typing import Any, ClassVar

from plnerf_jax.fields.base import Field, Params
from plnerf_jax.rendering.context import RenderContext
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies.hooks import StrategyHooks


class Strategy(StrategyHooks):
    """Where along a ray the field is queried, in how many passes, and by which networks.

    Subclass it and define `render`. If the subclass is a frozen dataclass, gin can bind its fields.
    `StrategyHooks` has the optional methods, for losses, checks and speed.
    """

    name: ClassVar[str]  # In gin and in messages. By default, the class's.

    def render(self, context: RenderContext, params: Params) -> list[Pass]:
        """Each pass over the context's rays. The last is the image, and the others are trained as coarse images.

        `params` has an entry for each of `networks`.
        """
        raise NotImplementedError

    def networks(self, field: Field, renderer: Renderer) -> dict[str, Field]:
        """The modules to train, by name. The last must be "fine", the field that meshes and skipping query."""
        return {"fine": field}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.name = vars(cls).get("name", cls.__name__)

    # Compiled programs are kept by their model, so equal strategies must be equal, and only they.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(type(self))
