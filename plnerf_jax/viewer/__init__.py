"""A live viewer in the browser, on viser.

Its callbacks only leave requests. All rendering is done by `Viewer.work`, on one thread: the trainer's own
during training, so that watching cannot change a run. Baking has another thread, and is not done during training.
"""

from plnerf_jax.viewer.app import Viewer, view
from plnerf_jax.viewer.watching import Watcher

__all__ = ["Viewer", "Watcher", "view"]
