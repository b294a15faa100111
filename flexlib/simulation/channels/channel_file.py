"""Channels from a user's file: by default a row for each channel, and a column for each port.

The first rows are for trials. The last ones, a `training_share` of all, are held out for methods
that learn.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flexlib.io.axes import arrange_lazily, long_axes
from flexlib.io.channel_axes import (
    describe_reading,
    locate_channel_axes,
    parse_channel_axes,
    transposition_warning,
)
from flexlib.io.containers import Variable, existing_file, list_variables
from flexlib.simulation.channel_models import ChannelModel, Paths, draw_user_powers
from flexlib.simulation.keys import DEFAULT_NUM_USERS, Key, given_num_ports, settled_count
from flexlib.simulation.random_streams import Generators
from flexlib.simulation.scenario import Scenario
from flexlib.support.batching import abs2, slices
from flexlib.support.checks import check_name, check_number
from flexlib.support.coded_warnings import coded, warn

# How much of a file is in memory at once.
_VALUES_PER_PIECE = 2**20


@dataclass(frozen=True)
class _StoredChannels:
    """A file's channels, which stay on disk, and what one pass over them has shown.

    Attributes
    ----------
    variable : Variable
        Its axes are rows and ports, and then users and frequencies if the file has them.
    num_users, num_frequencies : int or None
        None if the file has no such axis.
    scale : float
        The factor that makes the mean power at a port 1.
    row_hashes : ndarray, shape (rows,)
        Equal rows have equal hashes.
    axes_warning : str or None
        The warning for a file whose axes look mistaken.
    """

    variable: Variable
    num_users: int | None
    num_frequencies: int | None
    scale: float
    row_hashes: np.ndarray
    axes_warning: str | None

    @property
    def num_rows(self) -> int:
        return self.variable.shape[0]

    @property
    def num_ports(self) -> int:
        return self.variable.shape[1]

    def read(self, rows: np.ndarray) -> np.ndarray:
        """Return these `rows` at unit power, as (rows, F, N, U).

        The axis F is there only for several frequencies, and U only if the file has it.
        """
        distinct_rows, repetitions = np.unique(rows, return_inverse=True)
        stored = _read_rows(self.variable, distinct_rows)
        values = self.scale * stored.astype(complex)[repetitions]
        if self.num_frequencies is None:
            return values
        if self.num_frequencies == 1:
            return values[..., 0]
        return np.moveaxis(values, -1, 1)


class _RowSplit(NamedTuple):
    """How many of a file's rows are for trials and for training, and how many one draw takes."""

    for_trials: int
    for_training: int
    per_draw: int


def _choose_variable(file: Path, name: str | None) -> Variable:
    """Return the file's matrix of this `name`, or else the only one that can hold channels."""
    check_name("ending of channel_file", file.suffix.lower(), [".npy", ".npz", ".mat"])
    arrays = {
        key: variable
        for key, variable in list_variables(file).items()
        if len(variable.shape) > 1 and max(variable.shape) > 1
    }
    if name is not None and file.suffix.lower() != ".npy":
        check_name(f"matrix of {file.name}", name, arrays)
        return arrays[name]

    # MATLAB stores vectors as matrices too, so true matrices are preferred.
    matrices = {key: array for key, array in arrays.items() if min(array.shape[:2]) > 1}
    padded_matrices = {
        key: array for key, array in arrays.items() if len(long_axes(array.shape)) > 1
    }
    candidates = matrices or padded_matrices or arrays
    if len(candidates) != 1:
        listed = ", ".join(f"{key} {array.shape}" for key, array in candidates.items())
        advice = " Name one with channel_variable." if candidates else ""
        raise ValueError(
            f"{file} must hold one matrix, with a row for each channel; it has "
            f"{listed or 'none'}.{advice}"
        )
    return next(iter(candidates.values()))


def _read_rows(variable: Variable, rows: slice | np.ndarray) -> np.ndarray:
    other_axes = [slice(None)] * (len(variable.shape) - 1)
    return variable.read((rows, *other_axes))


def _pieces(variable: Variable) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield runs of rows that fit in memory, each with its values."""
    rows_per_piece = _VALUES_PER_PIECE // math.prod(variable.shape[1:])
    for rows in slices(variable.shape[0], rows_per_piece):
        yield rows, _read_rows(variable, rows)


def _open(scenario: Scenario) -> _StoredChannels:
    """Return the channels of the scenario's file, which is scanned again only if it changed."""
    file = existing_file(scenario.channel_file)
    status = file.stat()
    version = (status.st_ctime_ns, status.st_size)
    return _scan(file, scenario.channel_variable, scenario.channel_axes, version)


@lru_cache(maxsize=2)
def _scan(file: Path, name: str | None, axes: str | None, _version: object) -> _StoredChannels:
    """Find a file's axes, and check and measure all its rows. `_version` only keys the cache."""
    stored = _choose_variable(file, name)
    positions = locate_channel_axes(file, stored.shape, axes)
    variable = arrange_lazily(stored, positions, list(positions))
    lengths = dict(zip(positions, variable.shape, strict=True))

    energies, row_hashes = _measure_rows(file, variable, "frequencies" in positions)
    scale = float(np.sqrt(lengths["ports"] / energies.mean()))
    axes_warning = None
    if axes is None:
        axes_warning = transposition_warning(file, stored.shape, positions, variable, scale)
    return _StoredChannels(
        variable=variable,
        num_users=lengths.get("users"),
        num_frequencies=lengths.get("frequencies"),
        scale=scale,
        row_hashes=row_hashes,
        axes_warning=axes_warning,
    )


def _measure_rows(
    file: Path, variable: Variable, has_frequencies: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's energy and hash, and refuse rows that are no channels.

    The energy is summed over the ports, and averaged over any users and frequencies.
    """
    energies = np.empty(variable.shape[0])
    hashes = np.empty(variable.shape[0], dtype=np.int64)
    for rows, piece in _pieces(variable):
        if piece.dtype.kind != "c":
            raise ValueError(f"{file} holds real numbers. Save the channels as complex ones.")
        piece = np.ascontiguousarray(piece, dtype=complex)
        powers = abs2(piece).mean(axis=-1) if has_frequencies else abs2(piece)
        user_energies = powers.sum(axis=1).reshape(len(piece), -1)
        is_valid = (np.isfinite(user_energies) & (user_energies > 0)).all(axis=1)
        if not is_valid.all():
            first_invalid = rows.start + np.flatnonzero(~is_valid)[0]
            raise ValueError(
                f"{file}: row {first_invalid}, counting from 0, holds NaN or infinity or a "
                "channel of zeros. Drop it."
            )
        energies[rows] = user_energies.mean(axis=1)
        hashes[rows] = [hash(row.tobytes()) for row in piece]
    return energies, hashes


def _split_rows(scenario: Scenario, channels: _StoredChannels) -> _RowSplit:
    """Share the rows between trials and training. Without an axis of users, each takes a row."""
    for_training = round(channels.num_rows * scenario.training_share)
    per_draw = 1
    if channels.num_users is None:
        per_draw = scenario.num_users or DEFAULT_NUM_USERS
    return _RowSplit(channels.num_rows - for_training, for_training, per_draw)


def _check(scenario: Scenario) -> dict[str, Any]:
    """Check the scenario against its file, and return the keys that the file settles."""
    file = scenario.channel_file
    if not isinstance(file, str | Path):
        raise ValueError(f"channel_file must be the path of a file, not {file!r}.")
    training_share = check_number("training_share", scenario.training_share, 0, 1)
    axes = None
    if scenario.channel_axes is not None:
        axes = ", ".join(parse_channel_axes(scenario.channel_axes))

    channels = _open(scenario)
    _check_num_ports(scenario, channels)
    num_users = settled_count(
        scenario, "num_users", channels.num_users, "channel_file", DEFAULT_NUM_USERS
    )
    split = _split_rows(scenario, channels)
    lacks_training_rows = training_share > 0 and split.for_training < split.per_draw
    if split.for_trials < split.per_draw or lacks_training_rows:
        raise ValueError(
            f"{file} has {split.for_trials} row(s) for trials and {split.for_training} for "
            f"training, and a draw takes {split.per_draw}. Use more channels, or change "
            "training_share."
        )

    if channels.axes_warning:
        warn(channels.axes_warning)
    trial_hashes, training_hashes = np.split(channels.row_hashes, [split.for_trials])
    if np.isin(training_hashes, trial_hashes).any():
        message = f"{file}: some rows for training also stand among those for trials."
        warn(coded("training-overlap", message))
    return {
        "channel_file": str(file),
        "channel_axes": axes,
        "training_share": training_share,
        "num_ports": channels.num_ports,
        "num_users": num_users,
        "num_subcarriers": _num_subcarriers(scenario, channels.num_frequencies),
    }


def _check_num_ports(scenario: Scenario, channels: _StoredChannels) -> None:
    """Refuse a scenario whose array has another number of ports than the file."""
    num_ports = given_num_ports(scenario)
    if num_ports in (None, channels.num_ports):
        return

    message = (
        f"{scenario.channel_file} has {channels.num_ports} columns, one for each port, and the "
        f"scenario has {num_ports} ports."
    )
    if num_ports == channels.num_rows:
        message += (
            ' It looks transposed: name its axes in order, as in channel_axes: "ports, draws".'
        )
    raise ValueError(message)


def _num_subcarriers(scenario: Scenario, num_frequencies: int | None) -> int:
    """Return the number of subcarriers on which the scenario and its file agree."""
    if not scenario.is_wideband:
        return num_frequencies or 1
    if num_frequencies is None:
        raise ValueError(
            f"num_subcarriers is {scenario.num_subcarriers}, and {scenario.channel_file} has no "
            'axis of frequencies. Name one, as in channel_axes: "draws, frequencies, ports".'
        )
    return settled_count(scenario, "num_subcarriers", num_frequencies, "channel_file", 1)


def _paths_of_rows(scenario: Scenario, generators: Generators, rows: np.ndarray) -> Paths:
    """Return the channels in `rows` (trials, rows per draw), with a random power for each user."""
    powers = draw_user_powers(scenario, generators)
    channels = _open(scenario)
    values = channels.read(rows.ravel())
    if channels.num_users is None:
        by_trial_and_user = values.reshape(*rows.shape, *values.shape[1:])
        values = np.moveaxis(by_trial_and_user, 1, -1)
    return Paths.of_matrix(values, powers)


def _draw(scenario: Scenario, generators: Generators) -> Paths:
    """Draw each trial's channel at random from the rows for trials."""
    split = _split_rows(scenario, _open(scenario))
    rows = [rng.choice(split.for_trials, split.per_draw, replace=False) for rng in generators]
    return _paths_of_rows(scenario, generators, np.array(rows))


def _held_out(scenario: Scenario, generators: Generators, draws: Sequence[int]) -> Paths:
    """Return the training channels with the numbers `draws`, which wrap around at the end."""
    split = _split_rows(scenario, _open(scenario))
    num_training_draws = split.for_training // split.per_draw
    if not num_training_draws:
        raise ValueError("channel_file has no rows for training. Set training_share, such as 0.5.")
    first_rows = split.for_trials + (np.array(draws) % num_training_draws) * split.per_draw
    rows = first_rows[:, None] + np.arange(split.per_draw)
    return _paths_of_rows(scenario, generators, rows)


def _num_draws(scenario: Scenario) -> tuple[int, int]:
    """Count the draws that share no row: those for trials, and those for training."""
    channels = _open(scenario)
    split = _split_rows(scenario, channels)
    num_distinct_rows = len(np.unique(channels.row_hashes[: split.for_trials]))
    return num_distinct_rows // split.per_draw, split.for_training // split.per_draw


def _convert(source: Path, parameters: dict[str, Any], target: Path) -> None:
    """Copy the channels to a .npy file, since the other formats do not let jobs read single rows.

    The copy keeps the shape, so that the same keys read it. Draws on the last axis are kept whole
    by Fortran's order.
    """
    stored = _choose_variable(source, parameters["channel_variable"])
    positions = locate_channel_axes(source, stored.shape, parameters.get("channel_axes"))
    is_fortran = positions["draws"] == max(positions.values())
    slowest_first = sorted(positions, key=positions.__getitem__, reverse=is_fortran)
    with target.open("wb") as file:
        for rows, piece in _pieces(arrange_lazily(stored, positions, slowest_first)):
            if rows.start == 0:
                header = {
                    "descr": piece.dtype.str,
                    "fortran_order": is_fortran,
                    "shape": stored.shape,
                }
                np.lib.format.write_array_header_1_0(file, header)
            file.write(np.ascontiguousarray(piece).tobytes())


def _explain(source: Path, parameters: dict[str, Any]) -> str:
    """Return the note in which a run says how it reads the file."""
    name = parameters["channel_variable"]
    shape = _choose_variable(source, name).shape
    positions = locate_channel_axes(source, shape, parameters.get("channel_axes"))
    label = f"{source.name}, {name}" if name else source.name
    return f"{label}: {describe_reading(shape, positions)}."


MODEL = ChannelModel(
    draw=_draw,
    keys={
        "channel_file": Key(None, "Channel file"),
        "channel_variable": Key(None, "Variable of the channel file"),
        "channel_axes": Key(None, "Axes of the channel file"),
        "training_share": Key(0.0, "Share of the channels for training"),
    },
    optional=("channel_axes",),
    files=("channel_file",),
    check=_check,
    has_paths=False,
    num_draws=_num_draws,
    held_out=_held_out,
    convert=_convert,
    explain=_explain,
)
