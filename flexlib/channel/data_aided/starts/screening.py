"""A quick approximation of the evidence, which ranks very many candidates for a start.

S counts the candidates, and G the directions of the coarse grid.
"""

import numpy as np

from flexlib.arrays.steering import steering_table
from flexlib.fitting.evidence import field_evidence
from flexlib.fitting.field import FieldModel
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, hermitian


def beamform(model: FieldModel, values: np.ndarray, groups: np.ndarray | None = None) -> np.ndarray:
    """Return the beams ``Σ weight·conj(a)·z`` (S, K, G), for each direction's steering vector a.

    The sum is over the `values` z (S, n) of each of K groups. `groups` (n,) gives each
    observation's group, and by default all are in one.
    """
    steering = steering_table(model.response.coordinates, model.visited.grid.coarse_points)
    beamformers = hermitian(steering) * model.weights[:, None]
    if groups is None:
        return (values @ beamformers)[:, None]
    beams = []
    for group in np.unique(groups):
        is_member = groups == group
        beams.append(values[:, is_member] @ beamformers[is_member])
    return np.stack(beams, axis=1)


def quick_evidence(
    model: FieldModel, values: np.ndarray, unphased_groups: np.ndarray | None = None
) -> np.ndarray:
    """Return the log evidence (S,) of `values` (S, n), which are in units of their noise.

    It stands in for equation (5) of docs/data-aided.md, and is the largest of three hypotheses':

    - one path on the coarse grid;
    - the same with a free phase for each of the `unphased_groups` (n,), if they are given;
    - isotropic scattering, if the ports are dense enough to tell it from noise.
    """
    num_observations = values.shape[1]
    energy = abs2(values) @ model.weights
    beams = beamform(model, values, unphased_groups)
    evidence = _one_path_evidence(model, abs2(beams.sum(axis=1)), energy, num_observations)

    if unphased_groups is not None:
        cophased_powers = np.abs(beams).sum(axis=1) ** 2
        of_cophased = _one_path_evidence(model, cophased_powers, energy, num_observations)
        num_groups = beams.shape[1]
        evidence = np.maximum(evidence, of_cophased - SETTINGS.start_penalty * num_groups)

    if model.subspace.is_oversampled:
        power = np.maximum(energy / num_observations, 1)
        no_path_information = np.zeros((len(values), 0))
        # With so many degrees of freedom, the noise level is as good as known.
        noise_dof = num_observations**2
        isotropic = field_evidence(model.subspace, values, power, no_path_information, noise_dof)
        evidence = np.maximum(evidence, isotropic.evidence)
    return evidence


def _one_path_evidence(
    model: FieldModel, beam_powers: np.ndarray, energy: np.ndarray, num_observations: int
) -> np.ndarray:
    """Return the log evidence (S,) of one path, at the peak of the `beam_powers` (S, G).

    The path explains P of the `energy` E (S,), and leaves the n observations the white level
    ``ℓ = max((E − P)/n, 1)``. With the Occam factors of its gain and its direction, that gives ::

        −(E − P)/ℓ − n·log ℓ − log(1 + P/ℓ) − log(number of beams) − path_penalty.
    """
    explained = beam_powers.max(axis=1) / num_observations
    residual = energy - explained
    level = np.maximum(residual / num_observations, 1)
    log_likelihood = -residual / level - num_observations * np.log(level)
    log_occam = np.log1p(explained / level) + np.log(model.visited.grid.num_beams)
    return log_likelihood - log_occam - SETTINGS.path_penalty
