"""Users' text stays text, in each format that would otherwise interpret it."""

import unicodedata

_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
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
        "‖": r"\ensuremath{\|}",
        "−": r"\ensuremath{-}",
        "≤": r"\ensuremath{\le}",
        "≥": r"\ensuremath{\ge}",
        "×": r"\ensuremath{\times}",
    }
)
# The Greek letters that LaTeX has a command for, which is named as in Unicode but for one.
for _letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ":
    _name = unicodedata.name(_letter).split()[-1].lower().replace("lamda", "lambda")
    _LATEX[ord(_letter)] = rf"\ensuremath{{\{_name.title() if _letter.isupper() else _name}}}"


def latex(text: str) -> str:
    return text.translate(_LATEX).replace("--", "-{}-")


def spreadsheet(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from running the text as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def figure(text: str) -> str:
    """Matplotlib would read what lies between two dollar signs as mathematics."""
    return text.replace("$", r"\$")
