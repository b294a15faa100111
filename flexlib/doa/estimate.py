"""The public entry points for direction finding."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.linear import LinearArray
from flexlib.doa.cost import music_cost
from flexlib.doa.counting import count_sources
from flexlib.doa.methods import DOA_METHODS, DoaMethod, check_solvable, find_method
from flexlib.doa.streaming import OneTrial, Recording
from flexlib.doa.subspace import Subspace
from flexlib.fitting.sector import FULL_RANGE, Sector
from flexlib.fitting.tables import steering_table
from flexlib.support.batching import Stopwatch, slices
from flexlib.support.checks import (
    ModelWarning,
    as_numbers,
    check_count,
    check_name,
    keyword_options,
)


@dataclass(frozen=True, eq=False)
class DoaEstimate:
    """The result of `estimate_doa`.

    Attributes
    ----------
    angles_deg : ndarray, shape (..., K)
        Degrees from broadside, ascending, with NaN last for each source that was not found.
    num_sources : ndarray, shape (...)
        The number of sources sought in each trial.
    iterations : ndarray, shape (...)
        Newton steps of each trial's slowest source; 0 for other searches.
    grid_points : int
        The size of the search grid; 0 without one.
    seconds : dict
        CPU time of each stage, for all trials together.
    """

    angles_deg: np.ndarray
    num_sources: np.ndarray
    iterations: np.ndarray
    grid_points: int
    seconds: dict[str, float]


def estimate_doa(
    y: ArrayLike,
    array: LinearArray,
    num_sources: int | str,
    method: str = "soc-newton-music",
    **options: Any,
) -> DoaEstimate:
    """Estimate directions of arrival from snapshots of unknown symbols.

    Parameters
    ----------
    y : array_like, shape (..., M, T), or the result of `open_recording`
        Snapshots at any scale, one row a port. Leading axes are trials.
    array : LinearArray
        The M ports, in the order of the rows. Steering is ``exp(+2j·π·x·sin θ)``.
    num_sources : int or "auto"
        The number of paths. "auto" counts up to M - 1 uncorrelated ones in white noise, by MDL;
        K is then the largest count among the trials.
    method : str
        A name from ``flexlib methods``.
    **options
        ``search_deg=(low, high)``, and the method's own options.

    Raises
    ------
    ValueError
        If `y` does not match `array`, holds NaN or is all zero, if the method cannot resolve
        that many sources on the array, or for an unknown method or option.

    Warns
    -----
    AliasingWarning
        If the array cannot tell all angles of the search range apart.

    References
    ----------
    Cao et al., arXiv:2604.27626, Algorithms 1 to 3.

    Examples
    --------
    >>> array = LinearArray.uniform(4)
    >>> symbols = np.random.default_rng(0).choice([1, 1j, -1, -1j], size=(2, 100))
    >>> estimate_doa(array.steering([-20, 35]) @ symbols, array, 2).angles_deg.round(3)
    array([-20.,  35.])
    """
    solver = find_method(method, options)
    snapshots, shape = _as_trials(y, array)
    sought = _check_sources(method, array, num_sources, snapshots.shape[2])
    sector = Sector.of(array, options.get("search_deg", FULL_RANGE))

    watch, num_trials, grid_points = Stopwatch(), snapshots.shape[0], 0
    sines = np.full((num_trials, sought or array.num_ports - 1), np.nan)
    counts, iterations = np.full(num_trials, sought or 0), np.zeros(num_trials, dtype=int)
    for part in slices(num_trials, _trials_per_pass(solver, array)):
        with watch.stage("statistic"):
            moments = solver.moments(snapshots, part, options)
        if sought is None:
            with watch.stage("decomposition"):
                counts[part] = count_sources(moments.covariance, moments.num_snapshots)
            check_solvable(method, array, counts[part].max(), moments.num_snapshots)
        for count in sorted(set(counts[part].tolist()) - {0}):
            rows = np.flatnonzero(counts[part] == count)
            with watch.stage("decomposition"):
                decomposed = _call(solver.decompose, options, moments.take(rows), array, count)
            with watch.stage("extraction"):
                peaks = _call(solver.extract, options, decomposed, count, sector)
            sines[part][rows, :count], iterations[part][rows] = peaks.sines, peaks.iterations
            grid_points = peaks.grid_points
    if sought is None and counts.max() == array.num_ports - 1:
        warnings.warn(
            f"num_sources='auto' counted {counts.max()} sources, the most that {array.num_ports} "
            "ports can show. There may be more, or the noise may not be white. Give the number "
            "if you know it.",
            ModelWarning,
            stacklevel=2,
        )
    angles = np.sort(np.degrees(np.arcsin(sines)), axis=1)[:, : counts.max()]
    return DoaEstimate(
        angles.reshape(*shape, counts.max()),
        counts.reshape(shape),
        iterations.reshape(shape),
        grid_points,
        watch.seconds,
    )


def spatial_spectrum(
    y: ArrayLike,
    array: LinearArray,
    num_sources: int,
    method: str = "soc-music",
    *,
    angles_deg: ArrayLike,
    **options: Any,
) -> np.ndarray:
    """The MUSIC spectrum of the method's signal subspace, shape (..., len(angles_deg)).

    It is ``‖a‖² / (aᴴ Uₙ Uₙᴴ a)``, a power ratio of at least 1 that peaks at the sources. The other
    arguments, and the errors, are those of `estimate_doa`.

    Examples
    --------
    >>> array = LinearArray.uniform(4)
    >>> y = array.steering([20]) @ np.ones((1, 10))
    >>> int(spatial_spectrum(y, array, 1, angles_deg=np.arange(90)).argmax())
    20
    """
    solver = find_method(method, options)
    snapshots, shape = _as_trials(y, array)
    count = check_count("num_sources", num_sources)
    check_solvable(method, array, count, snapshots.shape[2])
    sines = np.sin(np.radians(as_numbers("angles_deg", angles_deg).astype(float))).ravel()
    spectrum = np.empty((snapshots.shape[0], len(sines)))
    for part in slices(len(spectrum), min(_trials_per_pass(solver, array), 64)):
        moments = solver.moments(snapshots, part, options)
        subspace = _call(solver.decompose, options, moments, array, count)
        if not isinstance(subspace, Subspace):
            raise ValueError(f"{method} has no spatial spectrum. Use one of the MUSIC methods.")
        cost = music_cost(subspace)
        values = cost.on_grid(steering_table(cost.frequencies, sines), slice(None))
        spectrum[part] = 1 / np.maximum(values / cost.norm, np.finfo(float).eps)
    return spectrum.reshape(*shape, len(sines))


def check_rows(name: str, shape: tuple[int, ...], num_ports: int) -> None:
    """Check that `shape` is (..., num_ports, T) and not empty."""
    if len(shape) < 2 or shape[-2] != num_ports:
        if len(shape) >= 2 and shape[-1] == num_ports:
            mend = f"It looks transposed: pass {name}.swapaxes(-1, -2)."
        elif shape == (num_ports,):
            mend = f"For a single snapshot, pass {name}[:, None]."
        else:
            mend = "Give one row for each active port; array.select(ports) picks those ports."
        raise ValueError(
            f"{name} has shape {shape}, which does not match {num_ports} ports: it must be "
            f"(..., {num_ports}, snapshots). {mend}"
        )
    if math.prod(shape) == 0:
        raise ValueError(f"{name} is empty: its shape is {shape}.")


def check_array(array: object) -> None:
    if not isinstance(array, LinearArray):
        raise ValueError(
            f"array must be a LinearArray, not {type(array).__name__}. Wrap positions in "
            "flexlib.LinearArray(positions)."
        )


def _as_trials(y: ArrayLike, array: LinearArray) -> tuple[Any, tuple[int, ...]]:
    """Snapshots of shape (B, M, T), and the leading shape that B stands for."""
    check_array(array)
    if isinstance(y, Recording):
        check_rows("y", y.shape, array.num_ports)
        return OneTrial(y), ()
    snapshots = as_numbers("y", y)
    if snapshots.shape == (array.num_ports,):
        snapshots = snapshots[:, None]
    check_rows("y", snapshots.shape, array.num_ports)
    return snapshots.reshape(-1, *snapshots.shape[-2:]), snapshots.shape[:-2]


def _check_sources(
    method: str, array: LinearArray, num_sources: int | str, length: int
) -> int | None:
    """The number of sources to seek, or None if they are to be counted."""
    if not isinstance(num_sources, str):
        count = check_count("num_sources", num_sources)
        check_solvable(method, array, count, length)
        return count
    check_name("num_sources", num_sources, ["auto"])
    if not DOA_METHODS[method].countable:
        raise ValueError(
            f"num_sources='auto' counts independent signals, and {method} is for coherent paths, "
            "which count as one. Give the number of paths."
        )
    if length < 2 * array.num_ports:
        raise ValueError(
            f"num_sources='auto' needs at least {2 * array.num_ports} snapshots on "
            f"{array.num_ports} ports, and there are {length}. Give the number of sources."
        )
    check_solvable(method, array, 1, length)
    return None


def _trials_per_pass(solver: DoaMethod, array: LinearArray) -> int:
    return min(1024, 2**17 // array.num_ports**solver.order)


def _call(function: Callable[..., Any], options: dict[str, Any], *arguments: Any) -> Any:
    taken = {name: options[name] for name in keyword_options(function) if name in options}
    return function(*arguments, **taken)
