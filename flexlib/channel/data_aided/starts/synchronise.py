"""Gains of whole blocks that are too large for a local step, by self-calibration.

References
----------
Friedlander and Weiss, IEEE Trans. Antennas Propag. 39(3), 1991, which alternates in the same way
between the directions and the sensors' gains.
"""

import numpy as np

from flexlib.arrays.steering import steering_table
from flexlib.arrays.subcarriers import delay_waves
from flexlib.channel.data_aided.layout import Layout
from flexlib.fitting.field import FieldModel
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, hermitian, slices

_CACHED_VALUES = 2**17
_SHIFTS_PER_DELAY = 4


def synchronise(
    model: FieldModel, layout: Layout, values: np.ndarray, are_shared: bool, with_chains: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The log gains (B, U or 1, blocks) and (B, 1, chains), under which the field is
    sparsest in angle. `values` z (B, U, n) are in units of their noise.

    With a spectrum's covariance C, inverse gains u cost ``uᴴQu − Σ log|u|²``, where Q sums
    ``conj(z_i)·C⁻¹[i, j]·z_j`` over each pair of blocks or of chains. That alternates with steps
    of sparse Bayesian learning, while the assumed noise falls. The first step takes each block as a
    snapshot of its own, so that its phase does not matter.
    """
    # Single precision is enough, as the assumed noise stays far above its rounding.
    table = steering_table(model.response.coordinates, model.visited.grid.coarse_points)
    waves = table.T.astype(np.complex64, order="C")
    parts = [
        _synchronise(waves, layout, values[part], are_shared, with_chains)
        for part in slices(len(values), _CACHED_VALUES // (waves.size * values.shape[1]))
    ]
    of_blocks, of_chains = (
        -np.log(np.concatenate(x), dtype=complex) for x in zip(*parts, strict=True)
    )
    return of_blocks, of_chains


def _synchronise(
    waves: np.ndarray, layout: Layout, values: np.ndarray, are_shared: bool, with_chains: bool
) -> tuple[np.ndarray, np.ndarray]:
    by_block, by_chain = (np.eye(x.max() + 1)[x] for x in (layout.blocks, layout.chains))
    power, size = abs2(values).mean(axis=2, keepdims=True), len(waves)
    spectrum = power * np.ones(waves.shape[1]) / waves.shape[1]
    of_chains = np.ones((len(values), 1, by_chain.shape[1]), dtype=complex)
    for step, share in enumerate(np.geomspace(*SETTINGS.annealing)):
        covariance = (waves * spectrum[:, :, None].astype(np.float32)) @ hermitian(waves)
        if not step:
            covariance *= by_block @ by_block.T
        inverse = np.linalg.inv(covariance + (1 + share * power[..., None]) * np.eye(size))
        chained = values * of_chains[..., layout.chains]
        if step:
            of_blocks = _least_cost(inverse, chained, by_block, are_shared)
            mended = values * of_blocks[..., layout.blocks]
            if with_chains:
                of_chains = _chain_phases(inverse, mended, by_chain)
            snapshots = np.matvec(inverse, mended * of_chains[..., layout.chains])[:, :, None]
        else:
            snapshots = np.matvec(inverse, chained)[:, :, None] * by_block.T
        expected = np.vecdot(waves.T, (inverse.astype(np.complex64) @ waves).mT).real
        spectrum = spectrum * abs2(snapshots @ waves.conj()).sum(axis=2) / expected
    return of_blocks, of_chains


def _chain_phases(inverse: np.ndarray, values: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Phase factors, where they pay. Sizes wait, as an anchor's cannot be told from its port's."""
    found = np.sign(_least_cost(inverse, values, members, are_shared=True))
    before, after = (
        np.vecdot(x, np.matvec(inverse, x)).real for x in (values, values * (found @ members.T))
    )
    pays = (before - after).sum(axis=1) > SETTINGS.start_penalty * members.shape[1]
    return np.where(pays[:, None, None], found, 1)


def _least_cost(
    inverse: np.ndarray, values: np.ndarray, members: np.ndarray, are_shared: bool
) -> np.ndarray:
    """u (B, U or 1, K), for the K groups whose `members` (n, K) are marked.

    Its phases are those of Q's least eigenvector. Its sizes follow from a few damped steps.
    """
    parts, counts = values[..., None] * members, members.sum(axis=0)
    form = hermitian(parts) @ inverse @ parts
    if are_shared:
        form = form.mean(axis=1, keepdims=True)
    own = np.einsum("...ii->...i", form).real + np.finfo(float).eps
    roots = own**-0.5
    found = roots * np.linalg.eigh(form * roots[..., None] * roots[..., None, :])[1][..., 0]
    found = np.exp(1j * np.angle(found))
    for _ in range(3):
        pull = own * found - np.matvec(form, found)
        best = (np.abs(pull) + np.sqrt(abs2(pull) + 4 * own * counts)) / (2 * own)
        found = np.sqrt(best * np.abs(found)) * np.exp(1j * np.angle(pull + own * found / 2))
    common = np.exp(np.log(np.abs(found)).mean(axis=2) + 1j * np.angle(found.sum(axis=2)))
    return found / common[..., None]


def align_delays(layout: Layout, values: np.ndarray, are_shared: bool) -> np.ndarray:
    """Each block's timing, at its observations (B, U or 1, n), for `values` (B, U, n).

    It is the shift at which the block's power-delay profile best matches that of the blocks before
    it. Profiles ignore phases, so the blocks' ports may differ.
    """
    grid = layout.subcarriers
    assert grid is not None
    reach = np.ptp(grid.window) / 2
    shifts = np.linspace(-reach, reach, _SHIFTS_PER_DELAY * len(grid.delays) + 1)
    waves = delay_waves(grid.nodes, shifts)
    rows = (values * layout.node_weights).reshape(*values.shape[:2], -1, layout.num_nodes)
    rows = rows / np.sqrt(abs2(rows).sum(axis=(2, 3), keepdims=True))
    found, reference = [], None
    for own in np.split(rows, layout.first_rows[1:], axis=2):
        covariance = own.mT @ own.conj()
        reference = covariance if reference is None else reference
        products = covariance * reference.conj()
        products = products.sum(axis=1, keepdims=True) if are_shared else products
        best = np.vecdot(waves.T, (products @ waves).mT).real.argmax(axis=2)
        turn = waves.T[best]
        reference = reference + turn.conj()[..., None] * covariance * turn[..., None, :]
        found.append(shifts[best])
    return np.stack(found, axis=2)[..., layout.blocks]
