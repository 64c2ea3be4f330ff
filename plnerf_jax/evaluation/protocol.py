"""How the PL-NeRF authors choose test views, near planes and mesh pieces: `Evaluation.protocol = 'authors'`."""

from pathlib import Path

from plnerf_jax.scenes import builtin

LEAST_TRIANGLES = 10_000

_CLOSE_UP_NEAR = {"0.25": 1e-4, "0.5": 0.5, "0.75": 1.0}


def for_split(scene: str, split: str) -> tuple[int, float | None]:
    """Every how many views they score, and the near plane if it is not that of training."""
    variant = scene.partition(":")[2] if builtin.is_builtin(scene) else split.partition("_")[2]
    if not split.startswith("test"):
        return 1, None
    if variant in _CLOSE_UP_NEAR:
        return 4, _CLOSE_UP_NEAR[variant]
    return 8 if variant == "random" or Path(scene, "test_transforms.json").is_file() else 1, None
