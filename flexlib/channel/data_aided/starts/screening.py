"""A quick evidence, which ranks very many candidates for a start."""

import numpy as np

from flexlib.arrays.steering import steering_table
from flexlib.fitting.evidence import field_evidence
from flexlib.fitting.field import FieldModel
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, hermitian


def beams(model: FieldModel, values: np.ndarray, groups: np.ndarray | None = None) -> np.ndarray:
    """(S, K, G): how the `values` (S, n) of each of K `groups` (n,) match each direction."""
    table = steering_table(model.response.coordinates, model.visited.grid.coarse_points)
    waves = hermitian(table) * model.weights[:, None]
    if groups is None:
        return (values @ waves)[:, None]
    return np.stack(
        [values[:, groups == k] @ waves[groups == k] for k in np.unique(groups)], axis=1
    )


def quick_evidence(
    model: FieldModel, values: np.ndarray, loose_groups: np.ndarray | None = None
) -> np.ndarray:
    """(S,): of one path on a coarse grid or of isotropic scattering, whichever is larger.

    `values` (S, n) are in units of their noise. Each of `loose_groups` may have its own phase.
    """
    size, energy = values.shape[1], abs2(values) @ model.weights

    def of_one_path(powers: np.ndarray) -> np.ndarray:
        explained = powers.max(axis=1) / size
        level = np.maximum((energy - explained) / size, 1)
        occam = np.log1p(explained / level) + np.log(model.visited.grid.num_beams)
        return (explained - energy) / level - size * np.log(level) - occam - SETTINGS.path_penalty

    matches = beams(model, values, loose_groups)
    evidence = of_one_path(abs2(matches.sum(axis=1)))
    if loose_groups is not None:
        loose = of_one_path(np.abs(matches).sum(axis=1) ** 2)
        evidence = np.maximum(evidence, loose - SETTINGS.start_penalty * matches.shape[1])
    if model.band.is_oversampled:
        power, none = np.maximum(energy / size, 1), np.zeros((len(values), 0))
        evidence = np.maximum(
            evidence, field_evidence(model.band, values, power, none, size**2).evidence
        )
    return evidence
