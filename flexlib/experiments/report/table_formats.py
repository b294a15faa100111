"""A table, its cells as a reader sees them, and its CSV form."""

import csv
import io
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from flexlib.experiments.report import escaping, numerals


@dataclass(frozen=True)
class Table:
    """A table's values in `frame`, with all that the page and LaTeX need to show them."""

    # The name of its files, without the suffix.
    name: str
    caption: str
    frame: pd.DataFrame
    # What the page calls it.
    title: str = ""
    # What all its numbers are, where the headings do not say so.
    measure: str = ""
    # A heading over the last `num_spanned` columns.
    span: str = ""
    num_spanned: int = 0
    # For the columns that do not choose their own. None stands for powers of ten.
    decimals: dict[str, int | None] = field(default_factory=dict)
    # The texts whose mathematics LaTeX typesets.
    typeset: frozenset[str] = frozenset()

    @cached_property
    def is_numeric(self) -> list[bool]:
        """Flag the columns that hold numbers."""
        return [pd.api.types.is_numeric_dtype(dtype) for dtype in self.frame.dtypes]

    def rows(self) -> list[tuple[str, ...]]:
        """Return the cells as text, with the same number of decimals down each column."""
        columns = []
        for (heading, column), is_numeric in zip(self.frame.items(), self.is_numeric, strict=True):
            if is_numeric:
                values = column.astype(float).tolist()
                decimals = self.decimals.get(heading, numerals.decimals_for(values))
                columns.append([numerals.in_column(value, decimals) for value in values])
            else:
                columns.append([str(cell) for cell in column.fillna(numerals.NO_VALUE)])
        return list(zip(*columns, strict=True))

    def to_csv(self) -> str:
        """Return the headings and rows as CSV, with numbers to ten digits."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        for row in [self.frame.columns, *self.frame.itertuples(index=False)]:
            writer.writerow([_csv_cell(cell) for cell in row])
        return text.getvalue()


def _csv_cell(cell: Any) -> str:
    if isinstance(cell, str):
        return escaping.spreadsheet(cell)
    return "" if pd.isna(cell) else f"{cell:.10g}"
