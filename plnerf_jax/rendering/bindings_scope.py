"""The gin bindings that are in force while the renderer calls a user's code."""

import contextlib
import dataclasses
from contextlib import AbstractContextManager


@dataclasses.dataclass(frozen=True, eq=False)
class BindingsScope:
    """The bindings of a user's own functions, frozen as text. `config` subclasses this to put them in force.

    They are part of the model's hash, so that a change to one never meets a program compiled for another.
    """

    bindings: tuple[tuple[str, str], ...] = ()
    imports: tuple[str, ...] = ()  # The modules that define what the bindings name.

    def in_force(self) -> AbstractContextManager[None]:
        return contextlib.nullcontext()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BindingsScope) and other.bindings == self.bindings

    def __hash__(self) -> int:
        return hash(self.bindings)
