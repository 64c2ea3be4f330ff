"""A ray's photo and a field's extra outputs, under each way of rendering."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from plnerf_jax import config
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering import Model, Renderer, Strategy, strategies
from plnerf_jax.system.errors import UserError
from plnerf_jax.volume.rules import constant, linear_colour, linear_emission
from tests.helpers import TINY, Balls, rays_at_origin, slow
from tests.rendering.bakes import baked_everywhere

BLACK = Space(isolated=True, background=(0.0, 0.0, 0.0))
PHOTOS = np.array([0, 3, -1, 7, 2, 5], np.int32)


def telling(field):
    """The field with its own colour, 1, its samples' photo and the view direction as extras."""

    class Telling(type(field)):
        def geometry(self, samples):
            raw, features = super().geometry(samples)
            return raw, jnp.concatenate([features, samples.photo[..., None].astype(float)], axis=-1)

        def colour(self, features, views):
            return super().colour(features[..., :-1], views)

        def extras(self, features, views):
            photo = features[..., -1]
            return {"rgb": self.colour(features, views), "one": jnp.ones_like(photo), "photo": photo, "view": views}

    return Telling(**{one.name: getattr(field, one.name) for one in dataclasses.fields(field) if one.name != "parent"})


def assert_composited(model, occupancy=None, like_colour=True):
    rays = rays_at_origin(len(PHOTOS), spread=0.2).of_photo(PHOTOS)
    final = jax.jit(lambda key: model.render(model.init(key), rays, None, occupancy)[-1])(jax.random.key(0))
    opacity = np.asarray(final.extras["one"])
    assert opacity.max() > 0.01  # An untrained DIVeR is nearly clear.
    np.testing.assert_allclose(final.extras["photo"], PHOTOS * opacity, atol=1e-4)
    np.testing.assert_allclose(final.extras["view"], rays.views * opacity[:, None], atol=1e-5)
    if model.strategy.trains:  # Gauss-Laguerre has weights of its own.
        np.testing.assert_allclose(opacity, final.opacity, atol=2e-3 if occupancy else 1e-5)
    if like_colour:
        np.testing.assert_allclose(final.extras["rgb"], final.rgb, atol=1e-5)


@pytest.mark.parametrize("name", ["hierarchical", *slow(*sorted({*strategies.BUILT_IN} - {"hierarchical"}))])
def test_each_strategy_tells_the_photo_and_composites_extras_as_it_does_colour(name):
    preset = {"voxels": "diver", "cones": "mipnerf", "multinerf": "mipnerf"}.get(name, "blender")
    settings = config.load([f"{preset}_linear.gin", "small.gin", TINY], f"Renderer.strategy = @{name}")
    model = Model(telling(settings.field), settings.renderer, BLACK)
    voxels = baked_everywhere(model, jax.jit(model.init)(jax.random.key(0))) if name == "baked" else None
    assert_composited(model, voxels, like_colour=name != "deferred")


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"quadrature": constant, "opaque_far": True},
        {"quadrature": linear_emission, "skip": True},
        {"quadrature": linear_colour, "skip": True, "march": True},
    ],
)
def test_they_follow_the_rule_and_skipping(options):
    model = Model(telling(Balls()), Renderer(num_coarse=32, num_fine=0, occupancy_resolution=12, **options), BLACK)
    grid = jax.jit(model.occupancy_grid)({"fine": {"gain": jnp.ones(())}}) if model.renderer.skip else None
    assert_composited(model, grid)


@pytest.mark.slow
def test_gradients_of_extras_pass_through_skipping_and_early_stopping():
    class Coded(Balls):
        def setup(self):
            super().setup()
            self.codes = self.param("codes", nn.initializers.ones, (self.training_photos + 1,))

        def geometry(self, samples):
            raw, points = super().geometry(samples)
            return raw, jnp.concatenate([points, self.codes[samples.photo][..., None]], axis=-1)

        def colour(self, features, views):
            return features[..., :3]

        def extras(self, features, views):
            return {"code": features[..., 3]}

    renderer = Renderer(num_coarse=32, num_fine=0, occupancy_resolution=12, skip=True, march=True)
    model = Model(Coded(), renderer, dataclasses.replace(BLACK, training_photos=8))
    rays, keys = rays_at_origin(6, spread=0.3).of_photo(PHOTOS), jax.random.split(jax.random.key(0), 6)

    def total(params):
        final = model.render(params, rays, keys, model.occupancy_grid(jax.lax.stop_gradient(params)))[-1]
        return final.extras["code"].sum(), final.opacity

    grads, opacity = jax.jit(jax.grad(total, has_aux=True))(model.init(jax.random.key(0)))
    expected = np.zeros(9)
    expected[PHOTOS] = opacity
    np.testing.assert_allclose(grads["fine"]["codes"], expected, atol=2e-3)
    assert expected.sum() > 3


def test_rays_without_a_photo_and_points_without_a_ray_have_minus_one():
    class Seeing(Balls):
        def geometry(self, samples):
            return self.gain * jnp.ones(samples.photo.shape), jnp.stack([1.0 + samples.photo] * 3, axis=-1)

        def colour(self, features, views):
            return features

    model, rays = Model(Seeing(), Renderer(num_coarse=4, num_fine=0), BLACK), rays_at_origin(2)
    params = {"fine": {"gain": jnp.ones(())}}
    assert rays.photo is None and not jax.jit(model.render)(params, rays)[-1].rgb.any()
    assert not model.query(params, rays.origins, rays.views)[1].any()


@pytest.mark.parametrize(
    ("method", "result", "said"),
    [
        ("colour", lambda x: jnp.concatenate([x, x], axis=-1), r"Wrong.colour gave the shape \(1, 6\) .* extras\("),
        ("colour", lambda x: x[..., 0], r"Wrong.colour gave the shape \(1,\)"),
        ("colour", lambda x: (x, x), "Wrong.colour gave tuple"),
        ("extras", lambda x: x, "must return a dictionary"),
        ("extras", lambda x: {"../a": x}, "only letters"),
        ("extras", lambda x: {"a": x[..., None]}, r"gave the shape \(1, 3, 1\) as 'a'"),
        ("extras", lambda x: {"a": x.reshape(-1, 3)}, r"as 'a', for samples of the shape \(37, 4\)"),
    ],
)
def test_outputs_of_the_wrong_shape_get_a_message(method, result, said):
    field = type("Wrong", (Balls,), {method: lambda self, features, views: result(features)})()
    with pytest.raises(UserError, match=said):
        Model(field, Renderer(num_coarse=4, num_fine=0)).trial()


def test_a_strategy_that_drops_the_extras_is_refused_by_name():
    class Black(Strategy):
        def render(self, context, params):
            return [context.density_pass(params["fine"], context.along(context.stratified(0, 4)))]

    with pytest.raises(UserError, match="Telling has extras, but the last pass of @Black lacks them"):
        Model(telling(Balls()), Renderer(strategy=Black())).trial()
