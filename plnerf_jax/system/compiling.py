"""A clock of the time that a thread spends on tracing and compiling."""

import contextlib
import threading
import time
from collections.abc import Iterator

import jax.monitoring


class _Clock(threading.local):
    def __init__(self) -> None:
        self.spans: list[tuple[float, float]] = []  # Each one's start, and the total up to its end.

    def total(self) -> float:
        return self.spans[-1][1] if self.spans else 0.0

    def add(self, start: float, end: float) -> None:
        while self.spans and self.spans[-1][0] >= start:  # Traces nest, and the outer one is reported last.
            self.spans.pop()
        self.spans.append((start, self.total() + end - start))


_clock = _Clock()


def seconds() -> float:
    """This thread's total so far, which includes loading programs from the cache."""
    return _clock.total()


@contextlib.contextmanager
def waiting() -> Iterator[None]:
    """Counts a wait for another thread that compiles."""
    start = time.time()
    yield
    _clock.add(start, time.time())


def _on_event(event: str, start_time: float, end_time: float, **_: str | int) -> None:
    if event.startswith("/jax/core/compile/"):
        _clock.add(start_time, end_time)


jax.monitoring.register_event_time_span_listener(_on_event)
