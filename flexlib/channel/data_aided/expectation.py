"""The E step: the symbols' posterior, condensed into one Gaussian measurement of the channel."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexlib.channel.data_aided.detection import Detector, offset_rotations
from flexlib.channel.data_aided.detection.sums import Snapshots, SymbolSums
from flexlib.channel.data_aided.frame import Stack, StackedFrame
from flexlib.channel.data_aided.layout import Layout
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, hermitian, unflatten


@dataclass(frozen=True)
class Statistics:
    """What the symbols say of the channel in B trials.

    Attributes
    ----------
    channel, variances : ndarray, shapes (B, U, n) and (B, U)
        The measurement z of the channel with the radio, and its variance v at unit weight.
    noise : ndarray, shape (B,)
        The variance σ² of a sample.
    reliability, phase_reliability : ndarray, shape (B, U, blocks)
        The reliability η of a block's symbols: what they are worth as a share of known ones. For
        the channel's phase its data are worth less, as the second says.
    safe_share : ndarray, shape (B, U)
        The largest share of the step to a fit of z that overshoots in no block.
    slowest_rate : ndarray, shape (B, U)
        The share of the way to the optimum that a step covers in the channel's phase.
    offset_information, offset_score : ndarray, shape (B, U)
        The rotation within the segments gives an offset f the log likelihood
        ``f·score − ½ f²·information``.
    log_scale : ndarray, shape (B,)
        The first two terms of the objective (4), which no choice of hypothesis changes.
    data_log_likelihood : ndarray, shape (B,)
        That of the data alone, at the channel and the noise that the step was given.
    drift : ndarray, shape (B, U, n)
        ``Σ τ·E[(y − H·s)·sᴴ]``, which shows how the channel changes within a segment.
    residual : ndarray, shape (B, cells, M)
        What the data leave of y·yᴴ, between each cell and those of its block.
    """

    channel: np.ndarray
    variances: np.ndarray
    noise: np.ndarray
    reliability: np.ndarray
    phase_reliability: np.ndarray
    safe_share: np.ndarray
    slowest_rate: np.ndarray
    offset_information: np.ndarray
    offset_score: np.ndarray
    log_scale: np.ndarray
    data_log_likelihood: np.ndarray
    drift: np.ndarray
    residual: np.ndarray


class _StackSums(NamedTuple):
    """A `stack` with the posterior `sums` of its parts, whose arrays have the axes (B, K, ...)."""

    stack: Stack
    sums: SymbolSums


class _BlockSums(NamedTuple):
    """The posterior sums of all stacks together, for B trials.

    Attributes
    ----------
    innovation, drift : ndarray, shape (B, U, n)
        ``Σ E[(y − H·s)·sᴴ]`` at each observation, and the same with each term times its lag τ.
    gram, soft_gram : ndarray, shape (B, blocks, U, U)
        ``Σ E[s·sᴴ]`` and ``Σ E[s]·E[s]ᴴ``, for one node.
    """

    innovation: np.ndarray
    drift: np.ndarray
    gram: np.ndarray
    soft_gram: np.ndarray


class _Residual(NamedTuple):
    """What least squares leaves: its `energy` and `dof` (B,), and `Statistics.residual`."""

    energy: np.ndarray
    dof: np.ndarray
    of_data: np.ndarray


def e_step(
    frame: StackedFrame,
    trials: np.ndarray,
    offsets: np.ndarray,
    noise: np.ndarray,
    detector: Detector | None = None,
    channel: np.ndarray | None = None,
) -> Statistics:
    """Detect the symbols of some `trials`, and measure the channel with them.

    The symbols' posterior (8) is taken at the `channel` H (B, U, n) with the radio, the frequency
    `offsets` (B, U) and the `noise` (B,). Without a `detector`, only the pilots count. Without a
    `channel`, H is the frame's first guess.

    EM's own measurement Z is least squares with the soft symbols. It leans towards H, as uncertain
    symbols are detected so as to agree with H. Dividing its step by their reliability η undoes
    that. Here η is that of the whole frame, and the result also has each block's. These are
    equations (9) and (10) of docs/data-aided.md::

        Z = Σ y·E[s]ᴴ · (Σ E[s·sᴴ])⁻¹,    η = Σ |E[s]|² / Σ E[|s|²],
        z = H + (Z − H)/η,                v = σ²·diag((Σ E[s·sᴴ])⁻¹)/η.

    Over frequency and time, the step is projected on the nodes, and ``Σ E[s·sᴴ]`` is the mean over
    a block's cells. So no cell needs to tell the users apart alone.

    Where a user is silent, its samples count as missing data, and z stays at H. Its Gram matrix is
    then divided by its share of the band, as if it had filled all of it.
    """
    layout = frame.layout
    if channel is None:
        channel = frame.first_channel(trials, offsets)
    cells = layout.on_cells(channel, offsets)
    stacks = frame.pilots + frame.data if detector else frame.pilots
    stack_sums = [_detect(stack, trials, offsets, cells, noise, detector) for stack in stacks]
    sums = _sum_by_block(layout, stack_sums, cells, offsets)

    # Least squares with the soft symbols is Z = H + step. The conjugate undoes that of vecmat.
    share_roots = np.sqrt(layout.band_shares.T)
    inverse_gram = np.linalg.inv(sums.gram) * share_roots[:, :, None] * share_roots[:, None]
    step = np.vecmat(sums.innovation.mT.conj(), inverse_gram[:, layout.blocks]).mT
    num_fitted = layout.band_shares[:, layout.blocks].sum()
    if detector is None and layout.data_dof:
        # The nodes suit the data. Pilots may be bunched in time, so they show one value a block.
        step = layout.held_still(step, offsets)
        num_fitted /= layout.num_times
    least_squares = layout.on_cells(channel + step, offsets)
    residual = _residual(layout, stack_sums, trials, least_squares, num_fitted)
    if detector is None and layout.subcarriers.has_delays:
        new_noise = noise  # The sounding knows it better than a fit at the nodes does.
    else:
        new_noise = np.where(residual.dof > 0, residual.energy / residual.dof.clip(1), noise)
    new_noise = new_noise.clip(SETTINGS.noise_floor)

    energies = _diagonals(sums.gram)
    soft_energies = _diagonals(sums.soft_gram)
    reliability = soft_energies / energies
    frame_reliability = soft_energies.sum(axis=2) / energies.sum(axis=2)
    step /= frame_reliability[..., None]
    # An observation has the variance v / weight, so v is the mean of its variance times its weight.
    weights = layout.weights(with_data=detector is not None)
    unit_variances = _diagonals(inverse_gram)[..., layout.blocks] @ weights
    variances = new_noise[:, None] * unit_variances / len(weights) / frame_reliability

    phase_reliability = (
        detector.phase_reliability(reliability) if detector else np.zeros(reliability.shape)
    )
    offset_information = _offset_information(layout, channel, phase_reliability, new_noise)
    # This is the slope at the present offsets, and the score is that at an offset of 0.
    offset_gradient = 4 * np.pi * np.vecdot(channel, sums.drift).imag / new_noise[:, None]
    log_likelihood, data_log_likelihood = _log_likelihoods(stack_sums, trials, noise)
    log_likelihood -= 2 * np.log(frame.noise_levels[trials]) @ layout.block_samples
    # This is −log N(z; H, v), without the normaliser, which the hypotheses' evidence lacks too.
    step_misfit = (abs2(step) @ weights / variances).sum(axis=1)
    return Statistics(
        channel=channel + step,
        variances=variances,
        noise=new_noise,
        reliability=reliability,
        phase_reliability=phase_reliability,
        safe_share=frame_reliability / _largest_information(sums.soft_gram, energies),
        slowest_rate=_phase_share(layout, phase_reliability) / frame_reliability,
        offset_information=offset_information,
        offset_score=offset_gradient + offset_information * offsets,
        log_scale=log_likelihood + step_misfit,
        data_log_likelihood=data_log_likelihood,
        drift=sums.drift,
        residual=residual.of_data,
    )


def _detect(
    stack: Stack,
    trials: np.ndarray,
    offsets: np.ndarray,
    cells: np.ndarray,
    noise: np.ndarray,
    detector: Detector | None,
) -> _StackSums:
    """Sum the symbols' posterior (8) over each part of a `stack`, given H at the `cells`."""
    num_trials = len(trials)
    num_parts, num_chains = stack.rows.shape
    # The detectors take one axis of blocks, so trials and parts are merged.
    channel = cells[:, stack.rows].reshape(num_trials * num_parts, num_chains, -1)
    samples = stack.samples.reshape(-1, *stack.samples.shape[2:])
    rows = (trials[:, None] * num_parts + np.arange(num_parts)).ravel()
    lags = np.tile(stack.lags, (num_trials, 1))
    offsets = offsets.repeat(num_parts, axis=0)
    noise = noise.repeat(num_parts)
    if stack.pilots is not None:
        rotations = offset_rotations(offsets, lags) if offsets.any() else None
        snapshots = Snapshots(samples[rows], channel, noise[:, None, None], lags, rotations)
        sums = SymbolSums.of_pilots(snapshots, np.tile(stack.pilots, (num_trials, 1, 1)))
    else:
        assert detector is not None
        known = None if stack.known is None else np.tile(stack.known, (num_trials, 1, 1))
        sums = detector.sums(samples, rows, channel, noise, lags, offsets, known)
    return _StackSums(stack, unflatten(sums, (num_trials, num_parts)))


def _sum_by_block(
    layout: Layout, stack_sums: list[_StackSums], cells: np.ndarray, offsets: np.ndarray
) -> _BlockSums:
    """Add up the sums of the pilots and the data, given the channel H at the `cells`."""
    innovation = np.zeros(cells.shape, dtype=complex)
    drift = np.zeros(cells.shape, dtype=complex)
    shape = (len(cells), layout.num_blocks, layout.num_users, layout.num_users)
    gram = np.zeros(shape, dtype=complex)
    soft_gram = np.zeros(shape, dtype=complex)
    for stack, sums in stack_sums:
        innovation[:, stack.rows] += sums.cross - cells[:, stack.rows] @ sums.gram
        drift[:, stack.rows] += sums.drift
        stack.add_by_block(gram, sums.gram / layout.num_nodes)
        stack.add_by_block(soft_gram, sums.soft_gram / layout.num_nodes)
    if layout.num_segments > 1:  # The nodes show the change from one segment to the next.
        drift -= layout.cell_lags * innovation
    at_nodes = layout.on_nodes(innovation, offsets) / layout.node_weights
    return _BlockSums(at_nodes, layout.on_nodes(drift, offsets), gram, soft_gram)


def _residual(
    layout: Layout,
    stack_sums: list[_StackSums],
    trials: np.ndarray,
    cells: np.ndarray,
    num_fitted: float,
) -> _Residual:
    """Sum ``E[(y − Z·s)·(y − Z·s)ᴴ]``, for Z at the `cells` with `num_fitted` free values."""
    of_data = np.zeros((*cells.shape[:2], layout.num_chains), dtype=complex)
    energy = np.zeros(len(trials))
    dof = np.full(len(trials), -num_fitted)
    for stack, sums in stack_sums:
        num_chains = stack.rows.shape[1]
        channel = cells[:, stack.rows]
        half_explained = (sums.cross - channel @ sums.gram / 2) @ hermitian(channel)
        scatter = stack.outer[trials] - sums.lost - half_explained - hermitian(half_explained)
        energy += np.einsum("bkii->b", scatter).real
        dof += num_chains * sums.count.sum(axis=1)
        if stack.pilots is None:
            of_data[:, stack.rows, :num_chains] += scatter
    return _Residual(energy, dof, of_data)


def _log_likelihoods(
    stack_sums: list[_StackSums], trials: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``log p(y | H)`` (B,) of the whole frame, and that of its data alone."""
    of_frame = np.zeros(len(trials))
    of_data = np.zeros(len(trials))
    for stack, sums in stack_sums:
        energy = np.einsum("bkii->b", stack.outer[trials]).real
        of_stack = sums.log_ratio.sum(axis=1) - energy / noise
        of_stack -= stack.samples[0].size * np.log(noise)
        of_frame += of_stack
        if stack.pilots is None:
            of_data += of_stack
    return of_frame, of_data


def _offset_information(
    layout: Layout, channel: np.ndarray, phase_reliability: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return the Fisher information ``8π²·Σ |H|²·τ²·|s|² / σ²`` (B, U) of each user's offset."""
    time_moments = layout.pilot_time_moments + phase_reliability * layout.data_time_moments
    powers = layout.by_block(abs2(channel) * layout.coverage) / layout.band_shares
    return 8 * np.pi**2 * np.vecdot(powers, time_moments) / noise[:, None]


def _phase_share(layout: Layout, phase_reliability: np.ndarray) -> np.ndarray:
    """Return the information (B, U) on the channel's phase, as a share of that of known symbols."""
    known_energy = layout.effective_energy(1).sum(axis=1)
    return layout.effective_energy(phase_reliability).sum(axis=2) / known_energy


def _largest_information(soft_gram: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Bound the information (B, U) that any block has, as a share of that of known symbols.

    Users with like symbols pool their reliability η, up to Gershgorin's bound. The information on
    the channel's size is then η·(2 − η).
    """
    pooled = np.abs(soft_gram).sum(axis=3).mT / energies
    largest = np.minimum(pooled, 1).max(axis=2)
    return largest * (2 - largest)


def _diagonals(matrices: np.ndarray) -> np.ndarray:
    """Return the real diagonals of `matrices` (B, blocks, U, U), as (B, U, blocks)."""
    return np.einsum("bkuu->buk", matrices).real
