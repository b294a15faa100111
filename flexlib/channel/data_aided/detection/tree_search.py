"""An approximate detector whose cost grows with the square of the number of users.

It samples equation (8) of docs/data-aided.md by a beam search with one level for each user. With a
lower triangular R such that ``RᴴR = HᴴH/σ² + I``, and the targets ``t = R⁻ᴴ·Hᴴy/σ²``, ::

    (‖y − H·s‖² − ‖y‖²)/σ² = cost(s) − ‖t‖²,      cost(s) = ‖t − R·s‖² − ‖s‖².

Row u of the cost needs only the users up to u. The first rows alone are the cost of those users'
symbols if the others' are Gaussian. L branches survive each level.

References
----------
Kool, van Hoof and Welling, "Stochastic beams and where to find them", Proc. ICML, 2019.
"""

from functools import lru_cache

import numpy as np

from flexlib.channel.data_aided.detection.sums import (
    Detection,
    Snapshots,
    SymbolSums,
    outer_sums,
    relative_likelihoods,
    symbol_precision,
)
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, hermitian
from flexlib.support.significance import is_significant

# The margins x within which 1 − exp(−exp(x)) is accurate in single precision. expm1 would need no
# clip, but is not vectorised.
_LOWEST_MARGIN = -8
_HIGHEST_MARGIN = 3
# The pieces of a long block take turns with so many draws of the Gumbel noise, which are cached.
_NUM_NOISE_DRAWS = 4
# The cost of a branch that only pads a short alphabet. Infinity would turn differences into NaN.
_PADDING_COST = 1e20


class PaddedAlphabets:
    """The users' alphabets as one table, so that each block can search its users in its own order.

    Attributes
    ----------
    points, padding_costs : ndarray, shape (U, A)
        Each user's points, padded to the longest alphabet; and a cost that rules the padding out.
    sizes : ndarray, shape (U,)
        The number of each user's points.
    spacings : ndarray, shape (U,)
        The least squared distance between two of a user's points, over the largest of those.
    num_survivors : int
        The number L of branches that the tree keeps.
    """

    def __init__(self, alphabets: list[np.ndarray]) -> None:
        self.sizes = np.array([len(points) for points in alphabets])
        is_point = np.arange(self.sizes.max()) < self.sizes[:, None]
        self.points = np.zeros(is_point.shape, dtype=np.complex64)
        self.points[is_point] = np.concatenate(alphabets)
        self.padding_costs = np.where(is_point, 0, _PADDING_COST).astype(np.float32)

        distances = [abs2(points[:, None] - points) for points in alphabets]
        spacings = np.array([table[table > 0].min() for table in distances])
        self.spacings = spacings / spacings.max()

        for_small, for_large = SETTINGS.survivors
        self.num_survivors = for_large if self.sizes.max() > SETTINGS.small_alphabet else for_small


def detect_by_tree_search(
    snapshots: Snapshots, alphabets: PaddedAlphabets, piece: int
) -> Detection:
    """Sum equation (8) of docs/data-aided.md over a few likely symbol vectors for each snapshot.

    `piece` is the number of these snapshots' piece of their blocks, and chooses the random draws.
    """
    y, channel, noise, lags, rotations = snapshots
    _, num_chains, num_users = channel.shape

    # The users are in the order of detection, until `permutation` puts them back.
    order = _detection_order(symbol_precision(channel, noise), alphabets.spacings)
    channel = np.take_along_axis(channel, order[:, None], axis=2)
    if rotations is not None:
        rotations = np.take_along_axis(rotations, order[..., None], axis=1)
    # Cholesky's upper factor for the reversed users is a lower one once it is reversed too.
    upper = np.linalg.cholesky(symbol_precision(channel[..., ::-1], noise), upper=True)
    lower = upper[:, ::-1, ::-1]
    targets = np.linalg.solve(hermitian(lower), hermitian(channel) / noise) @ y
    symbols, costs = _sample_survivors(lower, targets, rotations, alphabets, order, piece)

    weights, peak = relative_likelihoods(-costs.mT.copy())
    total_weights = weights.sum(axis=1, keepdims=True)
    probabilities = (weights / total_weights).mT[:, None].astype(np.float32, order="C")
    means = np.vecdot(probabilities, symbols)

    # Where the search lost the true vector, the rest do not explain the snapshot. It is left out.
    misfit = abs2(y - channel @ means).mean(axis=1, keepdims=True) / noise
    is_kept = ~is_significant(misfit, num_chains)
    covariance, lagged_covariance = _covariance_sums(
        symbols, means, probabilities * is_kept[..., None], lags
    )
    means = (means * is_kept).astype(complex)
    gram = outer_sums(means, means) + covariance
    lagged_gram = outer_sums(means * lags[:, None], means) + lagged_covariance

    # A snapshot that is left out has the likelihood of Gaussian symbols.
    log_det_precision = 2 * np.log(np.einsum("buu->bu", upper).real).sum(axis=1)
    log_mean_weights = peak + np.log(total_weights) - np.log(alphabets.sizes).sum()
    log_mean_weights = np.where(is_kept, log_mean_weights, -log_det_precision[:, None, None])
    log_ratio = log_mean_weights.sum(axis=(1, 2)) + abs2(targets).sum(axis=(1, 2))

    permutation = np.eye(num_users)[order]
    means = permutation.mT @ means
    gram = permutation.mT @ gram @ permutation
    lagged_gram = permutation.mT @ lagged_gram @ permutation
    sums = SymbolSums.from_moments(snapshots, means, gram, lagged_gram, log_ratio)
    sums.count = is_kept.sum(axis=(1, 2))
    sums.lost = outer_sums(y * ~is_kept, y)
    return Detection(sums, lambda: means, is_kept)


def _detection_order(precision: np.ndarray, spacings: np.ndarray) -> np.ndarray:
    """Return the order (B, U) in which each user is the least uncertain, given those before.

    This is the ordering of V-BLAST. `precision` (B, U, U) is the `symbol_precision`, and a user's
    error counts against the `spacings` (U,) of its points.
    """
    num_blocks, num_users, _ = precision.shape
    blocks = np.arange(num_blocks)
    error_covariance = np.linalg.inv(precision)
    order = np.empty((num_blocks, num_users), dtype=int)
    is_placed = np.zeros(order.shape, dtype=bool)
    for level in range(num_users):
        uncertainty = np.einsum("buu->bu", error_covariance).real / spacings
        user = np.where(is_placed, np.inf, uncertainty).argmin(axis=1)
        order[:, level] = user
        is_placed[blocks, user] = True
        # Condition the others' errors on this user's symbol.
        column = error_covariance[blocks, :, user]
        variance = column[blocks, user, None, None]
        error_covariance -= column[:, :, None] * column[:, None].conj() / variance
    return order


def _covariance_sums(
    symbols: np.ndarray, means: np.ndarray, probabilities: np.ndarray, lags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``Σ Cov[s]`` and ``Σ τ·Cov[s]`` (B, U, U), overwriting `symbols` to save time.

    The survivors' `symbols` (B, U, T, L) have the `probabilities` (B, 1, T, L) and the `means`
    (B, U, T). Single precision is enough, as the covariance vanishes with the noise.
    """
    num_blocks, num_users, _, num_survivors = symbols.shape
    symbols -= means[..., None]
    symbols *= np.sqrt(probabilities)
    deviations = symbols.reshape(num_blocks, num_users, -1)
    survivor_lags = lags[:, None].astype(np.float32).repeat(num_survivors, axis=2)
    return outer_sums(deviations, deviations), outer_sums(deviations * survivor_lags, deviations)


def _sample_survivors(
    lower: np.ndarray,
    targets: np.ndarray,
    rotations: np.ndarray | None,
    alphabets: PaddedAlphabets,
    order: np.ndarray,
    piece: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Grow the tree of each snapshot user by user, and return its surviving branches.

    `lower` (B, U, U) is R and `targets` (B, U, T) are t, as at the top of this file. They, the
    `rotations` (B, U, T) and the result have the users in the `order` (B, U). Returns the symbol
    vectors (B, U, T, L) with their rotations, and their negative log weights (B, T, L).
    """
    num_blocks, num_users, num_snapshots = targets.shape
    num_points = int(alphabets.sizes.max())
    # Indices are into flattened arrays, for which `take` is fastest.
    first_point_of_block = num_points * np.arange(num_blocks)[:, None, None]
    snapshot_indices = np.arange(num_blocks * num_snapshots).reshape(num_blocks, num_snapshots, 1)
    lower = lower.astype(np.complex64)
    targets = targets.astype(np.complex64)[..., None]

    # Each tree starts as one branch without symbols. The symbols' axes are (users, B, T, L).
    costs = np.zeros((num_blocks, num_snapshots, 1), dtype=np.float32)
    symbols = np.zeros((0, num_blocks, num_snapshots, 1), dtype=np.complex64)
    for level in range(num_users):
        users = order[:, level]
        points = alphabets.points[users]
        earlier_symbols = symbols.reshape(level, num_blocks, num_snapshots * costs.shape[2])
        interference = lower[:, None, level, :level] @ earlier_symbols.swapaxes(0, 1)
        residual = targets[:, level] - interference.reshape(costs.shape)
        if rotations is not None:
            rotation = rotations[:, level, :, None].astype(np.complex64)
            residual *= rotation.conj()

        branch_costs = _branch_costs(
            costs, residual, lower[:, level, level], points, alphabets.padding_costs[users]
        )
        survivors, costs = _prune(
            branch_costs, snapshot_indices, alphabets.num_survivors, piece, level
        )

        # A survivor has its parent's symbols, and one point of this user.
        parents = survivors // num_points
        symbols = np.empty((level + 1, *survivors.shape), np.complex64)
        parent_symbols = earlier_symbols.reshape(level, residual.size)
        # Only with a mode does `take` write straight to `out`.
        parent_symbols.take(parents, axis=1, out=symbols[:level], mode="clip")
        symbols[level] = points.take(survivors - parents * num_points + first_point_of_block)
        if rotations is not None:
            symbols[level] *= rotation
    return symbols.swapaxes(0, 1), costs


def _branch_costs(
    parent_costs: np.ndarray,
    residual: np.ndarray,
    gain: np.ndarray,
    points: np.ndarray,
    padding_costs: np.ndarray,
) -> np.ndarray:
    """Return the costs (B, T, L·A) of extending each of L parents by each of A points.

    The cost is ``parent cost + |residual − gain·point|² − |point|²``. With the square multiplied
    out, it is one matrix product of four terms of the parents with four of the points.
    `parent_costs` and `residual` are (B, T, L), `gain` is (B,), and the other two are (B, A).
    """
    num_blocks, num_snapshots, _ = parent_costs.shape
    received = gain[:, None] * points
    point_costs = abs2(received) - abs2(points) + padding_costs
    point_terms = np.stack(
        [-2 * received.real, -2 * received.imag, np.ones_like(point_costs), point_costs], axis=1
    )
    parent_terms = np.stack(
        [residual.real, residual.imag, parent_costs + abs2(residual), np.ones_like(parent_costs)],
        axis=1,
    )
    costs = parent_terms.reshape(num_blocks, 4, -1).mT @ point_terms
    return costs.reshape(num_blocks, num_snapshots, -1)


def _prune(
    costs: np.ndarray, snapshot_indices: np.ndarray, num_survivors: int, piece: int, level: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw at most `num_survivors` branches of each snapshot, by Gumbel top-k sampling.

    To keep just the best would bias the sums at low SNR. Here a likely branch is certain to stay,
    and an unlikely one that is drawn stands for those that are not. `snapshot_indices` (B, T, 1)
    count through all snapshots. Returns the survivors' indices into the flattened `costs`
    (B, T, branches) and their new costs, both (B, T, L).
    """
    num_branches = costs.shape[2]
    first_branches = snapshot_indices * num_branches
    if num_branches <= num_survivors:
        return first_branches + np.arange(num_branches), costs
    keys = costs - _gumbel_noise(piece % _NUM_NOISE_DRAWS, level, costs.shape[1:])
    branches, threshold = _lowest_keys(keys, num_survivors)
    survivors = first_branches + branches
    return survivors, _importance_costs(costs.take(survivors), threshold)


@lru_cache(maxsize=64)
def _gumbel_noise(draw: int, level: int, shape: tuple[int, int]) -> np.ndarray:
    """Return Gumbel noise from a fixed seed, so that the same input gives the same estimate."""
    return np.random.RandomState([draw, level]).gumbel(size=shape).astype(np.float32)


def _lowest_keys(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices (..., count) of the lowest `keys`, and the next key after them (..., 1).

    `keys` are float32, and are overwritten. Each one's last bits are replaced by its index, so that
    a plain sort does the work of the far slower argsort.
    """
    num_keys = keys.shape[-1]
    num_index_bits = (num_keys - 1).bit_length()
    index_mask = (1 << num_index_bits) - 1
    bits = keys.view(np.int32)
    bits &= ~index_mask
    bits |= np.arange(num_keys, dtype=np.int32)
    keys.sort(axis=-1)
    return bits[..., :count] & index_mask, keys[..., count : count + 1]


def _importance_costs(costs: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """Return the survivors' `costs` (B, T, L) with each weight divided by its chance to survive.

    A branch survives if its key is below the `threshold` (B, T, 1), which has the probability
    ``1 − exp(−exp(threshold − cost))``.
    """
    margins = np.clip(threshold - costs, _LOWEST_MARGIN, _HIGHEST_MARGIN)
    log_chances = np.log(1 - np.exp(-np.exp(margins)))
    # Below the lowest margin the chance falls with the weight, so their ratio stays the same.
    return np.minimum(costs, threshold - _LOWEST_MARGIN) + log_chances
