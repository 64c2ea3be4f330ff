import sys
from pathlib import Path

import jax

from plnerf_jax import config
from plnerf_jax.rendering import Model
from tests.helpers import ROOT, TINY, rays_at_origin

PACKAGE = ROOT / "plnerf_jax"


def test_nerf_is_rendered_without_gin_skipping_or_tables():
    settings = config.load(["blender_linear.gin", "small.gin", TINY])
    model = Model(settings.field, settings.renderer)
    params, rays, called = jax.eval_shape(model.init, jax.random.key(0)), rays_at_origin(2), set()
    before = sys.getprofile()
    sys.setprofile(lambda frame, *_: called.add(frame.f_code.co_filename))
    try:
        jax.eval_shape(model.render, params, rays)
    finally:
        sys.setprofile(before)
    ours = {Path(name).relative_to(PACKAGE) for name in called if Path(name).is_relative_to(PACKAGE)}
    assert Path("volume/compositing.py") in ours and {path.parts[0] for path in ours}.isdisjoint({"config", "kernels"})
    assert {path.stem for path in ours}.isdisjoint({"skipping", "early_stopping", "occupancy", "queries", "lattice"})
