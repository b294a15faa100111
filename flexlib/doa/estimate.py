"""The public entry points for direction finding."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array, check_array, directions_of
from flexlib.arrays.steering import steer
from flexlib.doa.methods import DOA_METHODS
from flexlib.doa.pipeline import Pipeline, call
from flexlib.doa.result import DoaEstimate
from flexlib.doa.subspace import Subspace
from flexlib.io.recordings.recording import OneTrial, Recording
from flexlib.support.batching import abs2, hermitian, slices, unflatten
from flexlib.support.checks import (
    as_numbers,
    as_samples,
    check_count,
    check_flag,
    check_rows,
)
from flexlib.support.coded_warnings import issue_warnings
from flexlib.support.masks import masked_columns


def estimate_doa(
    y: ArrayLike,
    array: Array,
    num_sources: int | str,
    method: str = "soc-newton-music",
    *,
    check: bool = True,
    **options: Any,
) -> DoaEstimate:
    """Estimate directions of arrival from snapshots of unknown symbols.

    Parameters
    ----------
    y : array_like, shape (..., M, T), or the result of `open_recording`
        Snapshots at any scale, one row a port. Leading axes are trials. Masked snapshots are left
        out, and so is an antenna that is masked or zero throughout a trial.
    array : LinearArray, PlanarArray or SpatialArray
        The M ports, in the order of the rows. Steering is ``exp(+2j·π·x·sin θ)``.
    num_sources : int or "auto"
        The number of paths. "auto" counts up to M - 1 uncorrelated ones in white noise, by MDL;
        K is then the largest count among the trials.
    method : str
        A name from ``flexlib methods``.
    check : bool
        False gives the same angles sooner, with no `ModelWarning`. It is for loops.
    **options
        The method's own, and ``search_deg=(low, high)``. Off a line that is the azimuth's range,
        and a pair of ranges gives the elevation's too. In space, "horizon" holds it at 0.

    Raises
    ------
    ValueError
        If `y` does not match `array`, is all zero or an array with NaN, if the method cannot
        resolve that many sources on the array, or for an unknown method or option.

    Warns
    -----
    AliasingWarning
        If the array cannot tell all angles of the search range apart.
    ModelWarning
        For a DC offset, an antenna that is dead or far off the rest, coherent sources or a poor
        fit, and for real-valued snapshots, which cannot tell an angle from its mirror image. Each
        trial of a batch is judged as if it were alone, and each message is issued once.
        For a recording, also if its antennas are out of step or its parts disagree.

    Notes
    -----
    Off a line, the methods that take M - 1 paths take M - 2. A grid of ports resolves fewer sources
    at one elevation than it has columns, and likewise for rows; a warning says when a direction is
    not pinned down. On a plane the search grid is even in the direction cosines, with steps at
    broadside of 0.25°, or 1° before Newton's method. If the ports alias, each source is reported at
    the alias nearest the middle of ``search_deg``.

    In space the whole sphere is searched, in steps of 0.5°, or 2° before Newton's method.
    Horizontal ports cannot tell above from below, so the upper direction is reported. They also say
    little of an elevation near 0: for sources on the ground, pass ``search_deg="horizon"``.

    "auto" needs 2M snapshots or more. It allows for oversampling, and for about 2 dB between the
    antennas' noise levels. Coherent paths count as one, so the methods for them refuse it. A count
    of M - 1 gives a warning, as there may be more.

    References
    ----------
    Cao et al., arXiv:2604.27626, Algorithms 1 to 3.

    Examples
    --------
    >>> from flexlib import LinearArray
    >>> array = LinearArray.uniform(4)
    >>> symbols = np.random.default_rng(0).choice([1, 1j, -1, -1j], size=(2, 100))
    >>> estimate_doa(array.steering([-20, 35]) @ symbols, array, 2).angles_deg.round(3)
    array([-20.,  35.])
    """
    entry = DOA_METHODS.find(method)
    entry.check_options(options)
    snapshots, shape = as_trials(y, array)
    solve = entry.function
    if not check_flag("check", check) and isinstance(solve, Pipeline):
        is_plain = not (shape or options) and isinstance(snapshots, np.ndarray)
        if is_plain and solve.lone and type(num_sources) is int:
            quick = solve.lone(snapshots[0], array, num_sources)
            if quick is not None:
                return quick
        solve = solve.unchecked
    estimate = DoaEstimate.of(solve(snapshots, array, num_sources, **options))
    if check:
        issue_warnings(estimate.warnings)
    return unflatten(estimate, shape)


def spatial_spectrum(
    y: ArrayLike,
    array: Array,
    num_sources: int,
    method: str = "soc-music",
    *,
    angles_deg: ArrayLike,
    elevations_deg: ArrayLike | None = None,
    **options: Any,
) -> np.ndarray:
    """The MUSIC spectrum of the method's signal subspace, shape (..., len(angles_deg)).

    It is ``‖a‖² / (aᴴ Uₙ Uₙᴴ a)``, a power ratio of at least 1 that peaks at the sources. A
    beamformer gives its own power, on any scale. Off a line the shape is (..., len(elevations_deg),
    len(angles_deg)). The other arguments, and the errors, are those of `estimate_doa`.

    Examples
    --------
    >>> from flexlib import LinearArray
    >>> array = LinearArray.uniform(4)
    >>> y = array.steering([20]) @ np.ones((1, 10))
    >>> int(spatial_spectrum(y, array, 1, angles_deg=np.arange(90)).argmax())
    20
    """
    entry = DOA_METHODS.find(method)
    entry.check_options(options)
    solver, refusal = (
        entry.function,
        f"{method} has no spatial spectrum. Use one of the MUSIC methods.",
    )
    if not isinstance(solver, Pipeline):
        raise ValueError(refusal)
    snapshots, shape = as_trials(y, array)
    count = check_count("num_sources", num_sources)
    solver.check_solvable(array, count, snapshots.shape[2])
    if (elevations_deg is None) != (array.dimensions == 1):
        raise ValueError("a line's spectrum takes no elevations_deg, and any other needs them.")
    elevations = (
        None
        if elevations_deg is None
        else as_numbers("elevations_deg", elevations_deg).reshape(-1, 1)
    )
    grid = directions_of(
        as_numbers("angles_deg", angles_deg).astype(float).ravel(), elevations, array.dimensions
    )
    directions = grid.reshape(-1, array.dimensions)
    spectrum = np.empty((snapshots.shape[0], len(directions)))
    for part in slices(len(spectrum), min(solver.trials_per_pass(array), 64)):
        moments = solver.moments(snapshots, part, options)
        subspace = call(solver.decompose, options, moments, array, count)
        if not isinstance(subspace, Subspace):
            raise ValueError(refusal)
        for piece in slices(
            len(directions), 2**20 // (len(array) ** 2 + subspace.basis[:, 0].size)
        ):
            overlaps = hermitian(subspace.basis) @ steer(subspace.coordinates, directions[piece])
            spectrum[part, piece] = subspace.spectrum(subspace.norm - abs2(overlaps).sum(axis=1))
    return spectrum.reshape(*shape, *grid.shape[:-1])


def as_trials(y: ArrayLike, array: Array) -> tuple[Any, tuple[int, ...]]:
    """Snapshots of shape (B, M, T), and the leading shape that B stands for."""
    check_array(array)
    if isinstance(y, Recording):
        check_rows("y", y.shape, array.num_ports)
        return OneTrial(y), ()
    snapshots, mask = as_samples("y", y)
    if snapshots.shape == (array.num_ports,):
        snapshots = snapshots[:, None]
    check_rows("y", snapshots.shape, array.num_ports)
    if mask is not None:
        snapshots = snapshots[..., ~masked_columns("y", mask.reshape(snapshots.shape))]
    return snapshots.reshape(-1, *snapshots.shape[-2:]), snapshots.shape[:-2]
