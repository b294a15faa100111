"""Which of a file's variables holds the samples."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from flexlib.io.containers import Variable
from flexlib.io.recordings.csv_headers import parse_heading
from flexlib.io.recordings.stored_values import holds_complex_numbers
from flexlib.support.checks import check_name

_MOST_ARRAYS_LISTED = 20


def chosen_variable(
    file: Path, variables: dict[str, Variable], name: str | None, others: Sequence[str]
) -> tuple[str, Variable]:
    """Return the variable of this `name`, or else the only candidate, together with its name.

    The `others` are known to hold something else, so they are no candidates.
    """
    variables = join_real_and_imaginary(variables)
    if name is None:
        candidates = {
            key: variable
            for key, variable in variables.items()
            if len(variables) == 1 or field_name(key) not in others
        }
        name = only_candidate(file, candidates)
    check_name(f"numeric variable of {file.name}", name, variables)
    return name, variables[name]


def field_name(name: str) -> str:
    """Return a variable's name without the structs around it: "iq" for "capture.rx.iq"."""
    return name.rpartition(".")[2]


def join_real_and_imaginary(variables: dict[str, Variable]) -> dict[str, Variable]:
    """Replace real arrays such as I and Q, or rx_re and rx_im, by a complex one named I+Q."""
    headings = {name: parse_heading(name) for name in variables}
    joined = dict(variables)
    for real_name, imag_name in itertools.permutations(variables, 2):
        first, second = headings[real_name], headings[imag_name]
        if (first.role, second.role) != ("real", "imag"):
            continue
        if (first.numbers, first.rest) != (second.numbers, second.rest):
            continue
        real, imag = variables[real_name], variables[imag_name]
        if real.shape != imag.shape or holds_complex_numbers(real) or holds_complex_numbers(imag):
            continue
        joined.pop(real_name, None)
        joined.pop(imag_name, None)
        joined[f"{real_name}+{imag_name}"] = replace(real, read=partial(_read_pair, real, imag))
    return joined


def _read_pair(real: Variable, imag: Variable, index: tuple[slice, ...]) -> np.ndarray:
    return real.read(index) + 1j * imag.read(index).astype(float)


def only_candidate(file: Path, variables: dict[str, Variable]) -> str:
    """Return the name of the only array, or of the only matrix beside smaller vectors."""
    all_sizes = {name: math.prod(variable.shape) for name, variable in variables.items()}
    sizes = {name: size for name, size in all_sizes.items() if size > 1}
    if not sizes:
        raise ValueError(
            f"{file} holds no numeric array. Pickled objects are never read: save the samples as "
            "a plain array."
        )
    largest = [name for name in sizes if sizes[name] == max(sizes.values())]
    matrices = [name for name in sizes if max(variables[name].shape) < sizes[name]]
    if len(sizes) == 1:
        return largest[0]
    if len(matrices) == 1 and matrices[0] in largest:
        return matrices[0]

    if len(largest) > 1 and set(largest).isdisjoint(matrices):
        advice = f'If each is an antenna, list them in order: `variable="{",".join(largest)}"`.'
    else:
        advice = f'Choose one, as in `variable="{largest[0]}"`.'
    shown = list(sizes)[:_MOST_ARRAYS_LISTED]
    listed = ", ".join(f"{name} {variables[name].shape}" for name in shown)
    raise ValueError(f"{file} holds several arrays: {listed}. {advice}")
