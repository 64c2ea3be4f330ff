"""The released `training.photos`, whose parts are now in `training/capture`, and what `training.losses` has lost."""

from plnerf_jax.training.capture.exposure import log_gains, with_exposure
from plnerf_jax.training.capture.parameters import PHOTOS as KEY
from plnerf_jax.training.capture.parameters import initial, rate_factor
from plnerf_jax.training.capture.planarity import bending as planarity
from plnerf_jax.training.capture.poses import pull_poses, refined, refined_rays, without_sliding
from plnerf_jax.training.capture.robust import maps_of as residual_maps
from plnerf_jax.training.objective import squared_error as photometric

__all__ = ["KEY", "initial", "log_gains", "planarity", "pull_poses", "rate_factor", "refined", "refined_rays"]

__all__ += ["photometric", "residual_maps", "with_exposure", "without_sliding"]
