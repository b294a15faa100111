"""A square matrix in a NumPy, MATLAB or text file."""

from pathlib import Path

import numpy as np

from flexlib.io.containers import list_variables
from flexlib.io.text_files import Row, is_number, read_number, read_rows
from flexlib.support.checks import check_name

_CONTAINERS = (".npy", ".npz", ".mat")


def read_square_matrix(path: Path, variable: str | None, key: str) -> np.ndarray:
    """Return the file's matrix (N, N), in double precision, and real if its values are.

    `variable` names one among several, and `key` is the keyword by which users give that name.
    """
    if path.suffix.lower() in _CONTAINERS:
        matrix = _read_variable(path, variable, key)
    elif variable is None:
        matrix = _read_table(path)
    else:
        raise ValueError(f"{key} has no effect on the text file {path}. Drop it.")
    if not _is_square(matrix.shape):
        raise ValueError(
            f"{path} has the shape {matrix.shape}. It must be square, with a row and a column for "
            "each port, and with a complex number such as 1+2j in one cell."
        )
    if not np.isfinite(matrix).all():
        raise ValueError(f"{path} holds NaN or infinity. Save finite numbers.")
    return matrix.astype(complex) if matrix.imag.any() else matrix.real.astype(float)


def _is_square(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[0] == shape[1] > 0


def _read_variable(path: Path, name: str | None, key: str) -> np.ndarray:
    """Return the array of this `name`, or else the file's only square matrix."""
    variables = list_variables(path)
    if name is not None:
        check_name(f"variable of {path.name}", name, variables)
        return variables[name].whole()
    # MATLAB stores a scalar as a matrix of 1 by 1.
    squares = [one for one in variables.values() if _is_square(one.shape) and one.shape[0] > 1]
    if len(squares) != 1:
        listed = ", ".join(f"{label} {one.shape}" for label, one in variables.items())
        advice = f"Name one with {key}." if squares else "Save a row and a column for each port."
        raise ValueError(f"{path} must hold one square matrix; it has {listed or 'none'}. {advice}")
    return squares[0].whole()


def _read_table(path: Path) -> np.ndarray:
    """Return the numbers of a text file, without the labels of its rows and columns."""
    rows = read_rows(path)
    while rows and _is_heading(rows[0]):
        rows = rows[1:]
    if not rows:
        raise ValueError(f"{path} holds no rows of numbers. Save the matrix as CSV or .npy.")
    has_row_names = not any(is_number(row.cell(0)) for row in rows)
    columns = range(int(has_row_names), max(row.filled_width() for row in rows))
    table = np.array([[read_number(path, row, column) for column in columns] for row in rows])

    num_rows, num_columns = table.shape
    if num_columns == num_rows + 1 and _counts_ports(table[:, 0]):
        return table[:, 1:]
    if num_rows == num_columns + 1 and _counts_ports(table[0]):
        return table[1:]
    return table


def _is_heading(row: Row) -> bool:
    """Tell whether a row is a title, or labels the columns with words or from an empty corner."""
    corner, *others = row.cells[: row.filled_width()]
    return not corner or not any(is_number(cell) for cell in others or [corner])


def _counts_ports(values: np.ndarray) -> bool:
    """Tell whether the `values` count up from 0 or from 1."""
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())
