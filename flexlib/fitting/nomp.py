"""The classical stopping rule for a pursuit of paths: a constant false-alarm rate.

`sweep-nomp` uses it. `data-aided` lets the evidence decide, in `selection`.
"""

import math

import numpy as np

from flexlib.fitting.paths import PathFitter, Signatures
from flexlib.fitting.visited import VisitedPorts
from flexlib.support.batching import abs2

# A false path costs little among visited ports, and much where it is extrapolated.
_FALSE_ALARMS_VISITED, _FALSE_ALARMS_EXTRAPOLATED = 1e-3, 1e-5
# A higher cap bears larger calibration errors, and needs more SNR to split close paths.
_MAX_LEVERAGE = 300
_MAX_SAMPLED = 64


def nomp(
    visited: VisitedPorts, signatures: Signatures, noise_dof: float, final_steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Paths (S, P, d) and gains (S, P) on the visited ports, padded with NaN and 0.

    A slight gain error looks like two paths that nearly cancel on the visited ports and nowhere
    else. So a further path must explain the more, the more it would move the other ports.
    """
    seen, targets = (
        visited.response(visited.coordinates[ports], visited.nodes)
        for ports in (visited.ports, _sampled(len(visited.array)))
    )
    fitter, size = PathFitter(seen, visited.path_grid), len(seen)
    false_alarms = _FALSE_ALARMS_VISITED if visited.covers_all else _FALSE_ALARMS_EXTRAPOLATED
    # An uncertain noise level raises the bar, as in an F test.
    threshold = noise_dof * math.expm1(
        math.log(3 * fitter.grid.num_beams / false_alarms) / noise_dof
    )
    count, beam = len(signatures.values), fitter.empty_beam(len(signatures.values))
    paths = np.full((count, visited.max_paths, fitter.response.size), np.nan)
    gains = np.zeros(paths.shape[:2], complex)
    fields = np.zeros((count, size + len(targets)), complex)
    rows, cost = np.arange(count), np.full(count, np.inf)
    for order in range(1, visited.max_paths + 1):
        starts, drops = fitter.propose(signatures.take(rows), beam)
        # Refinement seldom more than doubles what the grid promises.
        hopeful = (order == 1) | (drops[:, 0, 0] > threshold / 2)
        if not (rows := rows[hopeful]).size:
            break
        part = signatures.take(rows)
        beam, costs = fitter.grow(part, starts[hopeful], drops[hopeful])
        drop = cost[hopeful] - costs[:, 0]
        cost = costs[:, 0]
        own = fitter.solve(part, beam[:, 0]).gains
        field = np.matvec(np.hstack([fitter.response(beam[:, 0]), targets(beam[:, 0])]), own)
        near, far = (x.mean(axis=1) for x in np.split(abs2(field - fields[rows]), [size], axis=1))
        leverage = far / np.maximum(near, far / _MAX_LEVERAGE + np.finfo(float).tiny)
        # If the model is wrong, what it leaves over is the noise that the prior must face.
        misfit = np.maximum(cost / (size - fitter.dof_per_path * order), 1)
        bar = misfit * np.maximum(abs2(own).sum(axis=1) / part.power - 1, leverage)
        taken, fields[rows] = (order == 1) | (drop > np.maximum(threshold, bar)), field
        final, fit = fitter.refine(part.take(taken), beam[taken, 0], final_steps)
        paths[rows[taken], :order], gains[rows[taken], :order] = final, fit.gains
        going = taken & (cost > threshold)
        rows, beam, cost = rows[going], beam[going], cost[going]
        if not rows.size:
            break
    return paths, gains


def _sampled(num_ports: int) -> np.ndarray:
    """Enough ports to stand for the whole array. An even stride could miss a grid's rows."""
    if num_ports <= _MAX_SAMPLED:
        return np.arange(num_ports)
    jitter = np.arange(_MAX_SAMPLED) * 0.618034 % 1
    return ((np.arange(_MAX_SAMPLED) + jitter) * num_ports / _MAX_SAMPLED).astype(int)
