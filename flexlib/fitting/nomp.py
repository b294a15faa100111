"""Newtonised orthogonal matching pursuit with its classical stop, a constant false-alarm rate.

`sweep-nomp` uses it. `data-aided` lets the evidence decide, in `selection`. Shapes are as in
`paths`.

References
----------
Mamandipoor, Ramasamy and Madhow, IEEE Trans. Signal Process. 64(19), 2016.
"""

import math

import numpy as np

from flexlib.fitting.paths import PathFitter, Signatures
from flexlib.fitting.visited import VisitedPorts
from flexlib.support.batching import abs2

# A false path costs little among visited ports, and much where it is extrapolated.
_FALSE_ALARM_RATE_VISITED = 1e-3
_FALSE_ALARM_RATE_EXTRAPOLATED = 1e-5
# A search over all directions has about so many chances of a false alarm in each beam.
_CHANCES_PER_BEAM = 3
# Refinement seldom multiplies what a path saves on the grid by more than this.
_MAX_REFINEMENT_GAIN = 2
# A higher cap bears larger calibration errors, and needs more SNR to split close paths.
_MAX_LEVERAGE = 300
# So many ports are enough to stand for the whole array.
_MAX_SAMPLED_PORTS = 64
# Its multiples spread evenly over [0, 1), and never repeat.
_GOLDEN_RATIO_FRACTION = 0.618034


def nomp(
    visited: VisitedPorts, signatures: Signatures, noise_dof: float, final_steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Add paths to each signature for as long as they lower its cost by more than chance.

    A slight gain error looks like two paths that nearly cancel on the visited ports and nowhere
    else. So a further path must save the more, the more it would move the other ports.

    `noise_dof` is the degrees of freedom of the estimate of the noise, and each accepted fit gets
    `final_steps` more steps of refinement. Returns the paths (S, P, D) and their gains (S, P),
    padded with NaN and 0. Every signature gets at least one path.
    """
    response = visited.response(visited.coordinates[visited.ports], visited.nodes)
    sampled_ports = _sample_ports(len(visited.array))
    array_response = visited.response(visited.coordinates[sampled_ports], visited.nodes)
    fitter = PathFitter(response, visited.path_grid)
    threshold = _false_alarm_threshold(visited, noise_dof)
    num_signatures = len(signatures.values)
    num_values = len(response)

    paths = np.full((num_signatures, visited.max_paths, response.size), np.nan)
    gains = np.zeros(paths.shape[:2], complex)
    # The latest fit of each signature: at the visited ports, and then at the sampled ones.
    channels = np.zeros((num_signatures, num_values + len(array_response)), complex)
    # The signatures that may still get a further path, with their beams and costs.
    rows = np.arange(num_signatures)
    beam = fitter.empty_beam(num_signatures)
    cost = np.full(num_signatures, np.inf)
    for num_paths in range(1, visited.max_paths + 1):
        is_first_path = num_paths == 1
        starts, grid_savings = fitter.propose(signatures.take(rows), beam)
        may_pass = is_first_path | (grid_savings[:, 0, 0] > threshold / _MAX_REFINEMENT_GAIN)
        rows = rows[may_pass]
        if not rows.size:
            break
        active = signatures.take(rows)
        beam, beam_costs = fitter.grow(active, starts[may_pass], grid_savings[may_pass])
        saving = cost[may_pass] - beam_costs[:, 0]
        cost = beam_costs[:, 0]

        new_paths = beam[:, 0]
        new_gains = fitter.solve(active, new_paths).gains
        atoms = np.hstack([response(new_paths), array_response(new_paths)])
        new_channels = np.matvec(atoms, new_gains)
        leverage = _leverage(new_channels - channels[rows], num_values)
        channels[rows] = new_channels

        # Paths that cancel have more power than the values that they add up to.
        excess_power = abs2(new_gains).sum(axis=1) / active.power - 1
        # If the model is wrong, what it leaves over is the noise that a path must stand out from.
        residual_level = np.maximum(cost / (num_values - fitter.dof_per_path * num_paths), 1)
        least_saving = np.maximum(threshold, residual_level * np.maximum(excess_power, leverage))
        is_accepted = is_first_path | (saving > least_saving)

        final_paths, fit = fitter.refine(
            active.take(is_accepted), new_paths[is_accepted], final_steps
        )
        paths[rows[is_accepted], :num_paths] = final_paths
        gains[rows[is_accepted], :num_paths] = fit.gains

        # No further path can save more than the cost that is left.
        goes_on = is_accepted & (cost > threshold)
        rows, beam, cost = rows[goes_on], beam[goes_on], cost[goes_on]
        if not rows.size:
            break
    return paths, gains


def _false_alarm_threshold(visited: VisitedPorts, noise_dof: float) -> float:
    """Return the saving that the best path in noise alone exceeds only at the false-alarm rate.

    An uncertain noise level raises it, as in an F test: one direction saves more than x with the
    probability ``(1 + x/noise_dof)^−noise_dof``.
    """
    rate = _FALSE_ALARM_RATE_VISITED if visited.covers_all else _FALSE_ALARM_RATE_EXTRAPOLATED
    num_chances = _CHANCES_PER_BEAM * visited.path_grid.num_beams
    return noise_dof * math.expm1(math.log(num_chances / rate) / noise_dof)


def _leverage(change: np.ndarray, num_visited: int) -> np.ndarray:
    """Return the mean power (S,) of a `change` of the fit on the array, over that where visited.

    The first `num_visited` columns of `change` are the observations, and the rest sample the array.
    """
    powers = abs2(change)
    at_visited = powers[:, :num_visited].mean(axis=1)
    on_array = powers[:, num_visited:].mean(axis=1)
    return on_array / np.maximum(at_visited, on_array / _MAX_LEVERAGE + np.finfo(float).tiny)


def _sample_ports(num_ports: int) -> np.ndarray:
    """Return the indices of enough ports to stand for the whole array.

    They are jittered, since an even stride could miss a grid's rows.
    """
    if num_ports <= _MAX_SAMPLED_PORTS:
        return np.arange(num_ports)
    steps = np.arange(_MAX_SAMPLED_PORTS)
    jitter = steps * _GOLDEN_RATIO_FRACTION % 1
    return ((steps + jitter) * num_ports / _MAX_SAMPLED_PORTS).astype(int)
