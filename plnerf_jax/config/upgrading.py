"""The format of a run's folder, and what the `config.gin` of an earlier format means today."""

from pathlib import Path
from typing import Any

from plnerf_jax.config.registry import Binding
from plnerf_jax.system.errors import UserError, require
from plnerf_jax.system.files import read_json

# It is stamped in `run.json`. A new setting whose default changes what a stored run does needs a new format.
FORMAT = 2
# Format 1 gained these settings over four releases, and a file that lacks one means this value.
_BEFORE_THEY_EXISTED: dict[str, Any] = {
    "Data.revision": 1,
    "Training.depth_centred": False,
    "Training.lazy_tables": False,
    "Training.gradient_samples": 0,
    "Training.planarity_weight": 0.0,
    "Training.robust_threshold": None,
    "proposal.cones": False,
}
_RENAMED = {"Grid.opacity_rate_factor": "density_rate_factor", "Grid.start_opacity": "start_density"}


def format_of(run: Path) -> int:
    """The format that is stamped in a run's folder."""
    stored = read_json(run / "run.json")
    stamp = stored.get("format") if isinstance(stored, dict) else None
    if not isinstance(stamp, int):
        raise UserError(f"{run / 'run.json'} is damaged, or not this program's: it has no format. Name another folder.")
    require(stamp <= FORMAT, f"{run} has run format {stamp}, newer than this version's {FORMAT}. Upgrade plnerf_jax.")
    return stamp


def upgraded(statements: list[Binding], stamp: int = FORMAT) -> list[Binding]:
    """The statements of a file of that format, as today's format has them.

    A file with no stamp, such as a copy outside its run, gains nothing. Its old names can mean only one thing.
    """
    statements = [b._replace(setting=_RENAMED.get(b.name, b.setting)) for b in statements]
    if stamp >= 2:
        return statements
    present = {binding.name for binding in statements}
    lacking = [(name.split("."), old) for name, old in _BEFORE_THEY_EXISTED.items() if name not in present]
    added = [Binding("", section, name, old, "run format 1", general=True) for (section, name), old in lacking]
    return added + statements
