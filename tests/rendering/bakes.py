import numpy as np

from plnerf_jax.geometry.lattice import Lattice
from plnerf_jax.runs.baking import voxelising
from plnerf_jax.runs.baking.ray_ends import Ends


def baked_everywhere(model, params):
    blocks = voxelising.Blocks(Lattice(model.space.field_box, (32,) * 3), np.ones((8,) * 3, bool))
    ends = Ends(np.zeros((1, 3), np.float32), np.full(1, 1e-3), faint=0.01)
    raw = voxelising.raw_density(model, params["fine"], None, blocks, ends, lambda *_: None)
    return voxelising.quantised(model, blocks, raw, ends)
