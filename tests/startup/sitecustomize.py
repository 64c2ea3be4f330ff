"""Each process that a test starts imports this first, since conftest.py puts this folder on `PYTHONPATH`."""

import atexit
import gc

gc.set_threshold(100_000, 20, 100)  # Importing and tracing make so many objects that the default collects for seconds.
atexit.register(gc.freeze)  # Or Python goes through them all again as it exits.
