"""Baking a run: where its rays end, its density there as voxels, and keeping those beside the run."""
