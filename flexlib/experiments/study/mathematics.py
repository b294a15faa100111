"""Mathematics between dollar signs, in the texts for which a user has switched it on."""

import re

# A dollar sign after a backslash is a plain one.
FORMULA = re.compile(r"(?<!\\)\$((?:\\.|[^\\$])*)\$")
# Matplotlib takes what \text encloses as it stands, but LaTeX would run it. The group is empty
# unless the braces hold plain words.
_TEXT_COMMAND = re.compile(r"\\text(?![A-Za-z])\s*(\{[^\\^_{}%#&]*\})?")
# Commands that only one of Matplotlib and LaTeX knows, each with a spelling that both know.
_SPELLINGS = {
    r"\le": r"\leq",
    r"\ge": r"\geq",
    r"\textrm": r"\mathrm",
    r"\degree": r"^\circ",
    r"\mathscr": r"\mathcal",
}


def check_mathematics(text: str) -> None:
    """Refuse what a figure could not typeset, and with it every command that acts in LaTeX."""
    if "$" in FORMULA.sub("", text).replace(r"\$", ""):
        raise ValueError(
            f"a dollar sign in '{text}' has no partner. Close the mathematics, or write \\$ for "
            "the sign itself."
        )
    for formula in FORMULA.findall(text):
        problem = _problem_in(formula)
        if problem:
            raise ValueError(
                f"the mathematics in '{text}' cannot be typeset: {problem}. Keep to Matplotlib's "
                "mathtext, or set math to false."
            )


def _problem_in(formula: str) -> str:
    """Return why a formula cannot be typeset, or "" if it can."""
    from matplotlib.mathtext import MathTextParser  # Slow to import.

    if not all(_TEXT_COMMAND.findall(formula)):
        return r"\text takes plain words"
    special = re.search(r"(?<!\\)[&%#]", formula)
    if special:
        return f"{special[0]} needs a backslash before it"
    for command in re.findall(r"\\[A-Za-z]+", formula):
        if command in _SPELLINGS:
            return f"write {_SPELLINGS[command]} for {command}"
    try:
        MathTextParser("path").parse(f"${formula}$")
    except ValueError as error:
        cause = re.search(r"Exception: (.{1,60}?)(, found|\s+\(at char)", str(error))
        if cause and "end of text" not in cause[1]:
            return cause[1]
        return "it does not parse"
    return ""
