"""Signs of trouble in the pilots, which get a warning but leave nothing to take out.

The phase may turn between a block's pilot symbols, or the pilots may have slipped by a symbol.
"""

from functools import partial

import numpy as np

from flexlib.frame.blocks import Block
from flexlib.frame.checks.elements import Elements, for_each_block, labels_of, sums_by
from flexlib.support.batching import abs2, hermitian
from flexlib.support.coded_warnings import coded
from flexlib.support.significance import MODEL_MARGIN, is_significant

TURNING_PHASE = coded(
    "turning-phase",
    "the phase changes from symbol to symbol, so the pilots of a block partly cancel, and the "
    "error may be above expected_nmse. Undo any phase that the sender gives each symbol, such as "
    "5G's phase compensation. If it is a frequency offset, give the blocks their times and use "
    "data-aided, which follows one.",
)
SLIPPED_PILOTS = coded(
    "slipped-pilots",
    "the pilots explain too little of what was received in their place. They may have slipped by "
    "a symbol or be in another order: check their timing. An interferer, a turning phase or "
    "correlated noise looks the same.",
)
# The root mean square of a turn, in radians, below which pilots lose under 1% of their power.
_HARMLESS_TURN = 0.2

# So many blocks are searched for a slip at most, to save time.
_MOST_BLOCKS = 64
# Residuals lean towards the channel if they exceed noise by so many standard deviations, and by
# this share, as no model is exact.
_SLIP_DEVIATIONS = 4.2
_LEAST_SLIP_EXCESS = 0.3
# These keep noise-free pilots from dividing by zero: a chain's residual energy, for a peak of 1;
# then the energies of the channel and of all residuals, once each chain's is scaled to 1.
_CHAIN_RESIDUAL_FLOOR = 1e-12
_CHANNEL_FLOOR = 1e-300
_TOTAL_RESIDUAL_FLOOR = 1e-3


def has_turning_phase(frame: list[Elements], largest_offset: float) -> np.ndarray:
    """Flag the trials (B,) in which repeats of a pilot differ in phase by more than noise explains.

    Where the blocks have times, a turn of `largest_offset` cycles a symbol is allowed for. Repeats
    are compared with the next one, which shows jumps, and with a distant one, which shows a drift.
    """
    is_turning = np.zeros(len(frame[0].samples), dtype=bool)
    for is_distant in (False, True):
        correlate = partial(
            _correlate_repeats, is_distant=is_distant, largest_offset=largest_offset
        )
        statistics = np.concatenate(for_each_block(frame, correlate), axis=2)
        if not statistics.size:
            break  # No pilot is repeated.
        is_turning |= _exceeds_noise(*statistics.swapaxes(0, 1))
    return is_turning


def _exceeds_noise(
    deviations: np.ndarray, noise_variances: np.ndarray, powers: np.ndarray, dof: np.ndarray
) -> np.ndarray:
    """Flag the trials (B,) whose turn is both evident and harmful.

    The arguments (B, G) are the four statistics of `_correlate_repeats`.
    """
    total_deviation = deviations.sum(axis=1)
    total_noise = noise_variances.sum(axis=1) + np.finfo(float).tiny
    # A few strong terms may dominate the sums (Satterthwaite, 1946).
    noise_shares = noise_variances / total_noise[:, None]
    num_pairs = dof.shape[1]
    num_terms = 1 / (noise_shares**2).sum(axis=1).clip(1 / num_pairs)
    # Each term is a real number's square, and shares a pilot with the next. Each halves its dof.
    deviation_dof = np.maximum(num_terms / 4, 0.5)
    noise_dof = num_terms * dof.mean()
    ratio = total_deviation / total_noise / MODEL_MARGIN
    is_evident = is_significant(ratio, deviation_dof, noise_dof)
    is_harmful = total_deviation - total_noise > _HARMLESS_TURN**2 * powers.sum(axis=1)
    return is_evident & is_harmful


def _correlate_repeats(elements: Elements, is_distant: bool, largest_offset: float) -> np.ndarray:
    """Correlate the G pairs of symbols that repeat pilots, and return four statistics (B, 4, G).

    Without a turn, the correlation ``c = xᴴ·y`` of a pair is real and positive. The statistics are:

    - its deviation ``|c|²·sin²(arg c)``, which stays at ``|c|²`` beyond a quarter of a cycle;
    - the variance that noise gives its imaginary part, ``(|x|²·|y|² − |c|²) / (2·dof)``;
    - its power ``|c|²``;
    - the noise's degrees of freedom, which are one fewer than the length of x.
    """
    mixtures = elements.pilot_mixtures
    earlier, later = _pair_repeats(elements, is_distant)
    num_trials, num_chains, _ = elements.samples.shape
    if not earlier.size:
        return np.zeros((num_trials, 4, 0))
    # Each user may turn at a rate of its own.
    pairs = labels_of(elements.symbols[earlier], elements.symbols[later], mixtures.labels[earlier])
    pilots_per_pair = np.bincount(pairs)

    # Only the pilots' phases are undone, so that weak ones do not amplify their noise.
    num_pilots = len(mixtures.factors)
    derotated = elements.samples[..., :num_pilots] * (np.abs(mixtures.factors) / mixtures.factors)
    products = (derotated[..., earlier].conj() * derotated[..., later]).sum(axis=1)
    correlations = sums_by(pairs, products)
    powers = abs2(correlations)

    angles = np.abs(np.angle(correlations))
    if elements.times is not None and largest_offset:
        lags = np.abs(elements.times[later] - elements.times[earlier])
        mean_lags = sums_by(pairs, lags) / pilots_per_pair
        angles = angles - 2 * np.pi * largest_offset * mean_lags
    deviations = powers * np.sin(angles.clip(0, np.pi / 2)) ** 2

    earlier_energies = num_chains * sums_by(pairs, elements.powers[:, earlier])
    later_energies = num_chains * sums_by(pairs, elements.powers[:, later])
    dof = pilots_per_pair * num_chains - 1
    noise_variances = (earlier_energies * later_energies - powers).clip(0) / (2 * dof.clip(1))
    statistics = np.stack(np.broadcast_arrays(deviations, noise_variances, powers, dof), axis=1)
    return statistics[..., dof > 0]


def _pair_repeats(elements: Elements, is_distant: bool) -> tuple[np.ndarray, np.ndarray]:
    """Pair the pilots that show the same channel, on the same subcarrier in different symbols.

    Returns the columns of the earlier and of the later pilots. A pilot's partner is its next
    repeat, or with `is_distant` the one that is half of all its repeats away.
    """
    mixtures = elements.pilot_mixtures.labels
    channels = labels_of(elements.frequencies[: len(mixtures)], mixtures)
    # In this order, the repeats of each pilot follow each other.
    columns = np.argsort(channels, kind="stable")
    columns = columns[mixtures[columns] >= 0]
    channels = channels[columns]
    partners = np.arange(len(columns))
    if is_distant:
        num_repeats = np.bincount(channels)[channels]
        partners += np.maximum(num_repeats // 2, 1)
    else:
        partners += 1
    has_partner = (partners < len(columns)) & (channels.take(partners, mode="clip") == channels)
    return columns[has_partner], columns[partners[has_partner]]


def pilot_warnings(blocks: list[Block]) -> dict[str, np.ndarray]:
    """Map the warning of slipped pilots to the trials (B,) that it applies to.

    What least squares leaves of the pilots should be noise, and so not arrive from the users'
    directions. The result is empty if the blocks have no pilots or no chains to spare.
    """
    first = blocks[0]
    num_users, num_pilots = first.pilots.shape
    num_chains = first.received_pilots.shape[1]
    if num_pilots == num_users or num_chains <= num_users:
        return {}
    shape = first.received_pilots.shape
    alike = [block for block in blocks[:_MOST_BLOCKS] if block.received_pilots.shape == shape]
    received = np.stack([block.received_pilots for block in alike], axis=1)
    pilots = np.array([block.pilots for block in alike])

    dof = len(alike) * (num_pilots - num_users)
    deviation_in_noise = np.sqrt((num_chains - 1) / (num_chains + 1) / dof)
    limit = 1 + max(_SLIP_DEVIATIONS * deviation_in_noise, _LEAST_SLIP_EXCESS)
    return {SLIPPED_PILOTS: _residual_alignment(received, pilots) > limit}


def _residual_alignment(received: np.ndarray, pilots: np.ndarray) -> np.ndarray:
    """Measure (B,) how far the residuals R of least squares lean towards its channel H.

    That is ``M·Σ(‖Hᴴ·R‖² / ‖H‖²) / Σ‖R‖²``, with sums over the blocks, and about 1 in noise.
    `received` is (B, blocks, M, Tp), and `pilots` is (blocks, U, Tp).
    """
    num_chains = received.shape[2]
    received = received / np.abs(received).max(axis=(1, 2, 3), keepdims=True)
    pseudo_inverse = hermitian(np.linalg.solve(pilots @ hermitian(pilots), pilots))
    channel = received @ pseudo_inverse
    residuals = received - channel @ pilots

    # Chains may differ in their noise.
    chain_residuals = abs2(residuals).sum(axis=(1, 3), keepdims=True)
    weights = 1 / np.sqrt(chain_residuals + _CHAIN_RESIDUAL_FLOOR)
    channel = channel * weights
    residuals = residuals * weights

    channel_energies = abs2(channel).sum(axis=(2, 3)) + _CHANNEL_FLOOR
    along_channel = abs2(hermitian(channel) @ residuals).sum(axis=(2, 3)) / channel_energies
    residual_energy = abs2(residuals).sum(axis=(1, 2, 3)) + _TOTAL_RESIDUAL_FLOOR
    return num_chains * along_channel.sum(axis=1) / residual_energy
