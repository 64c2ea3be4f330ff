"""Choosing a few of the training photos (`Data.train_views`)."""

from collections.abc import Sequence
from pathlib import PurePosixPath

import numpy as np

from plnerf_jax.scenes.scene import View
from plnerf_jax.scenes.settings import Data
from plnerf_jax.system.errors import UserError, listing, require, suggest

Splits = dict[str, list[View]]


def narrowed(splits: Splits, pool: list[View], data: Data) -> Splits:
    """`splits` with only the chosen training views, in the scene's order.

    `pool` has the training views before `Data.validation` and `Data.leave_out` took any. The choice is made among
    those, so that it is the few-view papers' whatever else is set. A photo that cannot serve gives way to its
    nearest neighbour in that order.
    """
    usable = [view for view in pool if view.name not in data.leave_out]
    if isinstance(asked := data.train_views, int):
        require(
            asked <= len(usable),
            f"Data.train_views is {asked}, but there are only {len(usable)} training photos. Give that or fewer.",
        )
        # Halves round to even, as in RegNeRF's LLFF loader.
        chosen = _within(usable, [pool[i] for i in np.linspace(0, len(pool) - 1, asked).round().astype(int)], pool)
    else:
        named = {_named(name, pool, splits) for name in asked or ()}
        chosen = [view for view in usable if view in named]
        require(
            len(chosen) == len(named) or (chosen and data.leave_out_misposed),
            f"Data.train_views and Data.leave_out both have {listing(sorted(v.name for v in named - {*chosen}), 3)}. "
            "Remove each from one of them.",
        )
    if not set(splits["val"]) & set(pool):
        return splits | {"train": chosen}
    spare = [view for view in usable if view not in chosen]
    require(spare, "Data.train_views leaves no photo for Data.validation. Train on fewer, or set Data.validation = 0.")
    return splits | {"train": chosen, "val": _within(spare, splits["val"], pool)}


def _within(allowed: Sequence[View], wanted: Sequence[View], pool: list[View]) -> list[View]:
    """`wanted`, with each view that is not allowed replaced by the nearest that is, while any is left."""
    index = {view: i for i, view in enumerate(pool)}
    found, spare = {*wanted} & {*allowed}, sorted(index[view] for view in {*allowed} - {*wanted})
    for i in [index[view] for view in wanted if view not in found][: len(spare)]:
        found.add(pool[spare.pop(np.abs(np.subtract(spare, i)).argmin())])
    return [view for view in pool if view in found]


def _named(name: str, pool: list[View], splits: Splits) -> View:
    """Blender's splits all have an `r_0`, so the other splits are searched only to explain a miss."""
    found = _matches(name, pool)
    require(
        len(found) < 2,
        f"Data.train_views has {name!r}, which matches {listing([view.name for view in found], 3)}. Give its folder "
        "and suffix too.",
    )
    if found:
        return found[0]
    if split := next((split for split, views in splits.items() if _matches(name, views)), None):
        remedy = "" if any(view.frame.split for view in pool) else ", or change Data.holdout"
        raise UserError(f"Data.train_views has {name!r}, which is a {split} view. Name a training photo{remedy}.")
    hint = suggest(PurePosixPath(name).stem, {PurePosixPath(view.name).stem for view in pool})
    hint = hint if len(hint) < 200 else f"The training photos are {listing([view.name for view in pool], 3)}."
    raise UserError(f"Data.train_views has {name!r}, which matches no photo. {hint}")


def _matches(name: str, views: Sequence[View]) -> list[View]:
    """Those with just this name, or else those whose name or file's path ends in it, with or without the suffix."""
    parts = PurePosixPath(name.replace("\\", "/")).parts

    def ends_so(view: View) -> bool:
        paths = PurePosixPath(view.name), PurePosixPath(view.frame.photo.name)
        return any(parts == one.parts[-len(parts) :] for path in paths for one in (path, path.parent / path.stem))

    return [view for view in views if view.name == name] or list(filter(ends_so, views))
