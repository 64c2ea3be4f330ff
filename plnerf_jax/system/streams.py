"""Output streams whose failure, on a full disk or a closed pipe, does not stop the work that they describe."""

import contextlib
import sys
from typing import Any, TextIO


class _Forgiving:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        with contextlib.suppress(OSError):
            try:
                self._stream.write(text)
            except UnicodeEncodeError:
                self._stream.write(text.encode("ascii", "backslashreplace").decode())
        return len(text)

    def flush(self) -> None:
        with contextlib.suppress(OSError):
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def forgive(*names: str) -> None:
    """From now on, this process drops what it cannot write to "stdout" or "stderr"."""
    for name in names:
        setattr(sys, name, _Forgiving(getattr(sys, name)))
