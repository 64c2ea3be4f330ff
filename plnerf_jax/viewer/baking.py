"""Baking the run on show, on a thread of its own."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError

from plnerf_jax.runs.run import Run
from plnerf_jax.viewer.state import ViewerState, described

READY = "baked. The Picture tab's rule and samples apply once the view is still."
_log = logging.getLogger(__name__)


class BackgroundBake:
    """Once it has been started and has finished, `baked` is the baked run, with its renderer compiled."""

    def __init__(self, run: Run, state: ViewerState, moving: Callable[[], bool]) -> None:
        """Baking waits while `moving()`, so that it does not slow the frames that are to be quick."""
        self._run, self._state, self._moving = run, state, moving
        self._cancelled = False
        # Python waits for it at exit, since ending a thread within XLA would crash.
        self._thread = threading.Thread(target=self._bake, daemon=False)
        self.baked: Run | None = None

    def start(self) -> None:
        """Only the first call has an effect."""
        if self._thread.ident is None and not self._cancelled:
            self._thread.start()

    def cancel(self) -> None:
        self._cancelled = True

    def join(self) -> None:
        if self._thread.is_alive():
            self._thread.join()

    def _bake(self) -> None:
        try:
            self._say("plain, until the run is baked")
            baked = self._run.baked(self._progress).roaming()
            self._progress("Compiling", 1)
            baked.layers(baked.cameras[0].resized(8, 8), supersample=False)
        except CancelledError:
            pass
        except Exception as error:
            self._say(f"plain, because baking failed. {described(error)}")
            _log.warning("Baking failed, so the viewer renders every frame without it. %s", described(error))
        else:
            self.baked = baked
            self._say(READY)

    def _progress(self, what: str, share: float) -> None:
        self._say(f"plain, until the run is baked. {what}: {share:.0%}")
        while self._wanted() and self._moving():
            time.sleep(0.02)
        if not self._wanted():
            raise CancelledError

    def _wanted(self) -> bool:
        return not self._cancelled and threading.main_thread().is_alive()

    def _say(self, text: str) -> None:
        if self._wanted():
            self._state.moving_frames.value = text
