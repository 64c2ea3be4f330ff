"""Speed, memory and endurance. Run them from the project's root, as `python -m experiments.benchmarks.NAME`."""
