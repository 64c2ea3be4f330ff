"""Flax modules that turn samples into density and colour. They know no quadrature rule."""

from plnerf_jax.fields.base import ConeField, Field, PointField, Samples, SplitField, VoxelField
from plnerf_jax.fields.diver import DIVeR
from plnerf_jax.fields.feature_grid import FeatureGrid
from plnerf_jax.fields.grid import Grid
from plnerf_jax.fields.hash_grid import HashGrid
from plnerf_jax.fields.nerf import MipNeRF, NeRF

__all__ = [
    "ConeField",
    "DIVeR",
    "FeatureGrid",
    "Field",
    "Grid",
    "HashGrid",
    "MipNeRF",
    "NeRF",
    "Samples",
    "PointField",
    "SplitField",
    "VoxelField",
]

BUILT_IN = (NeRF, MipNeRF, DIVeR, Grid, HashGrid, FeatureGrid)
