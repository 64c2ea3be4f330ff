"""The limits on a configuration, which lie far above real use. docs/configuration.md states them."""

import contextlib
import io
import math
import tokenize
from collections.abc import Callable
from pathlib import Path
from typing import Any

from plnerf_jax.system.errors import MOST_DIGITS, UserError, require, shortened

MOST_CHARACTERS = 1_000_000  # Of all that is read, and again of all values once their macros are written out.
MOST_NESTED = 100  # Brackets within brackets, macros within macros, or files within files.
MOST_FILES = 1000
_LONGEST_NUMBER, _MOST_JOINED = 100, 1000

# The largest size of each setting that has one of these names, whatever its section. Past it, merely building the
# model would stall or overflow. Whether a smaller value fits in memory is checked later.
_LARGEST = {
    100: "octaves view_octaves generator_octaves levels table_bits supersample min_supersample occupancy_margin",
    1000: "depth generator_depth",
    10**4: "steps_per_dispatch",
    10**5: "num_coarse num_fine num_between gradient_samples width generator_width features occupancy_resolution "
    "mesh_resolution downscale llff_factor scales photo_reduction colour_detail",
    10**6: "resolution start_resolution coarse_resolution coarsest minutes focal_scale box_margin",
    10**9: "batch_size block_size",
}
_BY_NAME = {name: most for most, names in _LARGEST.items() for name in names.split()}
_LARGEST_REAL = 1e30  # Of any other. Float32 ends at 3e38.


class Tally:
    """How much one configuration has read. A file counts each time that it is included."""

    def __init__(self) -> None:
        self._files = self._characters = 0

    def add(self, text: str, source: str, is_file: bool) -> None:
        self._files += is_file
        self._characters += len(text)
        require(
            self._files <= MOST_FILES and self._characters <= MOST_CHARACTERS,
            f"With {source}, the configuration has read over {MOST_FILES:,} files or "
            f"{MOST_CHARACTERS:,} characters. Check that it is the right one, and include each file only once.",
        )
        check_text(text, source)


class WrittenOut:
    """About how long one configuration's values are with their macros written out."""

    def __init__(self) -> None:
        self._characters = 0

    def mapped(self, function: Callable[[Any, int], Any], value: Any, depth: int, where: str) -> Any:
        """Counts a nested value, and replaces each item by `function` of it and its depth."""
        self._add(value, depth, where)
        if type(value) in (list, tuple):
            return type(value)(self.mapped(function, item, depth + 1, where) for item in value)
        if type(value) is not dict:
            return function(value, depth)
        items = [self.mapped(function, item, depth, where) for item in value.items()]
        try:
            return dict(items)
        except TypeError:
            raise UserError(f"In {where}: a dictionary has a list for a key. Give a tuple.") from None

    def _add(self, value: Any, depth: int, where: str) -> None:
        """Counts one value, less its items, that lies within `depth` brackets and macros."""
        self._characters += 3 + (len(value) if isinstance(value, str | bytes) else 0)  # With a comma and a space.
        if depth > MOST_NESTED or self._characters > MOST_CHARACTERS:
            check_nesting(depth, f"In {where}")
            raise UserError(
                f"In {where}: with their macros written out, the values have over {MOST_CHARACTERS:,} "
                "characters. Look for macros that repeat one another."
            )


def check_text(text: str, source: str) -> None:
    """Refuses what would stall gin's parser, or exhaust its stack. Errors of syntax are left to that."""
    depth = joined = 0
    with contextlib.suppress(SyntaxError, tokenize.TokenError):
        for kind, word, (line, _), *_ in tokenize.generate_tokens(io.StringIO(text).readline):
            if kind in (tokenize.NL, tokenize.COMMENT):
                continue
            depth += (word in ("(", "[", "{")) - (word in (")", "]", "}"))
            joined = joined + 1 if kind == tokenize.STRING else 0
            long = kind == tokenize.NUMBER and len(word) > _LONGEST_NUMBER
            if long or depth > MOST_NESTED or joined > _MOST_JOINED:
                where = f"In {source}, line {line}"
                require(not long, f"{where}: {shortened(word)} has over {_LONGEST_NUMBER} digits. Shorten it.")
                require(not joined > _MOST_JOINED, f"{where}: over {_MOST_JOINED} texts are joined. Write them as one.")
                check_nesting(depth, where)


def check_includes(path: Path, parents: tuple[Path, ...]) -> None:
    """`parents` has the files that lead to this one by their includes."""
    require(path.resolve() not in parents, f"{path} includes itself. Rename it, or remove that include.")
    require(
        len(parents) <= MOST_NESTED,
        f"{path} lies at the end of a chain of over {MOST_NESTED} includes. Include the files side by side.",
    )


def check_nesting(depth: int, where: str) -> None:
    require(depth <= MOST_NESTED, f"{where}: brackets and macros are nested over {MOST_NESTED} deep. Flatten them.")


def check_size(value: Any, name: str, where: str, built_in: bool) -> None:
    """Checks each number of a setting. A user's own class may mean anything by a name, so it has only the widest."""
    for number in value if isinstance(value, list | tuple) else [value]:
        if isinstance(number, list | tuple):
            check_size(number, name, where, built_in)
        elif isinstance(number, int) or (isinstance(number, float) and math.isfinite(number)):
            widest = _LARGEST_REAL if isinstance(number, float) or not built_in else 10**MOST_DIGITS
            most = _BY_NAME.get(name.rpartition(".")[2], widest) if built_in else widest
            shown = f"{most:,}" if most <= 10**9 else f"{most:.0e}"
            require(abs(number) <= most, f"In {where}: {name} is too large. Give a number of at most {shown}.")
