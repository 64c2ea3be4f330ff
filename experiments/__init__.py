"""The paper's studies. Run them from the project's root, as `python -m experiments.NAME`."""

from pathlib import Path

# So that a benchmark also runs under its released name, such as `experiments.step_speed`.
__path__.append(str(Path(__file__).with_name("benchmarks")))
