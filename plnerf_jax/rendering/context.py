"""The render context: a batch of rays, and the operations that a strategy builds its passes from."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from plnerf_jax.fields.base import Field, Params, Samples, Shading
from plnerf_jax.geometry.rays import Rays
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering import early_stopping, queries
from plnerf_jax.rendering.nodes import Nodes, Pass
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.rendering.queries import Queries
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.system.tuning import fusion_barrier
from plnerf_jax.volume.compositing import composite, node_weights, weights
from plnerf_jax.volume.lastaxis import max_blur
from plnerf_jax.volume.rules import interval_means


def uniform(keys: Array, stream: int, count: int) -> Float[Array, "rays count"]:
    """Numbers in [0, 1) for each ray. Each use of a ray's key has its own `stream`."""
    return jax.vmap(lambda key: jax.random.uniform(jax.random.fold_in(key, stream), (count,)))(keys)


def overrides(part: object, hook: Callable[..., object]) -> bool:
    """Whether a field or a strategy overrides this optional method. Training a plain NeRF uses none of them."""
    return getattr(getattr(part, hook.__name__), "__func__", None) is not hook


@dataclasses.dataclass(frozen=True)
class RenderContext:
    """A flat batch of rays and a field. Its methods apply the rule, the sampler and skipping for a strategy."""

    field: Field
    renderer: Renderer
    space: Space
    rays: Rays
    keys: Array | None  # One for each ray. Without them, nothing is random.
    occupancy: Occupancy | None
    hidden_from: Float[Array, "rays"]  # Each ray is occluded beyond this parameter.
    opaque_far: bool
    progress: Array | float = 1.0  # The share of the run that is done.
    expected_end: Float[Array, "rays"] | None = None  # Where an earlier pass became opaque. It only saves time.

    def uniform(self, stream: int, count: int) -> Float[Array, "rays count"]:
        """Random numbers in [0, 1), or 0.5 without keys. Each use takes a `stream` of its own, from 0 to 8."""
        if self.keys is None:
            return jnp.full((len(self.rays.near), count), 0.5)
        return uniform(self.keys, stream, count)

    def stratified(self, stream: int, count: int) -> Float[Array, "rays count"]:
        """Stratified samples of [0, 1]: one in each of `count` equal parts."""
        return (jnp.arange(count) + self.uniform(stream, count)) / count

    def along(self, fractions: Float[Array, "rays n"]) -> Float[Array, "rays n"]:
        """The ray parameters `s` at these fractions of the way from near to far."""
        return self.rays.near[:, None] + fractions * (self.rays.far - self.rays.near)[:, None]

    def resample(
        self, coarse: Pass, u: Float[Array, "rays k"], centre: bool = False, *, gradient: bool = False
    ) -> Float[Array, "rays k"]:
        """The sampler's draws from a pass. `centre` is `Renderer.centre_bins`.

        With `gradient`, they are differentiable in the pass's nodes, density and weights.
        """
        return resample(self.renderer, coarse if gradient else jax.lax.stop_gradient(coarse), u, centre)

    def at_points(self, params: Params, s: Float[Array, "rays n"], stream: int = 0) -> Pass:
        """A whole pass: one network's density and colour at sorted `s`, composited under the rule."""
        samples = Samples(self.space.points(self.rays, s))
        return self.shade(params, samples, self.sample_mask(samples, s), self.nodes(s), stream)

    def shade(
        self, params: Params, samples: Samples, mask: Bool[Array, "rays n"] | None, nodes: Nodes, stream: int
    ) -> Pass:
        """A whole pass over any samples, such as Gaussians: it queries the field, and composites on `nodes`."""
        field, at, training = self.field, self.queries(samples, stream), self.keys is not None
        if overrides(field, Field.baked):
            field, params = field.baked(params, at.samples, mask)
        if mask is None:
            raw, features = field.apply_method("geometry", params, at.samples)
            tau, (rgb, extras) = field.activation(raw + at.noise), field.shaded(params, features, at.views)
        else:
            skipping = self.renderer.skipping
            tau, (rgb, extras) = skipping.query(field, params, at, mask, nodes, self.expected_end, training)
        tau, rule = nodes.densities(tau), self.renderer.quadrature
        pixel = composite(nodes.s, tau, nodes.colours(rgb), rule, jnp.array(self.space.background))
        extras = extras and summed(extras, nodes.to_samples(node_weights(nodes.s, tau, pixel.weights, rule)))
        return Pass(pixel.rgb, pixel.opacity, pixel.weights, nodes.s, tau, nodes.positions, extras)

    def density_pass(self, params: Params, s: Float[Array, "rays n"], stream: int = 0) -> Pass:
        """A pass that queries density alone. It has weights, and its colour is black."""
        at, nodes = self.queries(Samples(self.space.points(self.rays, s)), stream), self.nodes(s)
        if (mask := self.sample_mask(at.samples, s)) is None:
            tau = queries.density(self.field, params, at)
        else:
            tau = self.renderer.skipping.query_density(self.field, params, at, mask, nodes, self.expected_end)
        tau = nodes.densities(tau)
        w = weights(nodes.s, tau, self.renderer.quadrature)
        return Pass(jnp.zeros((len(s), 3)), w.sum(axis=-1), w, nodes.s, tau, nodes.s)

    def coloured(self, black: Pass, params: Params, s: Float[Array, "rays n"], shares: Float[Array, "rays n"]) -> Pass:
        """A `density_pass` with these shares of the field's colour and extras at `s`."""
        rgb, extras = self._shading_at(params, s, shares > 0)
        return black._replace(rgb=self.blend(rgb, shares), extras=summed(extras, shares))

    def colour_at(
        self, params: Params, s: Float[Array, "rays n"], wanted: Bool[Array, "rays n"] | None = None
    ) -> Float[Array, "rays n 3"]:
        """The field's colour at `s`. With skipping, only the `wanted` samples need be evaluated."""
        return self._shading_at(params, s, wanted).rgb

    def blend(self, colours: Float[Array, "rays n 3"], shares: Float[Array, "rays n"]) -> Float[Array, "rays 3"]:
        """The pixel that has these shares of these colours, and the background for the rest."""
        rest = 1 - shares.sum(axis=-1, keepdims=True)
        return (shares[..., None] * colours).sum(axis=1) + rest * jnp.array(self.space.background)

    def nodes(self, s: Float[Array, "rays n"]) -> Nodes:
        """The nodes that the rule is applied to: these samples and the ray's two ends."""
        return Nodes.around(s, self.rays.near, self.rays.far, clear_ends=True, opaque_far=self.opaque_far)

    def cones(self, s: Float[Array, "rays n"]) -> Samples:
        """The points at `s`, each as a round Gaussian that is as wide as the pixel's cone there."""
        points = self.space.points(self.rays, s)
        # A disc's variance is a quarter of its squared radius. Along the ray, the rule does the averaging.
        variances = jax.lax.stop_gradient(self.space.footprints(self.rays, s)[..., None] ** 2 / 4)
        return Samples(points, jnp.broadcast_to(variances, points.shape))

    def noise(self, stream: int, count: int) -> Float[Array, "rays count"]:
        """The noise that training adds to raw density (`Renderer.noise`)."""
        if self.keys is None or not self.renderer.noise:
            return jnp.zeros((len(self.rays.near), count))
        draw = jax.vmap(lambda key: jax.random.normal(jax.random.fold_in(key, 100 + stream), (count,)))
        return self.renderer.noise * draw(self.keys)

    def sample_mask(self, samples: Samples, starts: Float[Array, "rays n"]) -> Bool[Array, "rays n"] | None:
        """A mask of the samples to evaluate, or None if there is no occupancy grid."""
        if self.occupancy is None:
            return None
        occupied = self.occupancy.occupied(samples.points, self.space.field_box, self.space.isolated)
        # The first occluded sample counts, since a surface may lie wholly between it and the one before.
        before = jnp.pad(starts[:, :-1], ((0, 0), (1, 0)), constant_values=-jnp.inf)
        mask = occupied & (before <= self.hidden_from[:, None])
        return mask.at[:, -1].set(True) if self.opaque_far else mask  # An opaque far end has the last one's colour.

    def after(self, coarse: Pass) -> "RenderContext":
        """The context for a later pass, which under `Renderer.march` knows roughly where each ray ends."""
        if not self.renderer.march:
            return self
        ends = jnp.where(early_stopping.visible(coarse.s, coarse.tau, self.renderer.quadrature), coarse.s, -jnp.inf)
        return dataclasses.replace(self, expected_end=jax.lax.stop_gradient(ends.max(axis=1)))

    def queries(self, samples: Samples, stream: int) -> Queries:
        """All that a field is given: the `samples` with their rays' photo, the `noise` and the `views`."""
        samples = samples.of_photo(None if self.rays.photo is None else self.rays.photo[:, None])
        return Queries(samples, self.noise(stream, samples.points.shape[1]), self.rays.views[:, None])

    def _shading_at(self, params: Params, s: Float[Array, "rays n"], wanted: Bool[Array, "rays n"] | None) -> Shading:
        at = self.queries(Samples(self.space.points(self.rays, s)), 0)
        if wanted is None or self.occupancy is None:
            return queries.shading(self.field, params, at)
        return self.renderer.skipping.query_shading(self.field, params, at, wanted)


def summed(extras: dict[str, Array], shares: Float[Array, "rays n"]) -> dict[str, Array]:
    """Each ray's sum of these shares of its samples' extras."""
    return {name: jnp.einsum("rn,rn...->r...", shares, x, precision="highest") for name, x in extras.items()}


@fusion_barrier
def resample(renderer: Renderer, coarse: Pass, u: Float[Array, "rays k"], centre: bool) -> Float[Array, "rays k"]:
    """Fine samples from the weights of a coarse pass."""
    s, tau, mass = _bins(renderer, coarse, centre)
    return renderer.sampler(s, tau, u, renderer.quadrature, mass=mass)


@fusion_barrier
def _bins(renderer: Renderer, coarse: Pass, centre: bool) -> tuple[Array, Array, Array]:
    """What the sampler draws from: the nodes, their density, and each interval's mass."""
    s, tau, mass = coarse.s, coarse.tau, coarse.weights
    mass = max_blur(mass) if renderer.resample_blur else mass
    mass = jnp.where(jnp.diff(s) > 0, mass + renderer.resample_padding, 0.0)
    return centred_bins(renderer, s) if centre else s, tau, mass


def centred_bins(renderer: Renderer, s: Float[Array, "rays n"]) -> Float[Array, "rays n"]:
    """Bin edges for resampling. Under the constant rule they are the midpoints between nodes, as in NeRF.

    Under the constant rule a ray ends only after its first opaque sample, so exact samples all fall behind the
    surface. NeRF makes up for that with this shift. Rules that read an interval at its centre are not moved.
    """
    if getattr(renderer.sampler, "centred", False):
        return s
    ends = interval_means(s, renderer.quadrature) + 0.5 * jnp.diff(s)
    return jnp.concatenate([s[:, :1], ends], axis=-1)
