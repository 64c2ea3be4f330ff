"""One colour for each rule, in every plot."""

import itertools
import re
from collections.abc import Iterable, Sequence

RULE_COLOURS = {"constant": "C1", "midpoint": "C2", "linear": "C0", "linear_colour": "C4", "linear_emission": "C3"}
RULE_COLOURS |= {"log_linear": "C5"}
_OTHERS = ("C6", "C7", "C8", "C9")
_NAMES = "|".join(sorted(RULE_COLOURS, key=len, reverse=True))
_LINES = ("-", "--", ":", "-.")


def of_rules(names: Iterable[str]) -> dict[str, str]:
    """A built-in rule's own colour, and another for each of the rest."""
    spare = itertools.cycle(_OTHERS)
    return {name: RULE_COLOURS.get(name) or next(spare) for name in names}


def styles(labels: Sequence[str]) -> list[dict[str, str]]:
    """A label takes the colour of the rule that it names first. Those of one colour differ in their line."""
    colours: list[str] = []
    for label in labels:
        named = re.search(_NAMES, label.replace("linear ", "linear_").replace("log-", "log_"))
        colours.append(RULE_COLOURS[named[0]] if named else _OTHERS[sum(c in _OTHERS for c in colours) % len(_OTHERS)])
    return [{"color": c, "linestyle": _LINES[colours[:i].count(c) % len(_LINES)]} for i, c in enumerate(colours)]
