"""Phases of whole chains or blocks that are too large for a local step."""

import numpy as np

from flexlib.arrays.steering import steering_table
from flexlib.channel.data_aided.layout import Layout
from flexlib.channel.data_aided.starts.screening import beams, quick_evidence
from flexlib.fitting.field import FieldModel
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, hermitian


def isotropic_form(model: FieldModel, values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Q (S, K, K): as isotropic scattering, `values` with each of `groups` times c costs cᴴQc."""
    band = model.band
    parts = (values * band.roots)[..., None] * np.eye(groups.max() + 1)[groups]
    ratio = abs2(values).mean(axis=1)[:, None] * band.strengths
    inside = (hermitian(band.basis) @ parts) * np.sqrt(ratio / (1 + ratio))[..., None]
    return hermitian(parts) @ parts - hermitian(inside) @ inside


def chain_phases(model: FieldModel, layout: Layout, values: np.ndarray) -> np.ndarray:
    """(B, M), in radians, for `values` (B, U, n) in units of their noise; 0 where none fit better.

    They are those that make the strongest paths add up, or the field smoothest.
    """
    count, size, flat = len(values), layout.num_chains, values.reshape(-1, values.shape[2])
    matches = beams(model, flat, layout.chains)
    peaks = matches[np.arange(len(flat)), :, abs2(matches).sum(axis=1).argmax(axis=1)]
    peaks = peaks.reshape(count, -1, size)
    gains = [np.ones((count, size)), np.linalg.eigh(peaks.mT @ peaks.conj())[1][..., -1]]
    if model.band.is_oversampled:
        form = isotropic_form(model, flat, layout.chains).reshape(count, -1, size, size)
        gains.append(np.linalg.eigh(form.sum(axis=1))[1][..., 0].conj())
    phases = np.angle(np.array(gains) * np.sum(gains, axis=2, keepdims=True).conj())
    undone = values * np.exp(-1j * phases)[:, :, None, layout.chains]
    scores = quick_evidence(model, undone.reshape(-1, values.shape[2]))
    scores = scores.reshape(len(phases), count, -1).sum(axis=2)
    scores[1:] -= SETTINGS.start_penalty * size
    return phases[scores.argmax(axis=0), np.arange(count)]


def cycle_slips(
    model: FieldModel, layout: Layout, values: np.ndarray, pilots: np.ndarray, order: int
) -> np.ndarray:
    """The factors (S, blocks) that mend blocks whose symbols are all a step of their symmetry off.

    The data cannot tell, and one weak pilot may not either, but dense ports show the jump.
    `values` (S, n) are in units of their noise, and ``Re(factorᴴ·pilots)`` is the pilots' score.
    """
    form, size = isotropic_form(model, values, layout.blocks), len(layout.ports)

    def nearest(factors: np.ndarray) -> np.ndarray:
        return np.exp(
            2j * np.pi / order * (np.rint(np.angle(factors) * order / (2 * np.pi)) % order)
        )

    def level(factors: np.ndarray) -> np.ndarray:
        return np.maximum(np.vecdot(factors, np.matvec(form, factors)).real / size, 1)

    def cost(factors: np.ndarray) -> np.ndarray:
        misfit = np.vecdot(factors, np.matvec(form, factors)).real / level(factors)
        spare = size - model.band.num_beams
        return misfit + spare * np.log(level(factors)) - np.vecdot(factors, pilots).real

    smoothest = np.linalg.eigh(form)[1][..., 0]
    common = np.angle((np.sign(smoothest) ** order).sum(axis=1, keepdims=True)) / order
    best = np.ones(pilots.shape, dtype=complex)
    lowest = cost(best) - SETTINGS.start_penalty
    for factors in (best.copy(), nearest(smoothest * np.exp(-1j * common))):
        for block in [*range(layout.num_blocks)] * 2:
            others = (form[:, block] * factors).sum(axis=1)
            pull = form[:, block, block] * factors[:, block] - others
            factors[:, block] = nearest(2 * pull / level(factors) + pilots[:, block])
        factors *= nearest(np.vecdot(factors, pilots))[:, None]
        better = cost(factors) < lowest
        best[better], lowest[better] = factors[better], cost(factors)[better]
    return best


def chain_phases_within_blocks(model: FieldModel, layout: Layout, values: np.ndarray) -> np.ndarray:
    """As `chain_phases`, where each block has a phase of its own.

    They are those that make the strongest paths add up within each block.
    """
    size, found = layout.num_chains, np.zeros((len(values), layout.num_chains))
    waves = steering_table(model.response.coordinates, model.visited.grid.coarse_points).conj()
    steered = np.zeros((values.shape[1], len(waves), layout.num_blocks, size), np.complex64)
    for trial, own in enumerate(values / np.sqrt(abs2(values).mean(axis=2, keepdims=True))):
        steered[..., layout.blocks, layout.chains] = own[:, None] * waves
        covariances = steered.mT @ steered.conj() * (1 - np.eye(size, dtype=np.float32))
        peaks = abs2(covariances).sum(axis=(2, 3)).argmax(axis=1)
        pooled = covariances[np.arange(len(own)), peaks].sum(axis=0)
        gains = np.sign(np.linalg.eigh(pooled)[1][:, -1])
        as_they_are = covariances.sum(axis=(2, 3)).real.max(axis=1).sum()
        # The deviation that the sum over all pairs of chains has if every port's phase is random.
        powers = abs2(steered[:, 0])
        chance = np.sqrt((powers.sum(axis=2) ** 2 - (powers**2).sum(axis=2)).sum())
        if (gains.conj() @ pooled @ gains).real - as_they_are > SETTINGS.start_penalty * chance:
            found[trial] = np.angle(gains * gains.sum().conj())
    return found
