"""Users' text stays text, in each format that would otherwise interpret it.

With `math`, what lies between dollar signs is typeset. Planning has checked it.
"""

import re
import unicodedata
from collections.abc import Callable

from flexlib.experiments.report.numerals import BASELINE_CHARACTERS, SUPERSCRIPTS
from flexlib.experiments.study.mathematics import FORMULA


def _greek_command(letter: str) -> str:
    """Return LaTeX's command for a Greek letter. It has Unicode's name, which misspells lambda."""
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return "\\" + (name.title() if letter.isupper() else name)


# The characters that LaTeX has only in mathematics, with their code there.
_SYMBOLS = {
    "‖": r"\|",
    "−": "-",
    "≤": r"\le",
    "≥": r"\ge",
    "×": r"\times",
    "∞": r"\infty",
    "≈": r"\approx",
    "≠": r"\ne",
    "≪": r"\ll",
    "≫": r"\gg",
    "ℓ": r"\ell",
    "→": r"\to",
    "ϵ": r"\epsilon",
    "ϕ": r"\phi",
    "√": r"\surd",
    "∈": r"\in",
    "′": "{}'",
    **{subscript: f"{{}}_{digit}" for digit, subscript in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{letter: _greek_command(letter) for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"},
}
_LATEX_IN_FORMULAS = str.maketrans(
    {"°": r"^{\circ}", **{sign: rf"\ensuremath{{{code}}}" for sign, code in _SYMBOLS.items()}}
)
_LATEX_IN_TEXT = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        **{sign: f"${code}$" for sign, code in _SYMBOLS.items()},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # After the \\ that ends a row, these two would start an argument.
        "[": "{[}",
        "*": "{*}",
        "\u00a0": "~",
        "\u202f": r"\,",
        "°": r"\textdegree{}",
        "µ": r"\textmu{}",
    }
)
_EXPONENT = re.compile(f"[{SUPERSCRIPTS}]+")
_TO_BASELINE = str.maketrans(SUPERSCRIPTS, BASELINE_CHARACTERS)


def latex(text: str, math: bool = False) -> str:
    """Return LaTeX code that prints the `text`."""
    if math:
        return _escape_around_formulas(text, latex, _LATEX_IN_FORMULAS)
    escaped = text.translate(_LATEX_IN_TEXT)
    # LaTeX would join two hyphens into a dash.
    escaped = escaped.replace("--", "-{}-").replace("–", "--")
    return with_exponents(escaped, lambda exponent: rf"\textsuperscript{{{latex(exponent)}}}")


def figure(text: str, math: bool = False) -> str:
    """Return the `text` for Matplotlib, which reads what is between dollar signs as mathematics."""
    if math:
        return _escape_around_formulas(text, figure, formula_symbols={})
    return text.replace("$", r"\$")


def figure_words(text: str) -> str:
    """Return words and numbers of our own making for Matplotlib, with powers of ten typeset."""
    return with_exponents(figure(text), lambda exponent: f"$^{{{exponent.replace('−', '-')}}}$")


def spreadsheet(text: str) -> str:
    """Return the `text` for a CSV cell. An apostrophe stops a spreadsheet from running it."""
    looks_like_formula = text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if looks_like_formula else text


def with_exponents(text: str, typeset: Callable[[str], str]) -> str:
    """Replace each run of superscripts, such as "⁻⁵", with what `typeset` makes of "−5"."""
    return _EXPONENT.sub(lambda match: typeset(match[0].translate(_TO_BASELINE)), text)


def _escape_around_formulas(
    text: str, escape: Callable[[str], str], formula_symbols: dict[int, str]
) -> str:
    """Apply `escape` outside the formulas, and the translation `formula_symbols` inside them."""
    pieces = []
    # The split gives plain text and formulas in turn.
    for index, piece in enumerate(FORMULA.split(text)):
        is_formula = index % 2 == 1
        if is_formula:
            pieces.append(f"${piece.translate(formula_symbols)}$")
        else:
            pieces.append(escape(piece.replace(r"\$", "$")))
    return "".join(pieces)
