"""The settings that a field leaves without effect."""

from collections.abc import Iterator

from plnerf_jax.fields.base import Field
from plnerf_jax.system.errors import Ignored


def by_layers(field: Field) -> Iterator[Ignored]:
    yield not field.has_mixed_precision, "Model.mixed_precision", f"{type(field).__name__} has no layers that follow it"


def by_settings(field: Field) -> Iterator[Ignored]:
    for name, reason in field.ignored_settings().items():
        yield True, f"{type(field).__name__}.{name}", reason
