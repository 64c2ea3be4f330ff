"""Tables as LaTeX, and any text as LaTeX that prints it. All is ASCII, and needs only the booktabs package."""

import logging
import re
import unicodedata
from collections.abc import Iterable, Sequence

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma sigma tau upsilon phi"
)
_LETTERS = "ss ae AE oe OE o O l L i dots"
_MATHS = {
    "αβγδεζηθικλμνξπρςστυφχψω": f"{_GREEK} chi psi omega",
    "ΓΔΘΛΞΠΣΥΦΨΩ∆ϑϕϵℓ": "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega Delta vartheta phi epsilon ell",
    "±∓×÷·⋅∗∘•⊕⊗": "pm mp times div cdot cdot ast circ bullet oplus otimes",
    "≤≥≠≈∼≡∝≪≫": "leq geq neq approx sim equiv propto ll gg",
    "→←↑↓↔⇒": "to gets uparrow downarrow leftrightarrow Rightarrow",
    "∞∂∇√∑∏∫∈∅‖": "infty partial nabla surd sum prod int in emptyset Vert",
    "†‡★⟨⟩∀∃¬∧∨∩∪⊂⊥": "dagger ddagger star langle rangle forall exists neg wedge vee cap cup subset perp",
}
_ESCAPES = (
    {sign: rf"$\{name}$" for signs, names in _MATHS.items() for sign, name in zip(signs, names.split(), strict=True)}
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο‘’‐⁄", "ABEZHIKMNOPTXo''-/", strict=True))
    | {sign: rf"\{name}{{}}" for sign, name in zip("ßæÆœŒøØłŁı…", _LETTERS.split(), strict=True)}
    | {character: f"\\{character}" for character in "&%$#_{}"}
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
        "“": "{``}",
        "”": "{''}",
        "–": "--",
        "—": "---",
        "−": "$-$",
        "°": r"$^\circ$",
        "′": "$'$",
    }
)
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327", "`'^~=u.\"rHvdc", strict=True)
)
_NEEDS = r"Needs \usepackage{booktabs}, and graphicx for a wide table to shrink to the line."
_WIDEST = 44  # Characters.
_log = logging.getLogger(__name__)


def table(caption: str, columns: str, heads: Sequence[str], groups: Sequence[Sequence[Sequence[str]]]) -> str:
    """A rule lies above each group of rows. The caption and the heads are plain text, and the cells are LaTeX.

    A table that is wider than the line shrinks to it, in a document that has the graphicx package.
    """

    def row(cells: Sequence[str]) -> str:
        return " & ".join(cells) + r" \\"

    lines = [r"\begin{table}[htbp]", r"\centering"]
    lines += [r"\setlength{\tabcolsep}{3pt}\setlength{\aboverulesep}{0pt}\setlength{\belowrulesep}{0pt}"]
    lines += [r"\renewcommand{\arraystretch}{1.15}\providecommand{\resizebox}[3]{#3}"]
    lines += [r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"]
    lines += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", row([text(head) for head in heads])]
    for group in groups:
        lines += [r"\midrule", *map(row, group)]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}}", rf"\caption{{{text(caption)}}}", r"\end{table}"])


def column_for(names: Iterable[str]) -> str:
    """The kind of a column of names, in which long ones wrap."""
    return "l" if max(map(len, names), default=0) <= _WIDEST else "p{16em}"


def file(remarks: Sequence[str], tables: Sequence[str]) -> bytes:
    """The remarks become its opening comments."""
    comments = [f"% {' '.join(remark.split())}" for remark in [*remarks, _NEEDS]]
    whole = "\n\n".join(["\n".join(comments), *tables]) + "\n"
    if lacking := dict.fromkeys(chr(int(number)) for number in re.findall(r"\\symbol\{(\d+)\}", "".join(tables))):
        _log.warning(
            "pdfLaTeX has no %s, and prints code points for them. XeLaTeX takes them from your font.", " ".join(lacking)
        )
    return whole.encode("ascii", "backslashreplace")


def text(plain: str) -> str:
    """A hyphen that starts a number becomes a minus sign, and two hyphens stay two."""
    signed = re.sub(r"(?<![\w-])-(?=\.?\d)", "−", unicodedata.normalize("NFC", plain))
    return "-{}".join("".join(map(_character, part)) for part in re.split("-(?=-)", signed))


def _character(one: str) -> str:
    if one.isspace() or unicodedata.category(one) in ("Cc", "Cf", "Cs"):
        return " " * one.isspace()
    if one in _ESCAPES or one.isascii():
        return _ESCAPES.get(one, one)
    letter, *marks = list(unicodedata.normalize("NFD", one))
    if marks and letter.isascii() and all(mark in _ACCENTS for mark in marks):
        for mark in marks:
            letter = rf"\{_ACCENTS[mark]}{{{letter}}}"
        return letter
    if (plainer := unicodedata.normalize("NFKC", one)) != one:  # Such as a ligature, a fraction or an exponent.
        forms = {"<super>": r"\textsuperscript{{{}}}", "<sub>": r"\textsubscript{{{}}}"}
        return forms.get(unicodedata.decomposition(one).split()[0], "{}").format("".join(map(_character, plainer)))
    return rf"{{\ifdefined\Umathchar\symbol{{{ord(one)}}}\else[U+{ord(one):04X}]\fi}}"
