"""Model selection: the hypotheses about each signature that have the most evidence."""

from dataclasses import replace

import numpy as np

from flexlib.fitting.field import Field, FieldModel, Measurement
from flexlib.fitting.pursuit import pursue
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.spectrum import learn_spectrum
from flexlib.support.batching import join_trials, take


def select_fields(model: FieldModel, seen: Measurement, is_start: bool) -> Field:
    """The best hypotheses (S, K, ...), in descending order. At most one of them has no paths.

    A fit that `is_start` only starts the detection, so it takes few paths. It learns a spectrum
    only over frequency, where that is cheap beside them.
    """
    count, size, max_paths = len(seen.values), len(model.weights), model.visited.max_paths
    found = list(
        pursue(model, seen, min(max_paths, SETTINGS.start_paths) if is_start else max_paths)
    )
    # A few paths that leave only noise need no rival.
    best = take(_ranked(model, count, found), np.s_[:, 0])
    dof = model.fitter.dof_per_path * best.num_paths
    is_open = best.remainder * size > dof * seen.noise
    is_open |= dof > SETTINGS.many_paths * model.band.num_beams
    if (rows := np.flatnonzero(is_open)).size and len(model.band.directions):
        own = take(seen, rows)
        is_flat = is_start and not model.visited.has_delays
        field = model.refine(model.empty(len(rows)), own) if is_flat else diffuse_field(model, own)
        found.append((rows, field))
    return _ranked(model, count, found)


def diffuse_field(model: FieldModel, seen: Measurement, learns_noise: bool = False) -> Field:
    """The hypothesis of no paths, and a learned spectrum."""
    empty, noise = model.empty(len(seen.noise)), seen.noise
    values = seen.values / np.sqrt(noise)[:, None]
    spectrum = learn_spectrum(model.band, values, seen.noise_dof, learns_noise)
    return replace(
        empty,
        spectrum=spectrum.powers * noise[:, None],
        profile=spectrum.profile,
        is_learned=~empty.is_learned,
        white=spectrum.white * noise,
        evidence=spectrum.evidence + model.log_prior(0, empty.effect_variances),
    )


def _ranked(model: FieldModel, count: int, found: list[tuple[np.ndarray, Field]]) -> Field:
    """Each of `found` is about some signatures. An empty hypothesis, the last, fills up."""
    owners = np.concatenate([rows for rows, _ in found])
    fields = join_trials([*(field for _, field in found), model.empty(1)])
    order = np.lexsort([-fields.evidence[:-1], owners])
    ranks = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    places, kept = np.full((count, SETTINGS.num_hypotheses), -1), ranks < SETTINGS.num_hypotheses
    places[owners[order[kept]], ranks[kept]] = order[kept]
    return take(fields, places)
