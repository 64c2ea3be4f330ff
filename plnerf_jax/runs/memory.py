"""Turning a lack of memory into advice."""

import contextlib
from collections.abc import Iterator

import jax

from plnerf_jax.config import Config
from plnerf_jax.errors import UserError


@contextlib.contextmanager
def explaining_memory(config: Config) -> Iterator[None]:
    try:
        yield
    except (MemoryError, jax.errors.JaxRuntimeError, ValueError) as error:
        text = str(error)
        if (
            not isinstance(error, MemoryError)
            and "RESOURCE_EXHAUSTED" not in text
            and "out of memory" not in text.lower()
        ):
            raise
        field = type(config.field).__name__
        size = f"{field}.{'resolution' if hasattr(config.field, 'resolution') else 'width'}"
        raise UserError(
            f"Out of memory ({text.strip().partition(chr(10))[0][:150]}). Lower Renderer.block_size, the rays taken at "
            f"once, which does not change the result. If that is not enough, lower {size}, or raise --downscale."
        ) from error
