import jax
import numpy as np
import pytest

from plnerf_jax.fields import FeatureGrid, Samples
from plnerf_jax.system.errors import UserError

SMALL = FeatureGrid(levels=3, features=2, coarsest=3, resolution=9, width=4)
SAMPLES = Samples(np.random.default_rng(0).uniform(-1, 1, (200, 3)).astype(np.float32))


def drawn(field):
    params = jax.jit(field.init)(jax.random.key(0), SAMPLES, SAMPLES.points)["params"]
    return params | {"table": 1e4 * params["table"]}


def geometry(field, params):
    return jax.jit(lambda params: field.apply_method("geometry", params, SAMPLES))(params)


def test_the_cap_on_density_rises_and_is_gone_from_the_trained_field():
    capped = SMALL.clone(capped_until=0.4, opened_by=1e-6)
    params = drawn(capped)
    free = geometry(SMALL, {name: x for name, x in params.items() if name != "cap"})[0]
    early, later, after = (geometry(capped, capped.at_progress(params, share))[0] for share in (0.01, 0.3, 0.4))
    assert 2 < early.max() < 2.5 < later.max() < 7 < free.max()
    np.testing.assert_allclose([early[free < -8], later[free < -8]], [free[free < -8]] * 2, atol=1e-3)
    np.testing.assert_allclose([after, geometry(capped, params)[0]], [free] * 2, atol=1e-5)
    assert "cap" not in drawn(SMALL), "A run from before this setting has no such parameter."
    with pytest.raises(UserError, match="capped_until is 1.0. Set it below 1"):
        SMALL.clone(capped_until=1.0).check()


def test_finer_levels_count_for_less():
    params = drawn(SMALL)
    even, weighted = (geometry(field, params)[1] for field in (SMALL, SMALL.clone(finest_weight=0.25)))
    np.testing.assert_allclose(weighted, even * np.repeat([2, 1, 0.5], 2), rtol=1e-5)
