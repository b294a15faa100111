"""From an array of measured CSI to packets, users, antennas and subcarriers."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from flexlib.doa.sample_checks import REAL_SAMPLES
from flexlib.io.containers import Variable
from flexlib.io.recordings.axes import arranged, as_flag, fitted, parse_axes
from flexlib.io.recordings.raw_samples import centred
from flexlib.io.recordings.snapshots import only_candidate, with_parts_joined
from flexlib.support.checks import check_name

_WANTED = ("packets", "users", "antennas", "subcarriers")
_USUAL = ("packets", "subcarriers", "antennas")


def chosen_variable(
    file: Path, variables: dict[str, Variable], name: str | None, others: Sequence[str]
) -> tuple[str, Variable]:
    """That of this `name`, or else the only one that is not among the `others`."""
    joined = with_parts_joined(variables)
    if name is None:
        name = only_candidate(
            file,
            {
                key: one
                for key, one in joined.items()
                if len(joined) == 1 or key.rpartition(".")[2] not in others
            },
        )
    check_name(f"numeric variable of {file.name}", name, joined)
    return name, joined[name]


def as_packets(
    values: np.ndarray,
    source: str,
    axes: str | Sequence[str] | None,
    counts: dict[str, int | None],
) -> np.ndarray:
    """(P, U, M, K). `counts` holds the lengths that are known, by the names of their axes."""
    if not values.size:
        raise ValueError(f"{source} is empty: its shape is {values.shape}.")
    names = None if axes is None else parse_axes(axes, [*_WANTED, "iq"])
    if names is not None and "iq" in names:
        values = np.moveaxis(fitted(values, names, source), names.index("iq"), -1)
        if values.shape[-1] != 2 or np.iscomplexobj(values):
            raise ValueError(f"{source}: the axis iq must hold two real numbers. Check --axes.")
        values = centred(values)
        names.remove("iq")
    elif np.isrealobj(values):
        pair = next((axis for axis in (-1, 0) if values.ndim > 2 and values.shape[axis] == 2), None)
        if pair is None or (names is not None and len(names) == values.ndim):
            raise ValueError(f"{source} holds {REAL_SAMPLES}")
        values = centred(np.moveaxis(values, pair, -1))
    if names is None:
        values = values.squeeze()
        names = _evident_axes(source, values.shape, counts)
    if "subcarriers" not in names:
        raise ValueError("--axes must name the subcarriers.")
    return arranged(fitted(values, names, source), names, _WANTED).astype(complex)


def _evident_axes(source: str, shape: tuple[int, ...], counts: dict[str, int | None]) -> list[str]:
    """The usual order if nothing speaks against it, or else the only one that fits the counts."""
    sizes = " × ".join(map(str, shape))
    if len(shape) not in (2, 3):
        example = ["subcarriers"] if len(shape) < 2 else [*_USUAL, "users"]
        raise ValueError(
            f"{source} is {sizes or 'one number'}, and CSI is packets × subcarriers × antennas. "
            f"Name its axes, as in {as_flag(example)}. Each transmit antenna is a user."
        )
    usual = _USUAL[-len(shape) :]
    fitting = [
        order
        for order in itertools.permutations(usual)
        if all(counts.get(name) in (None, size) for name, size in zip(order, shape, strict=True))
    ]
    if not fitting:
        known = " and ".join(f"{count} {name}" for name, count in counts.items() if count)
        raise ValueError(
            f"{source} is {sizes}, which does not fit {known}. Check the geometry and the list of "
            "subcarriers. If the antennas are only some of the ports, name them with --ports."
        )
    is_last_evident = shape[-1] < min(shape[:-1]) or (
        counts.get("antennas") is not None and shape[-1] not in shape[:-1]
    )
    if len(fitting) == 1 or (usual in fitting and is_last_evident):
        return list(fitting[0])
    fitting.sort(key=lambda order: shape[order.index("antennas")])
    raise ValueError(
        f"{source} is {sizes}, which leaves the order of its axes in doubt. State it, as in "
        f"{as_flag(fitting[0])} or {as_flag(fitting[1])}."
    )
