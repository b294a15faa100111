"""The E step: the symbols' posterior, condensed into one Gaussian measurement of the channel."""

from dataclasses import dataclass

import numpy as np

from flexlib.channel.data_aided.detection import Detector, offset_rotations
from flexlib.channel.data_aided.detection.sums import Snapshots, SymbolSums
from flexlib.channel.data_aided.frame import Frame, Stack
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, hermitian, unflatten


@dataclass(frozen=True)
class Statistics:
    """What the symbols say of B trials.

    Attributes
    ----------
    channel, variances : ndarray, shapes (B, U, n) and (B, U)
        The measurement z of the channel with the radio, and its variance at unit weight.
    noise : ndarray, shape (B,)
        The variance of a sample.
    reliability, phase_reliability : ndarray, shape (B, U, blocks)
        What a block's symbols are worth, as a share of known ones; and its data, for the phase.
    safe_share : ndarray, shape (B, U)
        How much of the way to a fit of z overshoots in no block.
    offset_information, offset_score : ndarray, shape (B, U)
        The rotation within the blocks gives an offset f the log likelihood
        ``f·score − ½ f²·information``.
    log_scale : ndarray, shape (B,)
        The log likelihood of the frame is this, less the misfit of z.
    data_log_likelihood : ndarray, shape (B,)
        Of the data alone, at the channel and the noise that the step was given.
    drift : ndarray, shape (B, U, n)
        As in `SymbolSums`.
    residual : ndarray, shape (B, cells, M)
        What the data leave of y·yᴴ, between each cell and those of its block.
    """

    channel: np.ndarray
    variances: np.ndarray
    noise: np.ndarray
    reliability: np.ndarray
    phase_reliability: np.ndarray
    safe_share: np.ndarray
    offset_information: np.ndarray
    offset_score: np.ndarray
    log_scale: np.ndarray
    data_log_likelihood: np.ndarray
    drift: np.ndarray
    residual: np.ndarray


def e_step(
    frame: Frame,
    trials: np.ndarray,
    offsets: np.ndarray,
    noise: np.ndarray,
    detector: Detector | None = None,
    channel: np.ndarray | None = None,
) -> Statistics:
    """Given the `channel` H (B, U, n) with the radio. Without a `detector`, from the pilots alone.

    EM's own measurement is least squares with the soft symbols. It leans towards H, as doubtful
    symbols follow H. Dividing its step by their reliability r undoes that::

        z = H + (Σ y·E[s]ᴴ · (Σ E[s·sᴴ])⁻¹ − H) / r,    r = Σ |E[s]|² / Σ E[|s|²].

    With subcarriers, the step is projected on the nodes, and ``Σ E[s·sᴴ]`` is the mean over a
    block's subcarriers. So no subcarrier needs to tell the users apart alone.

    Where a user is silent, its samples count as missing data, and z stays at H. Its sums are then
    divided by its share of the band, as if it had filled all of it.
    """
    layout, (count, num_users) = frame.layout, offsets.shape
    channel = frame.first_channel(trials, offsets) if channel is None else channel
    stacks, cells = frame.pilots + (frame.data if detector else []), layout.on_subcarriers(channel)
    parts = [(stack, _sums(stack, trials, offsets, cells, noise, detector)) for stack in stacks]
    surprise, drift = np.zeros((2, *cells.shape), dtype=complex)
    gram, soft_gram = np.zeros((2, count, len(layout.sizes), num_users, num_users), dtype=complex)
    for stack, sums in parts:
        surprise[:, stack.rows] += sums.cross - cells[:, stack.rows] @ sums.gram
        drift[:, stack.rows] += sums.drift
        stack.add_by_block(gram, sums.gram / layout.num_nodes)
        stack.add_by_block(soft_gram, sums.soft_gram / layout.num_nodes)
    roots = np.sqrt(layout.band_shares.T)
    inverse = np.linalg.inv(gram) * roots[:, :, None] * roots[:, None]
    drift = layout.on_nodes(drift)
    surprise = (layout.on_nodes(surprise) / layout.node_weights).mT
    step = np.vecmat(surprise.conj(), inverse[:, layout.blocks]).mT
    least_squares = layout.on_subcarriers(channel + step)

    residual = np.zeros((*cells.shape[:2], layout.sizes.max()), dtype=complex)
    energy, log_scale, data_log_likelihood = np.zeros((3, count))
    dof = np.full(count, -layout.band_shares[:, layout.blocks].sum())
    for stack, sums in parts:
        own, outer = least_squares[:, stack.rows], stack.outer[trials]
        explained = (sums.cross - own @ sums.gram / 2) @ hermitian(own)
        left = outer - sums.lost - explained - hermitian(explained)
        energy += np.einsum("bkii->b", left).real
        dof += stack.rows.shape[1] * sums.count.sum(axis=1)
        log_likelihood = sums.log_ratio.sum(axis=1) - np.einsum("bkii->b", outer).real / noise
        log_likelihood -= stack.samples[0].size * np.log(noise)
        log_scale += log_likelihood
        if stack.pilots is None:
            data_log_likelihood += log_likelihood
            residual[:, stack.rows, : stack.rows.shape[1]] += left
    dof *= (
        detector is not None or not layout.subcarriers.has_delays
    )  # The sounding knows it better.
    new_noise = np.where(dof > 0, energy / dof.clip(1), noise).clip(SETTINGS.noise_floor)

    spread, known, sure = (np.einsum("bkuu->buk", x).real for x in (inverse, gram, soft_gram))
    share, weights = sure.sum(axis=2) / known.sum(axis=2), layout.weights(detector is not None)
    step /= share[..., None]
    variances = new_noise[:, None] * (spread[..., layout.blocks] @ weights) / len(weights) / share
    # Gershgorin's bound on the information, which users with like symbols pool. That on the
    # channel's size is r·(2 − r).
    strongest = np.minimum(np.abs(soft_gram).sum(axis=3).mT / known, 1).max(axis=2)
    for_phase = detector.phase_reliability(sure / known) if detector else 0 * known
    lever = layout.pilot_lever.T + for_phase * layout.data_lever
    powers = layout.by_block(abs2(channel) * layout.coverage) / layout.band_shares
    information = 8 * np.pi**2 * np.vecdot(powers, lever) / new_noise[:, None]
    slope = 4 * np.pi * np.vecdot(channel, drift).imag / new_noise[:, None]
    return Statistics(
        channel=channel + step,
        variances=variances,
        noise=new_noise,
        reliability=sure / known,
        phase_reliability=for_phase,
        safe_share=share / (strongest * (2 - strongest)),
        offset_information=information,
        offset_score=slope + information * offsets,
        log_scale=log_scale + (abs2(step) @ weights / variances).sum(axis=1),
        data_log_likelihood=data_log_likelihood,
        drift=drift / np.sqrt(layout.node_weights),
        residual=residual,
    )


def _sums(
    stack: Stack,
    trials: np.ndarray,
    offsets: np.ndarray,
    channel: np.ndarray,
    noise: np.ndarray,
    detector: Detector | None,
) -> SymbolSums:
    """With the axes (B, K, ...), for the `channel` (B, cells, U)."""
    count, (num_blocks, size) = len(trials), stack.rows.shape
    channel = channel[:, stack.rows].reshape(count * num_blocks, size, -1)
    samples = stack.samples.reshape(-1, *stack.samples.shape[2:])
    rows = (trials[:, None] * num_blocks + np.arange(num_blocks)).ravel()
    lags, offsets = np.tile(stack.lags, (count, 1)), offsets.repeat(num_blocks, axis=0)
    noise = noise.repeat(num_blocks)
    if stack.pilots is not None:
        rotations = offset_rotations(offsets, lags) if offsets.any() else None
        given = Snapshots(samples[rows], channel, noise[:, None, None], lags, rotations)
        sums = SymbolSums.of_pilots(given, np.tile(stack.pilots, (count, 1, 1)))
    else:
        assert detector is not None
        known = None if stack.known is None else np.tile(stack.known, (count, 1, 1))
        sums = detector.sums(samples, rows, channel, noise, lags, offsets, known)
    return unflatten(sums, (count, num_blocks))
