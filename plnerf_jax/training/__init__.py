"""Batches, losses, the step, and checkpoints."""
