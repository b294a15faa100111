"""Model selection: the hypotheses about each signature that have the most evidence."""

from dataclasses import replace

import numpy as np

from flexlib.fitting.field import Field, FieldModel, Measurement
from flexlib.fitting.posterior import Posterior
from flexlib.fitting.pursuit import pursue
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.spectrum import Remembered, Spectrum, fit_remembered, learn_spectrum
from flexlib.support.batching import join_trials, take

# A remembered spectrum explains a frame if it leads a flat one by so many nats, and leaves less
# white power than noise.
MEMORY_LEAD = 5
# A path is expected where its phases differ from a remembered direction's by about so many cycles,
# in root mean square. On a line, that is a quarter of a beam.
PATH_REACH = 0.07


def select_fields(
    model: FieldModel,
    measurement: Measurement,
    is_start: bool,
    remembered: Remembered | None = None,
) -> Field:
    """Return the K hypotheses (S, K, ...) of the highest evidence (5), in descending order.

    They have one path, two paths and so on, and at most one has a learned diffuse field alone.
    Another has the `remembered` one. A fit that `is_start` only starts the detection, so it takes
    few paths and a flat spectrum. A wideband one learns it, as that is cheap beside the paths.
    """
    count = len(measurement.values)
    max_paths = model.visited.max_paths
    if is_start:
        max_paths = min(max_paths, SETTINGS.start_paths)
    # A moving field may be too large for the grid on which the spectrum was remembered.
    if remembered is None or remembered.spectrum.shape[1] != len(model.directions):
        return _ranked(model, count, _fresh_candidates(model, measurement, max_paths, is_start))

    recalled = remembered_field(model, measurement, remembered)
    flat = model.refine(model.empty(count), measurement)
    is_explained = recalled.evidence > flat.evidence + MEMORY_LEAD
    is_explained &= recalled.white < measurement.noise
    # Where the memory explains the frame, time is saved by trying only as many paths as have its
    # degrees of freedom, and none at the start.
    limits = np.where(is_explained, 0, max_paths)
    if is_explained.any() and not is_start:
        dof = Posterior(model, recalled, measurement).leverages.sum(axis=1)
        as_many_paths = np.ceil(dof / model.fitter.dof_per_path).astype(int)
        limits = np.maximum(limits, as_many_paths.clip(max=max_paths))
    candidates = [(np.arange(count), recalled)]
    for limit in np.unique(limits[limits > 0]):
        rows = np.flatnonzero(limits == limit)
        seeks_spectrum = ~is_explained[rows]
        fresh = _fresh_candidates(model, take(measurement, rows), limit, is_start, seeks_spectrum)
        for of_rows, field in fresh:
            odds = _direction_odds(model, field, remembered.spectrum[rows[of_rows]])
            candidates.append((rows[of_rows], replace(field, evidence=field.evidence + odds)))
    return _ranked(model, count, candidates)


def _direction_odds(model: FieldModel, field: Field, spectrum: np.ndarray) -> np.ndarray:
    """Return the log prior (S,) of paths under a remembered `spectrum`, less their usual one.

    A path is as likely to come from that spectrum as to be a new one. If the spectrum has r times
    the uniform density there, the prior rises by (1 + r)/2. As a heuristic, the path is also spared
    the share (r − 1)/(r + 1) of its penalty. Unused paths are NaN.
    """
    num_paths = max(field.num_paths.max(), 1)
    directions = field.paths[:, :num_paths, None, model.response.direction]
    offsets = directions - model.directions
    # Two directions are near if their phases differ little across the array, whatever its shape.
    extent = np.atleast_2d(np.cov(model.visited.coordinates.T))
    nearness = np.exp(-np.vecdot(offsets @ extent, offsets) / PATH_REACH**2)
    over_uniform = np.matvec(nearness, spectrum) / (nearness.mean(axis=2) + np.finfo(float).tiny)
    expected_share = (1 - 2 / (1 + over_uniform)).clip(0)
    penalty = -model.log_prior(num_paths, 0 * field.effect_variances)[:, None] / num_paths
    return np.nansum(np.log((1 + over_uniform) / 2) + expected_share * penalty, axis=1)


def _fresh_candidates(
    model: FieldModel,
    measurement: Measurement,
    max_paths: int,
    is_start: bool,
    seeks_spectrum: np.ndarray | bool = True,
) -> list[tuple[np.ndarray, Field]]:
    """Return the hypotheses that the frame alone suggests, as `_ranked` takes them."""
    candidates = list(pursue(model, measurement, max_paths))

    # A few paths that leave only noise need no competitor.
    best = take(_ranked(model, len(measurement.values), candidates), np.s_[:, 0])
    dof = model.fitter.dof_per_path * best.num_paths
    leaves_more = best.nonspecular_power * len(model.weights) > dof * measurement.noise
    has_many_paths = dof > SETTINGS.many_paths * model.subspace.num_beams
    rows = np.flatnonzero((leaves_more | has_many_paths) & seeks_spectrum)
    if rows.size and len(model.subspace.directions):
        if is_start and not model.visited.has_delays:
            diffuse = model.refine(model.empty(len(rows)), take(measurement, rows))
        else:
            diffuse = diffuse_field(model, take(measurement, rows))
        candidates.append((rows, diffuse))
    return candidates


def diffuse_field(model: FieldModel, measurement: Measurement, learns_noise: bool = False) -> Field:
    """Return the hypothesis of no paths and a learned spectrum."""
    values = measurement.values / np.sqrt(measurement.noise)[:, None]
    spectrum = learn_spectrum(model.subspace, values, measurement.noise_dof, learns_noise)
    field = _without_paths(model, spectrum, measurement.noise)
    return replace(field, evidence=field.evidence + model.log_prior(0, field.effect_variances))


def remembered_field(model: FieldModel, measurement: Measurement, remembered: Remembered) -> Field:
    """Return the hypothesis of no paths and the `remembered` spectrum.

    It pays no penalty for its lack of paths, since earlier frames have located them.
    """
    # Motion changes from frame to frame, so each direction's power goes to all Doppler shifts.
    num_shifts = len(model.dopplers)
    over_shifts = remembered.spectrum.repeat(num_shifts, axis=1) / num_shifts
    values = measurement.values / np.sqrt(measurement.noise)[:, None]
    spectrum = fit_remembered(
        model.subspace, values, measurement.noise_dof, replace(remembered, spectrum=over_shifts)
    )
    field = _without_paths(model, spectrum, measurement.noise)
    return replace(field, is_remembered=field.is_learned)


def _without_paths(model: FieldModel, spectrum: Spectrum, noise: np.ndarray) -> Field:
    """Return the hypothesis of a `spectrum` that is in units of the `noise` (S,)."""
    return replace(
        model.empty(len(noise)),
        spectrum=spectrum.powers * noise[:, None],
        profile=spectrum.profile,
        is_learned=np.ones(len(noise), dtype=bool),
        white=spectrum.white * noise,
        evidence=spectrum.evidence,
    )


def _ranked(model: FieldModel, count: int, candidates: list[tuple[np.ndarray, Field]]) -> Field:
    """Sort the hypotheses of each of `count` signatures by their evidence, and keep the best K.

    Each candidate has some rows of signatures, and a hypothesis for each. Empty hypotheses fill up.
    """
    signatures = np.concatenate([rows for rows, _ in candidates])
    hypotheses = join_trials([*(field for _, field in candidates), model.empty(1)])
    order = np.lexsort([-hypotheses.evidence[:-1], signatures])
    signatures = signatures[order]
    ranks = np.arange(len(order)) - np.searchsorted(signatures, signatures)
    is_kept = ranks < SETTINGS.num_hypotheses
    places = np.full((count, SETTINGS.num_hypotheses), -1)  # The empty one is the last.
    places[signatures[is_kept], ranks[is_kept]] = order[is_kept]
    return take(hypotheses, places)
