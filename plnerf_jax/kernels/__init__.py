"""What exists only to make XLA fast: sparse maps, gathers and barriers. Knows no NeRF."""
