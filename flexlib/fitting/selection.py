"""Model selection: the hypotheses about each signature that have the most evidence."""

from dataclasses import replace

import numpy as np

from flexlib.fitting.field import Field, FieldModel, Measurement
from flexlib.fitting.pursuit import pursue
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.spectrum import learn_spectrum
from flexlib.support.batching import join_trials, take


def select_fields(model: FieldModel, measurement: Measurement, is_start: bool) -> Field:
    """Return the K hypotheses (S, K, ...) of the highest evidence (5), in descending order.

    They have one path, two paths and so on, and at most one has a diffuse field alone. A fit that
    `is_start` only starts the detection, so it takes few paths. It learns a spectrum only over
    frequency, where that is cheap beside them.
    """
    count = len(measurement.values)
    max_paths = model.visited.max_paths
    if is_start:
        max_paths = min(max_paths, SETTINGS.start_paths)
    candidates = list(pursue(model, measurement, max_paths))

    # A few paths that leave only noise need no competitor.
    best = take(_ranked(model, count, candidates), np.s_[:, 0])
    dof = model.fitter.dof_per_path * best.num_paths
    leaves_more = best.nonspecular_power * len(model.weights) > dof * measurement.noise
    has_many_paths = dof > SETTINGS.many_paths * model.subspace.num_beams
    rows = np.flatnonzero(leaves_more | has_many_paths)
    if rows.size and len(model.subspace.directions):
        if is_start and not model.visited.has_delays:
            diffuse = model.refine(model.empty(len(rows)), take(measurement, rows))
        else:
            diffuse = diffuse_field(model, take(measurement, rows))
        candidates.append((rows, diffuse))
    return _ranked(model, count, candidates)


def diffuse_field(model: FieldModel, measurement: Measurement, learns_noise: bool = False) -> Field:
    """Return the hypothesis of no paths and a learned spectrum."""
    noise = measurement.noise
    empty = model.empty(len(noise))
    values = measurement.values / np.sqrt(noise)[:, None]
    spectrum = learn_spectrum(model.subspace, values, measurement.noise_dof, learns_noise)
    return replace(
        empty,
        spectrum=spectrum.powers * noise[:, None],
        profile=spectrum.profile,
        is_learned=np.ones(len(noise), dtype=bool),
        white=spectrum.white * noise,
        evidence=spectrum.evidence + model.log_prior(0, empty.effect_variances),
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
