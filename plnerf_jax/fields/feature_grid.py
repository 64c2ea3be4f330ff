"""The fast field: a hash grid from which density is read directly, with no network for each sample."""

import dataclasses
import math
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from plnerf_jax.fields.base import Activation, Params, PointField, Samples, exp
from plnerf_jax.fields.encoding import encode
from plnerf_jax.fields.layers import Linear, Trunk
from plnerf_jax.fields.lookup import read_features
from plnerf_jax.geometry.levels import Levels
from plnerf_jax.system.errors import require, require_at_least, require_positive

# Limits on density before its activation. Under `exp`, the first two are densities of about 3 and 700.
_FIRST_CAP, _LAST_CAP, _NO_CAP = 2.2, 7.7, 1e4


class FeatureGrid(PointField):
    """A multiresolution hash grid whose density is a linear function of its features. `instant.gin` uses it.

    It is made for `@deferred`, which runs the colour network once for each ray.
    """

    activation: Activation = exp
    levels: int = 6  # The number of resolutions.
    features: int = 4  # The number of features in each level.
    coarsest: int = 20  # The coarsest level has about this number of cells, cubed.
    resolution: int = 400  # The same for the finest level. The box holds all of an unbounded scene.
    table_bits: int = 19  # A level with more vertices than 2 to this power is hashed.
    depth: int = 2  # The number of hidden layers in the colour network.
    width: int = 64  # The number of units in each.
    view_octaves: int = 1  # The number of frequencies in the encoding of the view direction.
    table_rate_factor: float = 3.0  # Multiplies the learning rate of the table.
    opened_by: float = 0.3  # The fraction of the run over which the finer half of the levels is faded in.
    # Put the vertices on a body-centred cubic lattice, on which as many of them interpolate better.
    body_centred: bool = dataclasses.field(default=False, kw_only=True)
    # For this fraction of the run, density has a rising upper limit. Light then still reaches a surface that lies
    # behind a wrong one, as in a concavity of the visual hull.
    capped_until: float = dataclasses.field(default=0.0, kw_only=True)
    # The finest level's features count for this share of the coarsest's, so that coarse levels explain what they can.
    finest_weight: float = dataclasses.field(default=1.0, kw_only=True)
    # The density that training starts from, before its activation. A plain surface forms where this fog ends rays, and
    # is carved back more readily than it is drawn forward.
    first_density: float = dataclasses.field(default=0.0, kw_only=True)

    usual_strategy: ClassVar[str] = "deferred"
    looks_up: ClassVar[bool] = True
    unused_settings: ClassVar[dict[str, str]] = {}

    def setup(self) -> None:
        shape = self.table_levels().sizes.sum(), self.features
        self.table = self.param("table", nn.initializers.normal(1e-3), shape)
        self.opened = self.param("opened", nn.initializers.ones, ())  # Not trained.
        self.cap = self.param("cap", nn.initializers.constant(_NO_CAP), ()) if self.capped_until else None  # Nor this.
        self.density = Linear(self.levels * self.features, 1, self.dtype, first_bias=self.first_density)
        self.hidden = Linear(self.levels * self.features + 3 + 6 * self.view_octaves, self.width, self.dtype)
        self.trunk = Trunk(self.depth - 1, self.width, self.dtype)
        self.rgb = Linear(self.width, 3, self.dtype)

    def geometry(self, samples: Samples) -> tuple[Array, Array]:
        opened, level = jax.lax.stop_gradient(self.opened), np.arange(self.levels)
        in_use = jnp.clip(0.5 * self.levels * (1 + opened) - level, 0, 1)
        in_use *= self.level_weights()
        if samples.variances is not None:
            # Levels finer than the pixel fade out. This is near Zip-NeRF's error function.
            cells = self.table_levels().spacings.astype(np.float32)
            in_use *= jax.lax.rsqrt(1 + 10 * samples.variances[..., :1] / cells**2)
        features = read_features(self, self.table, samples.points, in_use)
        raw = self.density(features)[..., 0]
        return raw if self.cap is None else raw - nn.softplus(raw - jax.lax.stop_gradient(self.cap)), features

    def colour(self, features: Array, views: Array) -> Array:
        return nn.sigmoid(self.rgb(self.trunk(nn.relu(self.hidden(features, encode(views, self.view_octaves))))))

    @nn.nowrap
    def table_levels(self) -> Levels:
        return Levels.over(self.box, self.coarsest, self.resolution, self.levels, self.table_bits, self.body_centred)

    @nn.nowrap
    def level_weights(self) -> np.ndarray:
        return np.geomspace(self.finest_weight**-0.5, self.finest_weight**0.5, self.levels, dtype=np.float32)

    @nn.nowrap
    def sized_for(self, resolution: float, rays: float) -> dict[str, Any]:
        coarsest = min(self.coarsest, max(2, round(resolution / 4)))
        resolution = max(coarsest + 1, round(resolution, 2 - len(str(round(resolution)))))
        levels = 2 * max(2, round((1 + math.log2(resolution / coarsest)) / 2))  # Cores share them evenly.
        rows = 3300 * math.sqrt(rays)  # In all levels. With a quarter as many, collisions cost Lego about 0.7 dB.
        return {
            "coarsest": coarsest,
            "resolution": int(resolution),
            "levels": levels,
            "table_bits": int(np.clip(round(math.log2(rows / levels)), 17, 22)),
            "width": 64 if rays < 1e7 else 96 if rays < 5e7 else 128,
        }

    @nn.nowrap
    def at_progress(self, params: Params, progress: Array) -> Params:
        if self.capped_until:
            rising = _FIRST_CAP + (_LAST_CAP - _FIRST_CAP) * progress / self.capped_until
            params = params | {"cap": jnp.where(progress < self.capped_until, rising, _NO_CAP)}
        return params | {"opened": jnp.minimum(progress / self.opened_by, 1.0)}

    @nn.nowrap
    def rate_factor(self, name: str, coverage: Array) -> float:
        return {"table": self.table_rate_factor, "opened": 0.0, "cap": 0.0}.get(name, 1.0)

    @nn.nowrap
    def regulariser(self, params: Params) -> Array:
        """An L2 penalty, so that features which the photos hardly constrain leave the coarser levels to fill in."""
        return (params["table"] ** 2).sum()

    @nn.nowrap
    def ignored_settings(self) -> dict[str, str]:
        return {"resolution": "the only level has FeatureGrid.coarsest cells"} if self.levels == 1 else {}

    @nn.nowrap
    def check(self) -> None:
        require_at_least(self, 1, "levels", "features", "table_bits", "depth", "width")
        require_at_least(self, 2, "coarsest", "resolution")
        require_at_least(self, 0, "view_octaves", "capped_until")
        require(self.capped_until < 1, f"FeatureGrid.capped_until is {self.capped_until}. Set it below 1.")
        require_positive(self, "table_rate_factor", "opened_by", "finest_weight")
        require(self.levels << self.table_bits < 2**31, "FeatureGrid.table_bits is too large to index. Lower it.")
