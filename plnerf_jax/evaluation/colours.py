"""One colour for each rule, in every plot."""

import re
from collections.abc import Sequence

RULE_COLOURS = {"constant": "C1", "midpoint": "C2", "linear": "C0", "linear_colour": "C4", "linear_emission": "C3"}
_OTHERS = ("C5", "C6", "C7", "C8", "C9")
_LINES = ("-", "--", ":", "-.")


def styles(labels: Sequence[str]) -> list[dict[str, str]]:
    """A label takes the colour of the rule that it names first. Those of one colour differ in their line."""
    colours: list[str] = []
    for label in labels:
        named = re.search("linear_colour|linear_emission|constant|midpoint|linear", label.replace("linear ", "linear_"))
        colours.append(RULE_COLOURS[named[0]] if named else _OTHERS[sum(c in _OTHERS for c in colours) % len(_OTHERS)])
    return [{"color": c, "linestyle": _LINES[colours[:i].count(c) % len(_LINES)]} for i, c in enumerate(colours)]
