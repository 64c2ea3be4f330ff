"""Answering signals between steps, once the run is saved."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import numpy as np

from plnerf_jax.system import devices

# Schedulers warn of a time limit with the last two, which Windows lacks.
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2") if hasattr(signal, name)]


class Stopped(KeyboardInterrupt):
    """Training was asked to stop, and has saved its work."""

    def __init__(self, message: str, number: int) -> None:
        super().__init__(message)
        self.number = number


class Signals(list[int]):
    """The signals that have come and are not yet answered."""

    def __init__(self) -> None:
        self.previous: dict[int, Any] = {}
        self.interrupted = False

    def agreed(self) -> list[int]:
        """Takes those that came to any host."""
        mine = [self.pop() for _ in range(len(self))]
        anywhere = devices.from_all_hosts(np.isin(_SIGNALS, mine)).any(axis=0)
        found = [int(number) for number, came in zip(_SIGNALS, anywhere, strict=True) if came]
        self.interrupted = self.interrupted or signal.SIGINT in found
        return found

    def answer(self, numbers: list[int], step: int) -> None:
        """Stops, unless the signal is a scheduler's own, whose handler then decides."""
        for number in numbers:
            if handler := self.owner(number):
                handler(number, None)
            else:
                raise Stopped(f"Stopped and saved at step {step}. Run the same command to resume.", number)

    def owner(self, number: int) -> Callable[..., object] | None:
        """submitit ignores SIGTERM, so that a preempted job lives to be requeued, and requeues on SIGUSR2."""
        handler = self.previous.get(number)
        submitit = str(getattr(handler, "__module__", "")).startswith("submitit")
        return handler if callable(handler) and (submitit or number in _SIGNALS[2:]) else None


@contextlib.contextmanager
def noting_signals() -> Iterator[Signals]:
    """A list that signals are added to, in place of their usual effect. A second Ctrl-C interrupts."""
    received = Signals()

    def note(number: int, _: FrameType | None) -> None:
        if number == signal.SIGINT and (received.interrupted or number in received):
            raise KeyboardInterrupt
        received.append(number)

    if threading.current_thread() is threading.main_thread():
        received.previous = {number: signal.signal(number, note) for number in _SIGNALS}
    try:
        yield received
    finally:
        for number, handler in received.previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    for number in received:  # These came during the last save.
        if owner := received.owner(number):
            owner(number, None)
