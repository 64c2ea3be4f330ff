"""What training minimises: named terms, the built-in ones and the user's alike."""

import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt8

from plnerf_jax.errors import UserError, require
from plnerf_jax.fields.base import Params
from plnerf_jax.geometry.rays import Rays
from plnerf_jax.rendering.job import uniform
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.scenes import images
from plnerf_jax.training import losses, photos, shards
from plnerf_jax.training.batches import Pixels
from plnerf_jax.training.settings import Training
from plnerf_jax.volume.rules import Rule

_PRIOR_EVERY = 4  # The smoothness prior touches every cell, so it is applied this rarely and this many times as hard.
_CLEAR = 1.5  # In the normal frame, where cameras stand about 4 from the subject.


class Inputs(NamedTuple):
    """What a loss is given: one block of a batch."""

    passes: list[Pass]  # The last is the image.
    rays: Rays
    params: Params  # By network. The final one is "fine".
    progress: Float[Array, ""]  # From 0 at the first step towards 1 at the last.
    rgba: UInt8[Array, "rays 4"]
    distances: Float[Array, "rays hypotheses"] | None  # True depth, if a built-in loss has it read. 0: unknown.
    depth_share: Float[Array, ""]  # The share of the whole batch that has true depth.
    keys: Array  # One for each ray.
    model: Model
    training: Training

    @property
    def target(self) -> Float[Array, "rays 3"]:
        """The photos' colours over the scene's background, as the passes' are."""
        return jnp.asarray(images.over(self.rgba, jnp.array(self.model.space.background)))


Loss = Callable[[Inputs], Float[Array, "rays"]]


def photometric(inputs: Inputs) -> Float[Array, "rays"]:
    return _error(inputs, inputs.passes[-1])


def coarse(inputs: Inputs) -> Float[Array, "rays"]:
    return inputs.training.coarse_weight * jnp.asarray(sum(_error(inputs, one) for one in inputs.passes[:-1]))


def sparsity(inputs: Inputs) -> Float[Array, "rays"]:
    return inputs.training.sparsity_weight * losses.sparsity(inputs.model, inputs.passes[-1])


def distortion(inputs: Inputs) -> Float[Array, "rays"]:
    """Phased in, because at full strength it would fix surfaces wherever they first appear."""
    return inputs.training.distortion_weight * inputs.progress**2 * losses.distortion(inputs.passes[-1], inputs.rays)


def clearance(inputs: Inputs) -> Float[Array, "rays"]:
    """A plain surface is as well explained by a patch just before one camera, where no other view can object."""
    near = inputs.rays.near
    return inputs.training.clearance_weight * losses.nearness(inputs.passes[-1], near, jnp.maximum(_CLEAR, 1.2 * near))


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
    misses = sum(losses.expected_miss(inputs.model, one, inputs.rays, inputs.distances[:, 0]) for one in inputs.passes)
    return inputs.training.points_weight * (1 - inputs.progress) ** 2 * misses / jnp.maximum(inputs.depth_share, 0.02)


def terms(model: Model, training: Training) -> dict[str, Loss]:
    """Every loss in use, under the name that it is logged by."""
    built_in: dict[Loss, object] = {
        photometric: True,
        coarse: model.num_passes > 1 and model.strategy.coarse_images,
        sparsity: training.sparsity_weight,
        distortion: training.distortion_weight,
        clearance: training.clearance_weight and model.space.kind == "unbounded",
        depth: training.depth_weight,
        points: training.points_weight,
    }
    found: dict[str, Loss] = {
        name: functools.partial(_on_passes, loss) for name, loss in model.strategy.losses().items()
    }
    for loss in (*(loss for loss, used in built_in.items() if used), *training.losses):
        name = getattr(getattr(loss, "func", loss), "__name__", type(loss).__name__)
        found[name if name not in found else f"{name}_{len(found)}"] = loss
    return found


def evaluate(inputs: Inputs) -> dict[str, Float[Array, "rays"]]:
    count, found = len(inputs.rays.near), {}
    for name, loss in terms(inputs.model, inputs.training).items():
        with inputs.model.renderer.ambient.in_force():
            found[name] = value = loss(inputs)
        shape = getattr(value, "shape", None)
        gave = f"a {type(value).__name__}" if shape is None else f"the shape {shape}"
        require(
            shape == (count,),
            f"The loss {name} gave {gave} for {count} rays. Return one value for each ray: average over any other "
            "axis, or spread a single number with jnp.full(len(inputs.target), value).",
        )
    return found


def check(model: Model, training: Training, pixels: Pixels | None = None) -> None:
    """Raises `UserError` unless the strategy and each loss can be trained. Computes nothing."""
    require(
        model.strategy.trains,
        f"The strategy @{model.strategy.name} only renders. Train without it, then give eval or render "
        f"--gin_bindings='Renderer.strategy = @{model.strategy.name}'.",
    )
    require(
        not training.refine_poses or model.strategy.moves_rays(model.renderer),
        f"Training.refine_poses needs gradients to reach the rays, and under @{model.strategy.name} with these "
        "settings they do not. Set Renderer.skip = False, or refine with capture.gin and train on the poses "
        "that it writes.",
    )
    for name, loss in terms(model, training).items():
        try:
            inspect.signature(loss).bind(None)
        except TypeError as error:
            raise UserError(
                f"The loss {name} cannot be called with the inputs alone ({error}). Define it as {name}(inputs), "
                "and give each further argument a default or a binding."
            ) from None

    def attempt(params: Params, rays: Rays, passes: list[Pass]) -> object:
        count, one = len(rays.near), jnp.ones(())
        rgba, known = jnp.zeros((count, 4), jnp.uint8), pixels.draw(0, training).distances if pixels else None
        distances = None if known is None else jnp.ones((count, known.shape[-1]))
        params = params | photos.initial(training, pixels.photos if pixels else 1)
        keys = jax.random.split(jax.random.key(0), count)
        return evaluate(Inputs(passes, rays, params, one, rgba, distances, one, keys, model, training))

    jax.eval_shape(attempt, *model.trial())


def with_priors(
    grads: Params, model: Model, training: Training, params: Params, pixel_count: Array, step: Array
) -> Params:
    """Adds to shards of a gradient that of what is asked of the parameters themselves, once for a step."""
    if not training.smoothness_weight:
        return grads
    # A prior counts for less the more pixels there are to overrule it.
    strength = _PRIOR_EVERY * training.smoothness_weight / pixel_count
    prior = jax.grad(lambda p: strength * sum(module.roughness(p[name]) for name, module in model.modules.items()))
    return jax.lax.cond(
        step % _PRIOR_EVERY == 0, lambda g: jax.tree.map(jnp.add, g, shards.own(prior(params))), lambda g: g, grads
    )


def _on_passes(loss: Callable[[list[Pass], Rule], Array], inputs: Inputs) -> Float[Array, "rays"]:
    return loss(inputs.passes, inputs.model.renderer.quadrature)


def _error(inputs: Inputs, rendered: Pass) -> Float[Array, "rays"]:
    model = inputs.model
    usual = behind = jnp.array(model.space.background)
    if inputs.training.random_background and model.space.isolated and not model.opaque_far:
        behind = uniform(inputs.keys, 51, 3)
    return losses.photometric(rendered, inputs.rgba, usual, behind)
