"""A table, and its CSV and LaTeX forms."""

import csv
import io
from dataclasses import dataclass
from typing import Any

import pandas as pd

from flexlib.experiments.report import escaping


@dataclass(frozen=True)
class Table:
    name: str
    caption: str
    frame: pd.DataFrame

    @property
    def numeric(self) -> list[bool]:
        return [pd.api.types.is_numeric_dtype(kind) for kind in self.frame.dtypes]

    def rounded_rows(self) -> list[list[str]]:
        """The cells as a reader wants them: three digits, and a dash where there is no value."""
        return [[_rounded(cell) for cell in row] for row in self.frame.itertuples(index=False)]

    def to_csv(self) -> str:
        text = io.StringIO()
        rows = [self.frame.columns, *self.frame.itertuples(index=False)]
        csv.writer(text, lineterminator="\n").writerows(map(_csv_cell, row) for row in rows)
        return text.getvalue()

    def to_latex(self) -> str:
        """A bare tabular to put in a table of one's own. It needs the booktabs package."""
        aligns = "".join("r" if numeric else "l" for numeric in self.numeric)
        # Long text gets a paragraph column, so that the table stays on the page.
        for index, name in reversed(list(enumerate(self.frame.columns))):
            if not self.numeric[index] and any(len(str(x)) > 45 for x in self.frame[name]):
                aligns = f"{aligns[:index]}p{{0.27\\linewidth}}{aligns[index + 1 :]}"
        header = [_stacked(name) for name in self.frame.columns]
        body = [
            [
                cell.replace("-", "$-$") if numeric else escaping.latex(cell)
                for cell, numeric in zip(row, self.numeric, strict=True)
            ]
            for row in self.rounded_rows()
        ]
        head, *rows = (" & ".join(row).replace("–", "--") + r" \\" for row in [header, *body])
        lines = [rf"\begin{{tabular}}{{{aligns}}}", r"\toprule", head, r"\midrule", *rows]
        return "\n".join([f"% {self.caption}", *lines, r"\bottomrule", r"\end{tabular}", ""])


def _stacked(name: str) -> str:
    """A heading with its unit or qualifier on a second line."""
    first, bracket, second = escaping.latex(name).partition(" (")
    return rf"\shortstack{{{first}\\({second}}}" if bracket else first


def _rounded(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    if pd.isna(cell):
        return "–"
    return f"{cell:.0f}" if 100 <= abs(cell) < 1e9 else f"{cell:.3g}"


def _csv_cell(cell: Any) -> str:
    if isinstance(cell, str):
        return escaping.spreadsheet(cell)
    return "" if pd.isna(cell) else f"{cell:.10g}"
