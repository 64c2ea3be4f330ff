"""One colour for each rule, in every plot."""

import itertools
from collections.abc import Iterable

RULE_COLOURS = {"constant": "C1", "midpoint": "C2", "linear": "C0", "linear_colour": "C4", "linear_emission": "C3"}
RULE_COLOURS |= {"log_linear": "C5"}
_OTHERS = ("C6", "C7", "C8", "C9")


def of_rules(names: Iterable[str]) -> dict[str, str]:
    """A built-in rule's own colour, and another for each of the rest."""
    spare = itertools.cycle(_OTHERS)
    return {name: RULE_COLOURS.get(name) or next(spare) for name in names}
