"""Detect the ambiguities of a *plan*, the set of visited pairs of a receive and a transmit port.

The pairing is *open* if the plan does not show which arrival goes with which departure. An *alias*
is a grating lobe: another path with nearly the same response at the visited pairs.
Both show as channels that are alike at the visited pairs, and differ at the other pairs of the same
ports. What one end cannot tell by itself is the concern of its domain.
"""

import numpy as np

from flexlib.arrays.steering import steer
from flexlib.fitting.pair_pursuit import PairFit, PairPursuit
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.visited_pairs import VisitedPairs
from flexlib.support.batching import abs2, hermitian

# The pairing is open if the error variance over all pairs exceeds both this multiple of that at
# the visited pairs, and this share of the power. On random pairs the ratio is 1 to 2.
_LARGE_ERROR_RATIO = 10
_NEGLIGIBLE_ERROR = 1e-3
# The number of peaks of the fit's beam pattern to examine, and the most aliases to refit.
_ALIAS_PEAKS = 96
_ALIAS_FITS = 3
# An alias's squared correlation with its path is above `_ALIKE` at the visited pairs, and below
# `_UNLIKE` over all pairs. `_ALIKE` is well below 1 because the grid is coarse.
_ALIKE = 0.5
_UNLIKE = 0.25


def is_pairing_open(pursuit: PairPursuit, fit: PairFit) -> bool:
    """Tell whether the plan hides the response matrix between the directions of a `fit`.

    A sweep of one end shows only the sums of that matrix's rows, or of its columns. The weakest
    paths are left out until there are two pairs for each cell, as any plan needs that many.
    """
    model = pursuit.model
    paths = fit.paths[np.argsort(-abs2(fit.gains))]
    while len(paths) > 1 and 2 * len(pursuit.cells(paths)) > len(model.visited.ports):
        paths = paths[:-1]
    cells = pursuit.cells(paths)
    signatures = pursuit.signatures(fit.level)
    solution = pursuit.fitter.solve(signatures, cells[None])
    covariance = solution.gain_covariance[0]
    waves = model.response(cells)
    visited_error = np.vdot(waves, waves @ covariance).real / len(waves)
    overall_error = np.vdot(_correlations(pursuit, cells, cells), covariance).real
    threshold = max(_LARGE_ERROR_RATIO * visited_error, _NEGLIGIBLE_ERROR * signatures.power[0])
    return bool(overall_error > threshold)


def aliased_fits(pursuit: PairPursuit, fit: PairFit) -> list[PairFit]:
    """Return the fits, with a path moved to an alias, that the evidence does not rule out."""
    weights = pursuit.model.weights / len(pursuit.values)
    response = pursuit.model.response
    adjoint = hermitian(response(fit.paths)) * weights
    peaks = pursuit.fitter.peaks(adjoint.sum(axis=0), _ALIAS_PEAKS)
    coherence = abs2(adjoint @ response(peaks))
    if coherence.max() > _ALIKE:
        is_main_lobe = abs2(_correlations(pursuit, fit.paths, peaks)) > _UNLIKE
        coherence[is_main_lobe] = 0
    is_aliased = coherence.max(axis=1) > _ALIKE
    strongest_first = np.argsort(-abs2(fit.gains))
    aliased_paths = strongest_first[is_aliased[strongest_first]]
    aliased = []
    for path in aliased_paths[:_ALIAS_FITS]:
        paths = fit.paths.copy()
        paths[path] = peaks[coherence[path].argmax()]
        moved = pursuit.refit(paths, fit.level)
        has_moved = abs2(_correlations(pursuit, fit.paths[[path]], moved.paths[[path]])) < _UNLIKE
        if has_moved.item() and moved.evidence > fit.evidence - SETTINGS.negligible_evidence:
            aliased.append(moved)
    return aliased


def _correlations(pursuit: PairPursuit, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Correlate (K, L) the responses of K and L paths, over all pairs of the visited ports."""
    visited = pursuit.model.visited
    assert isinstance(visited, VisitedPairs)
    product = np.ones((len(first), len(second)), dtype=complex)
    for end, ports in zip(pursuit.ends, (visited.receive, visited.transmit), strict=True):
        coordinates = ports.subarray.coordinates - visited.centre[end]
        sums = hermitian(steer(coordinates, first[:, end])) @ steer(coordinates, second[:, end])
        product *= sums / len(coordinates)
    return product
