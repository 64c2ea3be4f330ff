"""What training minimises.

Every loss is a function of `Inputs` that returns its weighted value, whether it is built in, a strategy's or a user's.
Most return one value for each ray. Those marked with `@regulariser` get no rays of the batch, and return one.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Shaped, UInt8

from plnerf_jax.fields.base import Params
from plnerf_jax.geometry.cameras import CameraTable
from plnerf_jax.geometry.rays import Rays
from plnerf_jax.rendering.context import uniform
from plnerf_jax.rendering.model import Model, users_bindings
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.system.errors import UserError, require
from plnerf_jax.system.tuning import platform
from plnerf_jax.training import losses
from plnerf_jax.training.batches import Shared
from plnerf_jax.training.capture.planarity import planarity
from plnerf_jax.training.capture.robust import pixel_weights, residual_maps
from plnerf_jax.training.drawing import Batch
from plnerf_jax.training.ray_batches import RayBatch
from plnerf_jax.training.settings import Training, is_on
from plnerf_jax.training.shared_rays import divided
from plnerf_jax.volume.compositing import over

_CLEAR, _USUAL_DISTANCE = 1.5, 4.0  # In the normal frame: from a camera, and between cameras and the subject.
# An accelerator evaluates a regulariser of this period or less at every step, rather than wait for a branch.
_OFTEN = 4
_OF_LOSSES, _OF_OTHER_RAYS = 2**32 - 1, 2**32 - 2  # Folded into a step's key. The batch counts up from 0 and 2**31.


class Inputs(NamedTuple):
    """What a loss is given: some rays of a batch, their passes and photos, the parameters and the settings."""

    passes: list[Pass]  # The coarse passes, and last the image.
    rays: Rays
    params: Params  # The parameters of each network. The final one is "fine".
    progress: Float[Array, ""]  # From 0 at the first step towards 1 at the last.
    rgba: UInt8[Array, "rays 4"]  # The photos' pixels, from 0 to 255.
    distances: Float[Array, "rays hypotheses"] | None  # True depth, if a built-in loss uses it. 0 is unknown.
    depth_share: Float[Array, ""]  # The share of the whole batch that has true depth.
    keys: Array  # A random key for each ray.
    model: Model
    training: Training
    pixel_count: Array | float = 1.0  # The number of pixels in all training photos.
    pixels: Batch | None = None  # The view, column and row that each ray was drawn from, and its `Data.extras`.
    sizes: Int[Array, "views 2"] | None = None  # Each view's width and height.
    cameras: CameraTable | None = None  # The training views' cameras, as `model.space.rays` takes them.
    occupancy: Occupancy | None = None  # The occupancy grid, if the model skips empty space.
    seed: Any = 0  # The run's seed.
    step: Any = 0  # The number of steps taken.
    axis: str | None = None  # The name of the devices, if they all have these very inputs.

    @classmethod
    def without_rays(
        cls,
        params: Params,
        shared: Shared,
        model: Model,
        training: Training,
        occupancy: Occupancy | None = None,
        axis: str | None = None,
    ) -> Self:
        """The inputs for a regulariser."""
        known = {"params": params, "model": model, "training": training, "occupancy": occupancy, "axis": axis}
        return cls._make(map((shared._asdict() | known).get, cls._fields))

    @classmethod
    def of(
        cls,
        passes: list[Pass],
        rays: Rays,
        params: Params,
        batch: RayBatch,
        model: Model,
        training: Training,
        occupancy: Occupancy | None = None,
    ) -> Self:
        """The inputs for a batch and its passes."""
        pixels: Any = batch.pixels
        return cls.without_rays(params, batch.shared, model, training, occupancy)._replace(
            passes=passes, rays=rays, rgba=pixels.rgba, distances=pixels.distances, keys=batch.keys, pixels=pixels
        )

    @property
    def key(self) -> Array:
        """A random key that is new at each step, and the same for every block and device."""
        return self._key(_OF_LOSSES)

    def _key(self, use: int) -> Array:
        return jax.random.fold_in(jax.random.fold_in(jax.random.key(self.seed), self.step), jnp.uint32(use))

    def render(self, rays: Rays) -> list[Pass]:
        """The passes of any other rays, of any shape, rendered as the batch is. The devices share a regulariser's."""
        shape, progress = jnp.shape(rays.near), self.training.annealing(self.progress)
        flat = jax.tree.map(lambda x: jnp.reshape(x, (-1, *jnp.shape(x)[len(shape) :])), rays)
        per_ray = flat, jax.random.split(self._key(_OF_OTHER_RAYS), len(flat.near))

        def render(params: Params, per_ray: tuple[Rays, Array]) -> list[Pass]:
            return self.model.render(params, *per_ray, self.occupancy, progress)

        passes = divided(render, self.params, per_ray, self.axis) if self.axis else render(self.params, per_ray)
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), passes)

    def patches(self, values: Shaped[Array, "rays *rest"]) -> Shaped[Array, "patches side side *rest"]:
        """Any values of the rays, as the squares of `Training.patch_size`."""
        side = self.training.patch_size
        require(
            side > 1, "A loss calls inputs.patches, but rays are drawn singly. Set Training.patch_size, such as to 8."
        )
        return values.reshape(-1, side, side, *values.shape[1:])

    @property
    def target(self) -> Float[Array, "rays 3"]:
        """The photos' colours over the scene's background, as the passes' are."""
        return jnp.asarray(over(self.rgba, jnp.array(self.model.space.background)))

    @property
    def robust_weights(self) -> Float[Array, "rays"]:
        """What each pixel's colour counts for, which is 1 without `Training.robust_threshold`."""
        return jnp.ones(len(self.rgba)) if self.training.robust_threshold is None else pixel_weights(self)


Loss = Callable[[Inputs], Float[Array, "rays"]]


def regulariser(loss: Loss | None = None, *, every: int = 1) -> Any:
    """A decorator for a loss that needs no rays of the batch, returns one number and is evaluated once for each step.

    Its `inputs` have no passes, rays or pixels. With their `key`, `cameras` and `render`, it can render views that no
    photo has. A costly one can be applied only `every` few steps, at that many times its weight.
    """
    require(isinstance(every, int) and every >= 1, f"A regulariser has every={every!r}. Give a whole number above 0.")

    def mark(loss: Loss) -> Loss:
        loss.regulariser_every = every  # type: ignore[attr-defined]
        return loss

    return mark(loss) if loss else mark


def photometric(inputs: Inputs) -> Float[Array, "rays"]:
    """The mean squared error of the final pass, or its Charbonnier loss."""
    return _error(inputs, inputs.passes[-1])


def coarse(inputs: Inputs) -> Float[Array, "rays"]:
    """The same for the passes before it."""
    return inputs.training.coarse_weight * jnp.asarray(sum(_error(inputs, one) for one in inputs.passes[:-1]))


def sparsity(inputs: Inputs) -> Float[Array, "rays"]:
    return inputs.training.sparsity_weight * losses.sparsity(inputs.model, inputs.passes[-1])


def distortion(inputs: Inputs) -> Float[Array, "rays"]:
    """By default it is phased in, because at full strength it would fix surfaces wherever they first appear."""
    full = inputs.training.distortion_weight
    weight = full * inputs.progress**2 if inputs.training.phase_in_distortion else full
    return weight * losses.distortion(inputs.passes[-1], inputs.rays)


def clearance(inputs: Inputs) -> Float[Array, "rays"]:
    """Against floaters. A plain wall is explained as well by a patch just before one camera, which no other sees."""
    near, reach = inputs.rays.near, jnp.array(_CLEAR)
    if inputs.training.relative_clearance:  # Or it would take in the ground below a close-up, and push that away.
        reach *= jnp.minimum(jnp.linalg.norm(jax.lax.stop_gradient(inputs.rays.origins), axis=-1) / _USUAL_DISTANCE, 1)
    return inputs.training.clearance_weight * losses.nearness(inputs.passes[-1], near, jnp.maximum(reach, 1.2 * near))


def depth(inputs: Inputs) -> Float[Array, "rays"]:
    model, training = inputs.model, inputs.training
    assert inputs.distances is not None
    k = model.renderer.num_fine or model.renderer.num_coarse
    u = (jnp.arange(k) + uniform(inputs.keys, 50, k)) / k
    misses = losses.depth(model, inputs.passes[-1], inputs.rays, inputs.distances, u, training.depth_centred)
    return (
        training.depth_weight * misses / (1 if training.depth_over_all_rays else jnp.maximum(inputs.depth_share, 1e-9))
    )


def points(inputs: Inputs) -> Float[Array, "rays"]:
    """Phased out, since the points show where to start, but are less exact than the photos."""
    if inputs.distances is None:
        return jnp.zeros(len(inputs.rgba))
    misses = sum(
        losses.expected_depth_error(inputs.model, one, inputs.rays, inputs.distances[:, 0]) for one in inputs.passes
    )
    return inputs.training.points_weight * (1 - inputs.progress) ** 2 * misses / jnp.maximum(inputs.depth_share, 0.02)


@regulariser(every=4)  # It touches every cell of a grid.
def smoothness(inputs: Inputs) -> Float[Array, ""]:
    """The fields' own regularisers, such as total variation. They count for less the more pixels there are."""
    total = sum(module.regulariser(inputs.params[name]) for name, module in inputs.model.modules.items())
    return inputs.training.smoothness_weight / inputs.pixel_count * jnp.asarray(total)


def all_losses(model: Model, training: Training) -> dict[str, Loss]:
    """Every loss in use, under the name that it is logged by."""
    in_use: list[tuple[Loss, object]] = [
        (photometric, True),
        (coarse, model.num_passes > 1 and model.strategy.coarse_images),
        (sparsity, is_on(training.sparsity_weight)),
        (distortion, is_on(training.distortion_weight)),
        (clearance, is_on(training.clearance_weight) and model.space.kind == "unbounded"),
        (depth, is_on(training.depth_weight)),
        (points, is_on(training.points_weight)),
        (planarity, is_on(training.planarity_weight)),
        (residual_maps, training.robust_threshold),
        *((loss, True) for loss in training.losses),
        (smoothness, is_on(training.smoothness_weight)),
    ]
    found = dict(model.strategy.loss_terms())
    for loss in (loss for loss, used in in_use if used):
        name = getattr(loss, "__name__", None) or getattr(getattr(loss, "func", loss), "__name__", type(loss).__name__)
        found[name if name not in found else f"{name}_{len(found)}"] = loss
    return found


def period(loss: Loss) -> int:
    """The steps between a regulariser's uses, and 0 for a loss on rays."""
    return getattr(loss, "regulariser_every", 0) or getattr(getattr(loss, "func", None), "regulariser_every", 0)


def terms(model: Model, training: Training) -> dict[str, Loss]:
    """The losses on rays."""
    return {name: loss for name, loss in all_losses(model, training).items() if not period(loss)}


def regularisers(model: Model, training: Training) -> dict[str, Loss]:
    """The losses that get no rays."""
    return {name: loss for name, loss in all_losses(model, training).items() if period(loss)}


def has_own_regulariser(model: Model, training: Training) -> bool:
    """Whether there is one besides `smoothness`. It traces nothing, so it does not start JAX."""
    return any(map(period, (*training.losses, *model.strategy.loss_terms().values())))


def evaluate(inputs: Inputs, chosen: dict[str, Loss] | None = None) -> dict[str, Float[Array, "rays"]]:
    """Each of the `chosen` losses for each ray. By default, they are all the `terms`."""
    chosen = terms(inputs.model, inputs.training) if chosen is None else chosen
    return {name: _value(name, loss, inputs) for name, loss in chosen.items()}


def regulariser_values(inputs: Inputs) -> dict[str, Float[Array, ""]]:
    """Each regulariser's value, for inputs from `Inputs.without_rays`."""
    return evaluate(inputs, regularisers(inputs.model, inputs.training))


def add_regularisers(grads: Params, inputs: Inputs, own: Callable[[Params], Params] = lambda whole: whole) -> Params:
    """Adds the gradient of each regulariser that is due at this step. `own` takes this device's part of it."""

    def add(name: str, loss: Loss, grads: Params) -> Params:
        def value(params: Params) -> Array:
            return period(loss) * _value(name, loss, inputs._replace(params=params))

        return jax.tree.map(jnp.add, grads, own(jax.grad(value)(inputs.params)))

    for name, loss in regularisers(inputs.model, inputs.training).items():
        due, with_it = inputs.step % period(loss) == 0, functools.partial(add, name, loss)
        grads = platform().only_if(due, with_it, grads, cheap=period(loss) <= _OFTEN)
    return grads


def _value(name: str, loss: Loss, inputs: Inputs) -> Array:
    with users_bindings(inputs.model, getattr(loss, "func", loss)):
        value = loss(inputs)
    shape, side = getattr(value, "shape", None), inputs.training.patch_size
    if shape == (() if period(loss) else inputs.rays.near.shape):
        return value
    if not period(loss) and side > 1 and inputs.pixels is not None:
        counted = inputs.patches(jnp.asarray(inputs.pixels.weight)) > 0
        if shape == counted.shape:
            return value.ravel()
        if shape == counted.shape[:1]:  # The value of a patch would depend on any masked pixel in it.
            return jnp.repeat(jnp.where(counted.all(axis=(1, 2)), value, 0.0), side**2)
    raise _wrong_shape(name, loss, inputs, value)


def _wrong_shape(name: str, loss: Loss, inputs: Inputs, value: object) -> UserError:
    gave = f"the shape {value.shape}" if hasattr(value, "shape") else f"a {type(value).__name__}"
    if period(loss):
        return UserError(f"The regulariser {name} gave {gave}. Return a single number, as a JAX array.")
    return UserError(
        f"The loss {name} gave {gave} for a trial of {len(inputs.rays.near)} rays. Return one value for each "
        f"ray{' or each patch' * (inputs.training.patch_size > 1)}: average over any other axis. A loss on the "
        "parameters alone takes @training.regulariser."
    )


def _error(inputs: Inputs, rendered: Pass) -> Float[Array, "rays"]:
    model = inputs.model
    usual = behind = jnp.array(model.space.background)
    if inputs.training.random_background and model.space.isolated and not (model.opaque_far or model.space.backdrop):
        behind = uniform(inputs.keys, 51, 3)
    weights = inputs.robust_weights
    rgb = rendered.rgb + (1 - rendered.opacity[:, None]) * (behind - usual)  # Both pixels are put over `behind`.
    errors = (rgb - over(inputs.rgba, behind)) ** 2
    if padding := inputs.training.charbonnier:
        errors = jnp.sqrt(errors + padding**2)
    return weights * errors.mean(axis=-1)
