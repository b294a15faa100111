"""Specular hypotheses of one path, two paths and so on, with the effects that they show."""

import math
from collections.abc import Iterator

import numpy as np

from flexlib.fitting.field import Field, FieldModel, Measurement
from flexlib.fitting.paths import Signatures
from flexlib.fitting.priors import Group, choose_variances, level_after_fit
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, take


def pursue(
    model: FieldModel, seen: Measurement, max_paths: int
) -> Iterator[tuple[np.ndarray, Field]]:
    """The hypotheses of each order, with the signatures that they are about."""
    fitter, rows = model.fitter, np.arange(len(seen.values))
    variances, best = np.zeros((len(rows), len(model.effects))), np.full(len(rows), -np.inf)
    beam = fitter.empty_beam(len(rows))
    is_forced = np.array([switch is True for switch in model.effects.values()], dtype=bool)
    # Noise alone gives a path that saves about log(beams), and none that saves less can win.
    least = math.log(fitter.grid.num_beams) + SETTINGS.path_penalty
    left = np.zeros(len(rows))
    for order in range(1, max_paths + 1):
        starts, drops, variances = _propose(model, seen, variances, beam)
        going = (drops[:, 0, 0] > least) | (order == 1)
        if model.visited.modes is not None and order > 1:
            # With so many values, a fit that cannot come down to the noise loses to the spectrum.
            going &= drops[:, 0, 0] * (max_paths - order + 1) > left - len(model.weights)
        if not going.any():
            return
        rows, best, variances, seen = rows[going], best[going], variances[going], take(seen, going)
        beam, costs = fitter.grow(model.signatures(seen, variances), starts[going], drops[going])
        paths, chosen = _switch_effects(model, seen, variances, beam[:, 0])

        # Its rivals are the rest of the beam, and the same paths before an effect was switched.
        is_rival = costs < costs[:, :1] + SETTINGS.negligible_evidence
        is_rival[:, 0] = ((chosen > 0) != (variances > 0)).any(axis=1)
        is_rival &= ((variances > 0) | ~is_forced).all(axis=1, keepdims=True)
        at = np.concatenate([np.arange(len(rows)), is_rival.nonzero()[0]])
        field = model.specular(
            take(seen, at),
            np.vstack([chosen, variances[is_rival.nonzero()[0]]]),
            np.vstack([paths, beam[is_rival]]),
        )
        yield rows[at], field

        latest = np.full(len(rows), -np.inf)
        np.maximum.at(latest, at, field.evidence)
        going, best = latest > best - SETTINGS.path_patience, np.maximum(best, latest)
        if not going.any():
            return
        beam[:, 0] = paths
        beam[..., model.response.effect_columns] *= chosen[:, None, None] > 0
        rows, best, variances, beam = rows[going], best[going], chosen[going], beam[going]
        seen, left = take(seen, going), costs[going, 0]


def _largest(model: FieldModel, effect: str) -> float:
    """A source one aperture away, or a cycle over the frame."""
    if effect == "curvature":
        return 1 / model.visited.subarray.aperture
    return 1 / (np.ptp(model.response.times) + 1)


def _propose(
    model: FieldModel, seen: Measurement, variances: np.ndarray, beam: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Starts with a further path, the cost that they save, and the effects' variances.

    A steady plane wave may miss a path altogether. So curved ones are tried for the first path and
    wherever curvature is on; and for each later path, ones that turn against the first.
    """
    signatures = model.signatures(seen, variances)
    response = model.response
    is_first = not beam.size
    starts, drops = model.fitter.propose(signatures, beam)
    bar = SETTINGS.effect_margin * drops[:, 0, 0] + SETTINGS.effect_penalty
    can_win, variances = bar < abs2(seen.values) @ model.weights / seen.noise, variances.copy()
    for effect, (name, switch) in enumerate(model.effects.items()):
        is_curved, column = name == "curvature", response.columns[name]
        is_tried = is_first | (variances[:, effect] > 0) if is_curved else not is_first
        if switch is False or not (rows := np.flatnonzero(is_tried & can_win)).size:
            continue
        largest = _largest(model, name)
        values = largest * np.array(SETTINGS.doppler_starts)
        if is_curved:
            count = math.ceil(largest * response.spans[column] / SETTINGS.largest_step)
            values = np.linspace(0, largest, min(count, SETTINGS.max_curvatures) + 1)[1:]
        wavefronts = np.sign(response(values[:, None] * np.eye(response.size)[column])).T
        if model.visited.modes is not None:
            kept = _promising(model, signatures.take(rows), beam[rows, 0], wavefronts)
            values, wavefronts = values[kept], wavefronts[kept]
        for value, wavefront in zip(values, wavefronts, strict=True):
            rivals, promised = model.fitter.propose(signatures.take(rows), beam[rows], wavefront)
            # Away from broadside, the same bend needs a nearer source.
            cosines = rivals[..., -1, response.direction]
            tilt = is_curved * (cosines.shape[-1] < 3) * (cosines**2).sum(axis=-1)
            rivals[..., -1, column] = value / np.maximum(1 - tilt, abs(value) / largest)
            wins = promised[:, 0, 0] > bar[rows]
            won = rows[wins]
            starts[won], drops[won], bar[won] = rivals[wins], promised[wins], promised[wins, 0, 0]
            variances[won, effect] = largest**2
    return starts, drops, variances


def _promising(
    model: FieldModel, signatures: Signatures, paths: np.ndarray, wavefronts: np.ndarray
) -> np.ndarray:
    """Which of the `wavefronts` (V, n) are worth a search over directions and delays.

    No effect moves a delay, so the strongest mode of what the `paths` leave shows them.
    """
    left = model.fitter.solve(signatures, paths).residual / model.band.roots
    strongest = model.strongest_modes(left[:, None]).conj()
    bends = np.vstack([np.ones(len(model.ports)), wavefronts[:, :: model.visited.num_nodes]])
    peaks = abs2(model.narrowband.fitter.overlaps(strongest * bends)).max(axis=2)
    best = peaks[:, 1:].argmax(axis=1)
    return np.unique(best[peaks.max(axis=1) > SETTINGS.effect_margin * peaks[:, 0]])


def _switch_effects(
    model: FieldModel, seen: Measurement, variances: np.ndarray, paths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The paths under the effects' variances that the evidence chooses, and those variances."""
    fitter, response, (count, order, size) = model.fitter, model.response, paths.shape
    groups = [
        Group(np.arange(order) * size + response.columns[name], _largest(model, name), switch)
        for name, switch in model.effects.items()
        if switch is not False
    ]
    if not groups:
        return paths, variances
    fit = fitter.solve(model.signatures(seen, variances), paths)
    information, score = (2 * x for x in fitter.normal_equations(fit, response.rates(paths)))
    priors = np.tile(model.prior_variances(variances), order)
    # Paths that are yet to be found count as noise.
    level = np.maximum(fit.cost / max(len(response) - fitter.dof_per_path * order, 1), 1)
    level *= level_after_fit(information, score, priors, groups, fit.cost, 1 / level)
    effects = paths * (np.arange(size) >= response.steady.stop)
    score += np.matvec(information, effects.reshape(count, -1))
    information, score = information / level[:, None, None], score / level[:, None]
    chosen = choose_variances(information, score, priors, groups, SETTINGS.effect_trial)
    chosen, paths = chosen[:, :size][:, response.effect_columns], paths.copy()
    if (rows := np.flatnonzero((chosen + variances).any(axis=1))).size:
        paths[..., response.effect_columns] *= chosen[:, None] > 0
        paths[rows] = fitter.refine(model.signatures(seen, chosen).take(rows), paths[rows])[0]
    return paths, chosen
