"""Reading a run's `config.gin`, which an earlier release or another process may have written."""

import dataclasses
import re
from pathlib import Path
from typing import Any

from plnerf_jax.config import Config
from plnerf_jax.config.build import build
from plnerf_jax.config.parsing import Reference, parse
from plnerf_jax.config.registry import named
from plnerf_jax.system.names import imported

# What a `config.gin` means by a setting that did not exist when it was written.
# Only those for which a preset or the default now says otherwise.
EARLIER: dict[str, Any] = {"Data.revision": 1, "Training.depth_centred": False, "Training.lazy_tables": False}
EARLIER |= {"Training.gradient_samples": 0, "Renderer.noise": 1.0}
EARLIER |= {"Training.planarity_weight": 0.0, "Training.robust_threshold": None}


def earlier_values(stored: str) -> dict[str, Any]:
    """The settings of `EARLIER` for which the text of a `config.gin` has a value from before today's."""
    found = {name: old for name, old in EARLIER.items() if name not in stored or f"{name} = {old}\n" in stored}
    revision = re.search(r"^Data\.revision = (\d+)", stored, re.MULTILINE)
    return found | ({"Data.revision": int(revision[1])} if revision else {})


def load_stored(*texts: str) -> Config:
    """The configuration in a stored `config.gin`'s text, then in any further bindings. It draws no warnings."""
    config = build(parse([], texts))
    return dataclasses.replace(config, excused=frozenset(config.settings().items()))


def load_to_render(path: Path) -> Config:
    """A run's `config.gin`, less any loss or optimiser from a script or notebook that this process lacks."""

    def known(item: Any) -> bool:
        name = str(item.name if isinstance(item, Reference) else item).rpartition("/")[2]
        return not name.startswith("__main__.") or bool(named(name) or imported(name))

    statements = [b for b in parse([path]) if known(b.section) and (b.name != "Training.optimiser" or known(b.value))]
    losses = [b for b in statements if b.name == "Training.losses" and isinstance(b.value, list)]
    return build([b._replace(value=list(filter(known, b.value))) if b in losses else b for b in statements])
