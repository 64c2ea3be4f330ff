"""Turning a lack of memory into advice."""

import contextlib
from collections.abc import Iterator

from plnerf_jax.config import Config
from plnerf_jax.system.errors import UserError, out_of_memory
from plnerf_jax.training.fitting import size_setting


@contextlib.contextmanager
def explaining_memory(config: Config, training: bool = False) -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError, ValueError) as error:
        if not out_of_memory(error):
            raise
        otherwise = (
            f"If that is not enough, lower {size_setting(config.field)}, raise --downscale, or stop what else uses "
            "the GPU."
            if training
            else "Beside a training run, JAX_PLATFORMS=cpu keeps this command off its GPU."
        )
        raise UserError(
            f"Out of memory ({str(error).strip().partition(chr(10))[0][:150]}). Lower Renderer.block_size, the rays "
            f"taken at once, which does not change the result: --gin_bindings='Renderer.block_size = 256'. {otherwise}"
        ) from error
