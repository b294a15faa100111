"""The public entry points for direction finding."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array, directions_of
from flexlib.arrays.steering import steer
from flexlib.doa.methods import DOA_METHODS
from flexlib.doa.pipeline import Pipeline, call_step
from flexlib.doa.result import DoaEstimate
from flexlib.doa.snapshots import ArraySource, as_source
from flexlib.doa.subspace import Subspace
from flexlib.support.batching import abs2, hermitian, slices, unflatten
from flexlib.support.checks import as_numbers, check_count, check_flag
from flexlib.support.coded_warnings import issue_warnings

# A spectrum is computed in pieces of at most so many trials and values, to bound its memory.
_SPECTRUM_TRIALS_PER_PIECE = 64
_SPECTRUM_VALUES_PER_PIECE = 2**20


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
    source, leading_shape = as_source(y, array)
    check = check_flag("check", check)
    solver = entry.function
    if not isinstance(solver, Pipeline):
        estimate = DoaEstimate.of(solver(source.samples, array, num_sources, **options))
    elif check:
        estimate = solver.estimate(source, array, num_sources, options)
    else:
        is_single_array = isinstance(source, ArraySource) and not leading_shape
        if solver.shortcut and is_single_array and not options and type(num_sources) is int:
            quick_estimate = solver.shortcut(source.samples[0], array, num_sources)
            if quick_estimate is not None:
                return quick_estimate
        estimate = solver.estimate(source, array, num_sources, options, check=False)
    if check:
        issue_warnings(estimate.warnings)
    return unflatten(estimate, leading_shape)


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
    """Return the MUSIC spectrum of the method's signal subspace, shape (..., len(angles_deg)).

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
    solver = entry.function
    refusal = f"{method} has no spatial spectrum. Use one of the MUSIC methods."
    if not isinstance(solver, Pipeline):
        raise ValueError(refusal)
    source, leading_shape = as_source(y, array)
    num_sources = check_count("num_sources", num_sources)
    num_trials, _, num_snapshots = source.shape
    solver.check_solvable(array, num_sources, num_snapshots)
    grid = _spectrum_grid(array, angles_deg, elevations_deg)
    directions = grid.reshape(-1, array.dimensions)

    spectrum = np.empty((num_trials, len(directions)))
    trials_per_piece = min(solver.trials_per_pass(array), _SPECTRUM_TRIALS_PER_PIECE)
    for trials in slices(num_trials, trials_per_piece):
        moments = solver.moments(source, trials, options)
        subspace = call_step(solver.decompose, options, moments, array, num_sources)
        if not isinstance(subspace, Subspace):
            raise ValueError(refusal)
        values_per_direction = len(array) ** 2 + subspace.basis[:, 0].size
        for piece in slices(len(directions), _SPECTRUM_VALUES_PER_PIECE // values_per_direction):
            overlaps = hermitian(subspace.basis) @ steer(subspace.coordinates, directions[piece])
            cost = subspace.norm - abs2(overlaps).sum(axis=1)
            spectrum[trials, piece] = subspace.spectrum(cost)
    return spectrum.reshape(*leading_shape, *grid.shape[:-1])


def _spectrum_grid(
    array: Array, angles_deg: ArrayLike, elevations_deg: ArrayLike | None
) -> np.ndarray:
    """Return the directions (angles, 1) on a line, and otherwise (elevations, angles, d)."""
    if (elevations_deg is None) != (array.dimensions == 1):
        raise ValueError("a line's spectrum takes no elevations_deg, and any other needs them.")
    elevations = None
    if elevations_deg is not None:
        elevations = as_numbers("elevations_deg", elevations_deg).reshape(-1, 1)
    angles = as_numbers("angles_deg", angles_deg).astype(float).ravel()
    return directions_of(angles, elevations, array.dimensions)
