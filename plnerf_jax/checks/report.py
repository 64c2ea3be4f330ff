"""What `plnerf_jax.check` finds."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from plnerf_jax.scenes.scene import Scene, View
from plnerf_jax.system.errors import UserError


def verified(scene: Scene) -> Scene:
    """Decodes every file. A bad photo or mask is an error; a bad depth map, which few runs need, is a note."""

    hidden: list[bool] = []

    def read(view: View) -> str | None:
        view.rgba()
        if (mask := view.mask()) is not None:
            hidden.append(not mask.all())
        try:
            view.distances()
        except UserError as error:
            return f"Depth cannot be used: {error}"
        return None

    with ThreadPoolExecutor(4) as pool:
        problems = list(filter(None, pool.map(read, (view for views in scene.splits.values() for view in views))))
    idle = (
        ["The masks hide nothing. Black or transparent must mark what to ignore."] if hidden and not any(hidden) else []
    )
    return dataclasses.replace(scene, notes=scene.notes + problems[:1] + idle)


def as_json(scene: Scene) -> dict[str, Any]:
    space = scene.space
    return {
        "format": scene.format,
        "kind": space.kind,
        "near": space.near,
        "far": space.far,
        "box": space.box,
        "background": space.background,
        "notes": scene.notes,
        "alignment_px": scene.alignment_px,
        "splits": {
            split: [{"name": view.name} | view.camera.to_json() for view in views]
            for split, views in scene.splits.items()
        },
    }
