"""Every choice that depends on the platform. None of them changes a result by more than rounding.

A CPU wants small pieces of work that stay in its cache, and takes a branch for nothing. An accelerator wants large
pieces, and stops to wait for the host at every branch and at every turn of a loop of unknown length.
"""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from plnerf_jax.system.cards import CARDS, card_of
from plnerf_jax.system.errors import require

P = ParamSpec("P")
T = TypeVar("T")

_agreed: dict[str, Any] = {}  # Among the hosts.


@dataclasses.dataclass(frozen=True)
class Platform:
    """What programs are shaped for. The defaults are a CPU's."""

    card: str | None = None  # JAX's `device_kind` for an accelerator.
    memory: float = math.inf  # The bytes that JAX may use on each device.
    backend: str = "cpu"  # What runs the programs: a CPU can stand in for a card.

    # True on accelerators: avoid data-dependent control flow. Samples that survive skipping go in fixed-size buffers.
    fixed_work: bool = False
    blocks_in_cache: bool = True  # Whether blocks of rays are sized by a core's cache, or else by `memory`.
    stores_indices: bool = True  # Whether `behind_barrier` keeps XLA from fusing arrays into their users.
    stores_gradients: bool = False  # The same for `with_stored_gradient`.
    shares_levels: bool = True  # Whether each device may keep only some levels of a sparse table up to date.

    most_steps_at_once: int = 2**31  # In one call of the compiled loop.
    samples_at_once: int = 512  # Of those that survive skipping.
    first_round: int = 3  # The samples of each ray in the first round of early stopping.
    round_samples: int = 256  # The samples at once in each such round.
    least_to_gather: int = 2048  # With fewer rays than this in a loop, gathering the unfinished ones saves nothing.
    vertices_at_once: int = 4096  # In an occupancy update.
    generated_at_once: int = 0  # The vertices of DIVeR's grid. 0 takes as many as of the samples.
    rows_at_once: int = 2048  # Of a table that is updated by rows.
    points_at_once: int = 2**15  # For a mesh.
    points_of_ray_at_once: int = 2048  # In a dense integral along one ray.
    viewer_side: int = 800  # The longest side of the viewer's picture, to begin with.
    rays_per_second: float = 32_000  # A first guess at one device's pace with a fast model.

    @property
    def has_accelerator(self) -> bool:
        """Whether one really runs the programs."""
        return self.backend != "cpu"

    def only_if(self, condition: Array, change: Callable[[T], T], value: T, cheap: bool = True) -> T:
        """`change(value)` if `condition` holds. An accelerator computes a `cheap` change anyway, rather than wait."""
        if self.fixed_work and cheap:
            return jax.tree.map(functools.partial(jnp.where, condition), change(value), value)
        return jax.lax.cond(condition, change, lambda same: same, value)


_ACCELERATOR = Platform(
    fixed_work=True,
    blocks_in_cache=False,
    stores_indices=False,
    stores_gradients=True,
    shares_levels=False,
    most_steps_at_once=5,  # Enough to hide the cost of a call. One that is cut short takes as long as a whole one.
    samples_at_once=32768,
    first_round=16,
    round_samples=4096,
    least_to_gather=2**17,
    vertices_at_once=2**18,
    generated_at_once=2**16,  # A batch can touch the whole grid, and no GPU holds the activations for that.
    rows_at_once=65536,
    points_at_once=2**19,
    points_of_ray_at_once=2**31,
    viewer_side=1600,
    rays_per_second=2_000_000,
)


def platform() -> Platform:
    """This machine's, unless PLNERF_CARD names a card to stand in for. It starts JAX."""
    return _platform(jax.default_backend(), os.environ.get("PLNERF_CARD"), _agreed.get("memory"))


@functools.cache
def _platform(backend: str, card: str | None, agreed_memory: int | None) -> Platform:
    if card:
        require(card in CARDS, f"PLNERF_CARD is {card!r}. Unset it, or give one of {', '.join(CARDS)}.")
        memory = CARDS[card].usable_memory
    elif backend == "cpu":
        return Platform()
    else:
        device = jax.local_devices()[0]
        card = device.device_kind
        usual = (card_of(card) or CARDS["T4"]).usable_memory  # Not every allocator says what it has.
        memory = (device.memory_stats() or {}).get("bytes_limit", usual)
    return dataclasses.replace(_ACCELERATOR, card=card, backend=backend, memory=agreed_memory or memory)


def agree_on_memory(least_of_hosts: Callable[[int], int]) -> None:
    """Blocks are sized by the memory, and all hosts must compile the same program."""
    if platform().card:
        _agreed["memory"] = least_of_hosts(int(platform().memory) >> 20) << 20


def fusion_barrier(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, with its results `behind_barrier`. `experiments.benchmarks.barriers` times what each saves."""

    @functools.wraps(function)
    def stored(*arguments: P.args, **options: P.kwargs) -> T:
        return behind_barrier(function(*arguments, **options))

    return stored


def behind_barrier(tree: T) -> T:
    """The same arrays, computed once and stored in memory rather than fused into their users.

    On a CPU, XLA copies whatever computes an index into each gather that uses it, where it runs unvectorised;
    a grid lookup then costs 5 to 10 times as much. `optimization_barrier` is dropped before that happens, but
    a branch is not. This one is always taken, which the compiler cannot prove.
    """
    first = jnp.asarray(jax.tree.leaves(tree)[0])
    if not platform().stores_indices or not first.size:
        return tree
    impossible = first.ravel()[0].astype(jnp.float32) == -(2**31)
    return jax.lax.cond(impossible, lambda: jax.tree.map(jnp.zeros_like, tree), lambda: tree)


def with_stored_gradient(x: Array) -> Array:
    """The same array. On an accelerator, its gradient is stored in memory rather than fused into its users.

    Otherwise XLA can fuse a transpose into the GPU's matrix product that follows, and then fail to tile that product.
    """
    return _with_barrier(x) if platform().stores_gradients else x


@jax.custom_jvp
def _with_barrier(x: Array) -> Array:
    return x


_with_barrier.defjvps(lambda tangent, *_: jax.lax.optimization_barrier(tangent))
