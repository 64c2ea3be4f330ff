"""What a program that was compiled for a GPU asks of it, read from the program's text.

A kernel moves each of its operands and results once, except that it moves only as much of a table as it gathers or
scatters. Caches and partly used memory sectors are left out, and so is the time to launch a kernel.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from plnerf_jax.diagnostics import hlo
from plnerf_jax.diagnostics.hlo import Computation, Instruction
from plnerf_jax.system.cards import Card

_FREE = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "opt-barrier", "add-dependency")
_VIEWS = ("bitcast", "reshape", "convert")
_PARTS = ("gather", "dynamic-slice", "slice")
_IN_PLACE = {"scatter": 2, "dynamic-update-slice": 1}  # With the operand that holds the updates.
# What a device sends in a ring of n devices, as a multiple of its operand.
_SENT = {
    "all-reduce": lambda n: 2 * (n - 1) / n,
    "reduce-scatter": lambda n: (n - 1) / n,
    "all-to-all": lambda n: (n - 1) / n,
    "all-gather": lambda n: n - 1,
    "collective-permute": lambda n: 1,
}


class Kernel(NamedTuple):
    runs: float  # How often it runs.
    moved: float  # Bytes read and written.
    sent: float = 0  # Bytes sent to other devices.
    operations: float = 0  # Those of its matrix products.
    precision: str = "float32"  # The attribute of `Card` that has their rate.


class Costs(NamedTuple):
    """For one device. A loop of unknown length counts for one turn, and a branch for its costliest side."""

    kernels: list[Kernel]
    loops: int  # Those of unknown length. The device waits for the host at each of their turns,
    branches: int  # and at each of these.

    @property
    def launches(self) -> float:
        return sum(kernel.runs for kernel in self.kernels)

    @property
    def moved(self) -> float:
        return sum(kernel.runs * kernel.moved for kernel in self.kernels)

    @property
    def sent(self) -> float:
        return sum(kernel.runs * kernel.sent for kernel in self.kernels)

    def roofline(self, card: Card) -> float:
        """The seconds that it takes if each kernel runs at the card's peak, of bandwidth or of arithmetic."""
        return sum(
            kernel.runs * max(kernel.moved / card.bandwidth, kernel.operations / getattr(card, kernel.precision))
            for kernel in self.kernels
        )


def costs(text: str, devices: int = 1, steps: int = 1) -> Costs:
    """The costs of one of the `steps` in a compiled program, from its `as_text()`."""
    program = hlo.parse(text)
    everything = [one for name, part in program.items() if name != "ENTRY" for one in part]
    loops = sum(one.opcode == "while" and not one.numbers("known_trip_count") for one in everything)
    branches = sum(one.opcode == "conditional" for one in everything)
    return Costs(list(_kernels(program, "ENTRY", 1 / steps, devices)), loops, branches)


def _kernels(program: dict[str, Computation], name: str, runs: float, devices: int) -> Iterator[Kernel]:
    for one in program[name]:
        opcode = one.opcode.removesuffix("-start")
        if opcode in _FREE or opcode.endswith("-done"):
            continue
        if opcode == "while":
            turns = max(one.numbers("known_trip_count"), default=1)
            yield from _kernels(program, *one.called("body"), runs * turns, devices)  # type: ignore[call-arg,arg-type]
        elif opcode == "conditional":
            names = one.called("true_computation", "false_computation", "branch_computations")
            sides = [list(_kernels(program, side, runs, devices)) for side in names]
            yield from max(sides, key=lambda side: Costs(side, 0, 0).moved)
        elif opcode == "call" or (opcode != "fusion" and one.called("calls")):  # The latter are asynchronous.
            yield from _kernels(program, one.called("to_apply", "calls")[0], runs, devices)
        elif opcode in _SENT:
            given = sum(operand.bytes for operand in one.operands)
            sent = given * _SENT[opcode](devices)
            yield Kernel(runs, given + sent, sent)
        else:
            yield _kernel(one, program[one.called("calls")[0]] if opcode == "fusion" else None, runs)


def _kernel(one: Instruction, fused: Computation | None, runs: float) -> Kernel:
    inside = fused or [one]
    inputs = [x for x in inside if x.opcode == "parameter"] if fused else one.operands
    results = inside[-1].operands if inside[-1].opcode == "tuple" else inside[-1:]
    moved = sum(_read(x, inside) for x in inputs) + sum(map(_written, results))
    products = [x for x in inside if x.opcode == "dot" or "__cublas" in x.attributes]
    if not products:
        return Kernel(runs, moved)
    exact = "highest" in products[0].attributes.lower()
    precision = "bfloat16" if products[0].operands[0].arrays[0][0] == "bf16" else "tensor_" * (not exact) + "float32"
    return Kernel(runs, moved, 0, sum(map(_operations, products)), precision)


def _read(array: Instruction, kernel: Computation) -> float:
    """The bytes of an array that a kernel reads."""

    def by(user: Instruction) -> float:
        if user.operands[0] is not array:
            return array.bytes
        if user.opcode in _VIEWS and user is not kernel[-1]:
            return _read(user, kernel) * array.bytes / max(user.bytes, 1)
        if user.opcode in _IN_PLACE:
            return _written(user) if user.opcode == "scatter" else 0
        return user.bytes if user.opcode in _PARTS else array.bytes

    return min(array.bytes, sum(by(user) for user in kernel if any(x is array for x in user.operands)))


def _written(result: Instruction) -> float:
    if result.opcode == "bitcast":
        return _written(result.operands[0])
    if result.opcode in _IN_PLACE:
        return min(result.bytes, result.operands[_IN_PLACE[result.opcode]].bytes)
    return result.sizes[0] if result.opcode == "custom-call" else result.bytes  # A library's last is its scratch space.


def _operations(product: Instruction) -> float:
    summed = product.numbers("lhs_contracting_dims") or product.numbers("lhs_contracting_dimensions")
    return 2 * math.prod(product.arrays[0][1]) * math.prod(product.operands[0].arrays[0][1][axis] for axis in summed)
