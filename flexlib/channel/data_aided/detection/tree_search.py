"""An approximate detector whose cost grows with the square of the number of users."""

from functools import lru_cache

import numpy as np

from flexlib.channel.data_aided.detection.sums import (
    Detection,
    Snapshots,
    SymbolSums,
    likelihoods,
    outer_sums,
    symbol_precision,
)
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, hermitian
from flexlib.support.significance import is_significant

# The log odds within which 1 − exp(−odds) is accurate in single precision. expm1 would need no
# clip, but is not vectorised.
_LEAST_ODDS, _MOST_ODDS = -8, 3
# Pieces of a long block take turns with so many draws of the noise.
_DRAWS = 4
# The cost of a branch that only pads a short alphabet. Infinity would turn differences into NaN.
_PADDING_COST = 1e20


class PaddedAlphabets:
    """The users' alphabets as one table, so that each block can search its users in its own order.

    Attributes
    ----------
    points, costs : ndarray, shape (U, Q)
        Each user's points, padded to the longest alphabet; and a cost that rules the padding out.
    sizes : ndarray, shape (U,)
        The number of each user's points.
    spacings : ndarray, shape (U,)
        The least squared distance between two of a user's points, over the largest of those.
    num_survivors : int
        The branches that the tree keeps.
    """

    def __init__(self, alphabets: list[np.ndarray]) -> None:
        self.sizes = np.array([len(points) for points in alphabets])
        is_point = np.arange(self.sizes.max()) < self.sizes[:, None]
        self.points = np.zeros(is_point.shape, dtype=np.complex64)
        self.points[is_point] = np.concatenate(alphabets)
        self.costs = np.where(is_point, 0, _PADDING_COST).astype(np.float32)
        distances = [abs2(points[:, None] - points) for points in alphabets]
        spacings = np.array([table[table > 0].min() for table in distances])
        self.spacings = spacings / spacings.max()
        self.num_survivors = SETTINGS.survivors[int(self.sizes.max() > SETTINGS.small_alphabet)]


@lru_cache(maxsize=64)
def _gumbel_noise(piece: int, level: int, shape: tuple[int, int]) -> np.ndarray:
    """Fixed, so that the same input always gives the same estimate."""
    return np.random.RandomState([piece, level]).gumbel(size=shape).astype(np.float32)


def _clearest_first(precision: np.ndarray, spacings: np.ndarray) -> np.ndarray:
    """Return the order (B, U) in which each user is the least uncertain, given those before.

    A user's error counts against the `spacings` (U,) of its points.
    """
    errors, trials = np.linalg.inv(precision), np.arange(len(precision))
    order = np.empty(precision.shape[:2], dtype=int)
    taken = np.zeros(order.shape)
    for level in range(precision.shape[1]):
        uncertainty = np.einsum("buu->bu", errors).real / spacings
        user = order[:, level] = (uncertainty + taken).argmin(axis=1)
        column = errors[trials, :, user]
        errors -= column[:, :, None] * column[:, None].conj() / column[trials, user, None, None]
        taken[trials, user] = np.inf
    return order


def search_tree(given: Snapshots, alphabets: PaddedAlphabets, piece: int) -> Detection:
    """Sum over a few likely symbol vectors, found user by user."""
    y, channel, noise, lags, rotations = given
    count, size, _ = y.shape
    order = _clearest_first(symbol_precision(channel, noise), alphabets.spacings)
    ordered = np.take_along_axis(channel, order[:, None], axis=2)
    upper = np.linalg.cholesky(symbol_precision(ordered[..., ::-1], noise), upper=True)
    lower = upper[:, ::-1, ::-1]
    targets = np.linalg.solve(hermitian(lower), hermitian(ordered) / noise) @ y
    rotations = (
        None if rotations is None else np.take_along_axis(rotations, order[..., None], axis=1)
    )
    symbols, costs = _survivors(lower, targets, rotations, alphabets, order, piece)

    weights, top = likelihoods(-costs.mT.copy())
    norms = weights.sum(axis=1, keepdims=True)
    weights = (weights / norms).mT[:, None].astype(np.float32, order="C")
    soft = np.vecdot(weights, symbols)
    # Where the search lost the true vector, the rest do not explain the snapshot. It is left out.
    kept = ~is_significant(abs2(y - ordered @ soft).mean(axis=1, keepdims=True) / noise, size)
    # E[s·sᴴ] is the mean's product plus the spread's. Single precision does for the spread, as it
    # vanishes with the noise.
    symbols -= soft[..., None]
    symbols *= np.sqrt(weights * kept[..., None])
    spread, soft = symbols.reshape(count, order.shape[1], -1), (soft * kept).astype(complex)
    of_survivors = lags[:, None].astype(np.float32).repeat(costs.shape[2], axis=2)
    back = np.eye(order.shape[1])[order]
    plain = outer_sums(soft, soft) + outer_sums(spread, spread)
    lagged = outer_sums(soft * lags[:, None], soft) + outer_sums(spread * of_survivors, spread)
    grams = back.mT @ plain @ back, back.mT @ lagged @ back
    # Its likelihood is taken as that of Gaussian symbols.
    volume = 2 * np.log(np.einsum("buu->bu", upper).real).sum(axis=1)[:, None, None]
    of_symbols = np.where(kept, top + np.log(norms) - np.log(alphabets.sizes).sum(), -volume)
    log_ratio = of_symbols.sum(axis=(1, 2)) + abs2(targets).sum(axis=(1, 2))
    means = back.mT @ soft
    sums = SymbolSums.of(given, means, grams, log_ratio)
    sums.count, sums.lost = kept.sum(axis=(1, 2)), outer_sums(y * ~kept, y)
    return Detection(sums, lambda: means, kept)


def _survivors(
    lower: np.ndarray,
    targets: np.ndarray,
    rotations: np.ndarray | None,
    alphabets: PaddedAlphabets,
    order: np.ndarray,
    piece: int,
) -> tuple[np.ndarray, np.ndarray]:
    """L symbol vectors (B, U, T, L) with their rotations, and their negative log weights (B, T, L).

    The users come in the `order` (B, U). The cost of s is ``‖targets - lower·s‖² - ‖s‖²``. Its
    first terms treat the users not yet reached as Gaussian. To keep just the best branches would
    bias the sums at low SNR. So they are drawn by Gumbel top-k sampling (Kool et al., 2019): a
    likely one is sure to stay, and an unlikely one that is drawn stands for those that are not.
    """
    count, num_users, length = targets.shape
    limit = alphabets.num_survivors
    num_points = int(alphabets.sizes.max())
    first_points = num_points * np.arange(count)[:, None, None]
    lower = lower.astype(np.complex64)
    targets = targets.astype(np.complex64)[..., None]
    costs = np.zeros((count, length, 1), dtype=np.float32)
    symbols = np.zeros((0, count, length, 1), dtype=np.complex64)
    rows = np.arange(count * length).reshape(count, length, 1)
    for level in range(num_users):
        users = order[:, level]
        points = alphabets.points[users]
        ends, width = lower[:, level, level, None] * points, costs.shape[2]
        known = symbols.reshape(level, count, length * width)
        explained = lower[:, None, level, :level] @ known.swapaxes(0, 1)
        rest = targets[:, level] - explained.reshape(costs.shape)
        if rotations is not None:
            rotation = rotations[:, level, :, None].astype(np.complex64)
            rest *= rotation.conj()
        ones = np.ones(ends.shape, np.float32)
        point_costs = abs2(ends) - abs2(points) + alphabets.costs[users]
        table = np.stack([-2 * ends.real, -2 * ends.imag, ones, point_costs], axis=1)
        parts = np.stack([rest.real, rest.imag, costs + abs2(rest), np.ones_like(costs)], axis=1)
        branches = (parts.reshape(count, 4, -1).mT @ table).reshape(count, length, -1)
        if branches.shape[2] <= limit:
            kept, costs = rows * branches.shape[2] + np.arange(branches.shape[2]), branches
        else:
            kept, bar = _lowest(
                branches - _gumbel_noise(piece % _DRAWS, level, branches.shape[1:]), limit
            )
            kept = rows * branches.shape[2] + kept
            costs = _reweighted(branches.take(kept), bar)
        parents, symbols = kept // num_points, np.empty((level + 1, *kept.shape), np.complex64)
        # Only with a mode does `take` write straight to `out`.
        known.reshape(level, rest.size).take(parents, axis=1, out=symbols[:level], mode="clip")
        symbols[level] = points.take(kept - parents * num_points + first_points)
        if rotations is not None:
            symbols[level] *= rotation
    return symbols.swapaxes(0, 1), costs


def _lowest(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis, the places of the `count` lowest keys, and the next key after them."""
    # With each key's place in its last bits, a plain sort does, which is far faster than argsort.
    mask = (1 << (keys.shape[-1] - 1).bit_length()) - 1
    bits = keys.view(np.int32)
    bits &= ~mask
    bits |= np.arange(keys.shape[-1], dtype=np.int32)
    keys.sort(axis=-1)
    return bits[..., :count] & mask, keys[..., count : count + 1]


def _reweighted(costs: np.ndarray, bar: np.ndarray) -> np.ndarray:
    """Divide each weight by the chance that its branch had of passing `bar`."""
    odds = np.exp(np.clip(bar - costs, _LEAST_ODDS, _MOST_ODDS))
    return np.minimum(costs, bar - _LEAST_ODDS) + np.log(1 - np.exp(-odds))
