"""Any text as LaTeX that prints it."""

import re

_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # After a row's end, [ and * would be read as its options.
        "*": "{*}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
        "±": r"$\pm$",
        "–": "--",
        "−": "$-$",
        "×": r"$\times$",
        "≤": r"$\leq$",
        "≥": r"$\geq$",
        "\n": " ",
        "\r": " ",
    }
)
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma sigma tau upsilon phi"
)
_ESCAPES |= {ord("α") + i: rf"$\{name}$" for i, name in enumerate(f"{_GREEK} chi psi omega".split()) if name != "-"}


def text(plain: str) -> str:
    """A hyphen that starts a number becomes a minus sign, and two hyphens stay two."""
    signed = re.sub(r"(?<![\w-])-(?=\.?\d)", "−", plain)
    return "-{}".join(part.translate(_ESCAPES) for part in re.split("-(?=-)", signed))
