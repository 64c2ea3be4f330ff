"""Errors, files, locks, devices, clusters and command-line flags. Knows no NeRF."""
