"""The searches for gains and delays of whole blocks that are too large for a local step.

The gains come from self-calibration. They are either shared by the users or each user's own, so
the second axis of a result, written U', has the length 1 or U.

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

# Trials are worked on in passes of so many values, which fit the processor's cache.
_VALUES_PER_PASS = 2**17
# The damped steps on the gains for one spectrum. Few suffice, as the spectrum then moves on.
_GAIN_STEPS = 3
# A block's timing is sought on a grid that is this many times as fine as that of the delays.
_SHIFTS_PER_DELAY = 4


def synchronise(
    model: FieldModel, layout: Layout, values: np.ndarray, are_shared: bool, with_chains: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log gains of blocks and chains under which the field is sparsest in angle.

    The `values` z (B, U, n) are in units of their noise. The results have the shapes
    (B, U', blocks) and (B, 1, M). The second is 0 unless the search is `with_chains`.

    Let C be the covariance of an angular spectrum and the noise. Inverse gains u then cost ::

        uᴴQu − Σₙ log|uₙ|²,

    where Q sums ``conj(zᵢ)·C⁻¹[i, j]·zⱼ`` over each pair of blocks, or of chains. Steps on u
    alternate with steps on the spectrum, by equation (15) of docs/data-aided.md.
    """
    # Single precision is enough, as the assumed noise stays far above its rounding.
    table = steering_table(model.response.coordinates, model.visited.grid.coarse_points)
    steering = table.T.astype(np.complex64, order="C")
    of_blocks = []
    of_chains = []
    for batch in slices(len(values), _VALUES_PER_PASS // (steering.size * values.shape[1])):
        block_factors, chain_factors = _self_calibrate(
            steering, layout, values[batch], are_shared, with_chains
        )
        of_blocks.append(block_factors)
        of_chains.append(chain_factors)
    block_log_gains = -np.log(np.concatenate(of_blocks), dtype=complex)
    chain_log_gains = -np.log(np.concatenate(of_chains), dtype=complex)
    return block_log_gains, chain_log_gains


def _self_calibrate(
    steering: np.ndarray, layout: Layout, values: np.ndarray, are_shared: bool, with_chains: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverse gains u of the blocks (B, U', blocks) and of the chains (B, 1, M).

    `steering` (n, G) has a column for each direction. The spectrum starts flat, and the assumed
    noise falls from step to step, so that wrong gains do not hold it at a poor maximum.
    """
    num_observations, num_directions = steering.shape
    in_block = np.eye(layout.num_blocks)[layout.blocks]
    in_chain = np.eye(layout.num_chains)[layout.chains]
    power = abs2(values).mean(axis=2, keepdims=True)
    spectrum = power * np.ones(num_directions) / num_directions
    chain_factors = np.ones((len(values), 1, layout.num_chains), dtype=complex)

    for step, noise_share in enumerate(np.geomspace(*SETTINGS.annealing)):
        covariance = (steering * spectrum[:, :, None].astype(np.float32)) @ hermitian(steering)
        noise_covariance = (1 + noise_share * power[..., None]) * np.eye(num_observations)
        with_equal_chains = values * chain_factors[..., layout.chains]
        if step == 0:
            # Each block is first a snapshot of its own, so that its phase does not matter.
            covariance *= in_block @ in_block.T
            precision = np.linalg.inv(covariance + noise_covariance)
            snapshots = np.matvec(precision, with_equal_chains)[:, :, None] * in_block.T
        else:
            precision = np.linalg.inv(covariance + noise_covariance)
            block_factors = _inverse_gains(precision, with_equal_chains, in_block, are_shared)
            with_equal_blocks = values * block_factors[..., layout.blocks]
            if with_chains:
                chain_factors = _chain_phase_factors(precision, with_equal_blocks, in_chain)
            calibrated = with_equal_blocks * chain_factors[..., layout.chains]
            snapshots = np.matvec(precision, calibrated)[:, :, None]
        spectrum = _spectrum_step(spectrum, steering, precision, snapshots)
    return block_factors, chain_factors


def _spectrum_step(
    spectrum: np.ndarray, steering: np.ndarray, precision: np.ndarray, snapshots: np.ndarray
) -> np.ndarray:
    """Return the `spectrum` λ (B, U, G) after a step of sparse Bayesian learning.

    The `precision` is C⁻¹, and the `snapshots` (B, U, k, n) are C⁻¹z. Summed over those, this is
    equation (15) of docs/data-aided.md::

        λⱼ ← λⱼ · |aⱼᴴC⁻¹z|² / aⱼᴴC⁻¹aⱼ.
    """
    beam_powers = abs2(snapshots @ steering.conj()).sum(axis=2)
    filtered_steering = precision.astype(np.complex64) @ steering
    expected_powers = np.vecdot(steering.T, filtered_steering.mT).real
    return spectrum * beam_powers / expected_powers


def _chain_phase_factors(
    precision: np.ndarray, values: np.ndarray, in_chain: np.ndarray
) -> np.ndarray:
    """Return factors (B, 1, M) that undo the chains' phases, or 1 where they do not pay.

    They must lower ``Σᵤ zᴴC⁻¹z`` by `start_penalty` for each chain. The chains' magnitudes are left
    to EM, as that of an anchored chain cannot be told from its port's.
    """
    factors = np.sign(_inverse_gains(precision, values, in_chain, are_shared=True))
    corrected = values * (factors @ in_chain.T)
    misfit_before = np.vecdot(values, np.matvec(precision, values)).real
    misfit_after = np.vecdot(corrected, np.matvec(precision, corrected)).real
    saving = (misfit_before - misfit_after).sum(axis=1)
    pays = saving > SETTINGS.start_penalty * in_chain.shape[1]
    return np.where(pays[:, None, None], factors, 1)


def _inverse_gains(
    precision: np.ndarray, values: np.ndarray, membership: np.ndarray, are_shared: bool
) -> np.ndarray:
    """Return the u (B, U', K) that nearly minimises ``uᴴQu − Σₖ nₖ·log|uₖ|²``.

    `membership` (n, K) marks the nₖ observations of each of K groups. Q is that of `synchronise`,
    for the `precision` C⁻¹ and the `values` z. The result has no factor that all groups share.
    """
    by_group = values[..., None] * membership
    group_sizes = membership.sum(axis=0)
    form = hermitian(by_group) @ precision @ by_group
    if are_shared:
        form = form.mean(axis=1, keepdims=True)
    diagonal = np.einsum("...ii->...i", form).real + np.finfo(float).eps

    # The first phases are those of the least eigenvector, once Q is scaled to a unit diagonal.
    scales = diagonal**-0.5
    scaled_form = form * scales[..., None] * scales[..., None, :]
    least_eigenvector = scales * np.linalg.eigh(scaled_form).eigenvectors[..., 0]
    factors = np.exp(1j * np.angle(least_eigenvector))

    for _ in range(_GAIN_STEPS):
        # With the others fixed, uₖ has the phase of pₖ = −Σ Q[k, l]·uₗ over l ≠ k. Its magnitude r
        # solves Q[k, k]·r² − |pₖ|·r − nₖ = 0.
        from_others = diagonal * factors - np.matvec(form, factors)
        discriminant = abs2(from_others) + 4 * diagonal * group_sizes
        best_magnitudes = (np.abs(from_others) + np.sqrt(discriminant)) / (2 * diagonal)
        # All groups move at once, so each goes only part of the way.
        magnitudes = np.sqrt(best_magnitudes * np.abs(factors))
        phases = np.angle(from_others + diagonal * factors / 2)
        factors = magnitudes * np.exp(1j * phases)

    mean_log_magnitude = np.log(np.abs(factors)).mean(axis=2)
    common_phase = np.angle(factors.sum(axis=2))
    return factors / np.exp(mean_log_magnitude + 1j * common_phase)[..., None]


def align_delays(layout: Layout, values: np.ndarray, are_shared: bool) -> np.ndarray:
    """Return each block's timing error at its observations (B, U', n), for `values` (B, U, n).

    It is the delay τ at which the block's power-delay profile best matches that of the blocks
    before it. Profiles ignore phases, so the blocks' ports may differ. For the covariances over
    frequency R of the block and R₀ of the aligned blocks before it, τ maximises ::

        Re Σ R[k, l]·conj(R₀[k, l])·exp(2jπ·(fₖ − fₗ)·τ).
    """
    subcarriers = layout.subcarriers
    largest_shift = np.ptp(subcarriers.window) / 2
    num_shifts = _SHIFTS_PER_DELAY * len(subcarriers.delays) + 1
    shifts = np.linspace(-largest_shift, largest_shift, num_shifts)
    waves = delay_waves(subcarriers.nodes, shifts)
    responses = (values * layout.node_weights).reshape(*values.shape[:2], -1, layout.num_nodes)
    responses = responses / np.sqrt(abs2(responses).sum(axis=(2, 3), keepdims=True))

    delays = []
    reference = None
    for of_block in np.split(responses, layout.first_rows[1:], axis=2):
        covariance = of_block.mT @ of_block.conj()
        if reference is None:
            reference = covariance
        products = covariance * reference.conj()
        if are_shared:
            products = products.sum(axis=1, keepdims=True)
        matches = np.vecdot(waves.T, (products @ waves).mT).real
        best = matches.argmax(axis=2)
        delays.append(shifts[best])
        wave = waves.T[best]
        aligned = wave.conj()[..., None] * covariance * wave[..., None, :]
        reference = reference + aligned
    return np.stack(delays, axis=2)[..., layout.blocks]
