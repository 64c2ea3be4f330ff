"""Flax modules that turn samples into density and colour. They know no quadrature rule."""

from plnerf_jax.fields.base import ConeField, Field, PointField, Samples, VoxelField
from plnerf_jax.fields.diver import DIVeR
from plnerf_jax.fields.feature_grid import FeatureGrid
from plnerf_jax.fields.grid import Grid
from plnerf_jax.fields.hash_grid import HashGrid
from plnerf_jax.fields.mipnerf360 import MipNeRF360
from plnerf_jax.fields.nerf import MipNeRF, NeRF

__all__ = [
    "ConeField",
    "DIVeR",
    "FeatureGrid",
    "Field",
    "MipNeRF",
    "MipNeRF360",
    "NeRF",
    "Samples",
    "PointField",
    "VoxelField",
]

BUILT_IN = (NeRF, MipNeRF, MipNeRF360, DIVeR, FeatureGrid, Grid, HashGrid)
