"""Timing other processes in alternation. A worker does the task named on each line of its input."""

import contextlib
import resource
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence

_MARK = "peak="


def serve(tasks: dict[str, Callable[[], object]]) -> None:
    for line in sys.stdin:
        tasks[line.strip()]()
        print(f"{_MARK}{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}", flush=True)


class Worker:
    def __init__(self, process: subprocess.Popen) -> None:
        self._process, self.peak_gigabytes = process, 0.0

    def task(self, name: str) -> Callable[[], None]:
        def do() -> None:
            print(name, file=self._process.stdin, flush=True)
            answer = next((line for line in self._process.stdout if line.startswith(_MARK)), None)
            if answer is None:
                sys.exit(f"{self._process.args} ended early.")
            self.peak_gigabytes = float(answer.removeprefix(_MARK))

        return do


@contextlib.contextmanager
def started(line: Sequence[object]) -> Iterator[Worker]:
    with subprocess.Popen(list(map(str, line)), stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield Worker(process)
