"""What a placement of antennas is chosen for.

A channel is (..., F, M, U): subcarriers, antennas and users, in units of the noise.

References
----------
Gorokhov, Gore and Paulraj, "Receive antenna selection for MIMO spatial multiplexing: theory and
algorithms", IEEE Transactions on Signal Processing 51(11), 2003.

Hassibi and Hochwald, "How much training is needed in multiple-antenna wireless links?", IEEE
Transactions on Information Theory 49(4), 2003.

Ma, Zhu and Zhang, "MIMO capacity characterization for movable antenna systems", IEEE Transactions
on Wireless Communications 23(4), 2024, for moves under a fixed covariance.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from flexlib.support.batching import abs2, hermitian
from flexlib.support.checks import check_name

ObjectiveFunction = Callable[[np.ndarray], ArrayLike]
# A rank-one update loses the noise to rounding above these SNRs, and the signal below them. The
# order of the placements has reached its limit at both ends, so a search may rescale into them.
_RESOLVED_SNRS = (1e-5, 1e11)
# No user's squared error is smaller at those SNRs, unless by rounding.
_LEAST_ERROR = 1e-16


class Objective(ABC):
    """A number to maximise, which depends on the channel at the antennas."""

    has_quick_merits = False

    @abstractmethod
    def value(self, channel: np.ndarray) -> np.ndarray:
        """Return the objective (...) of a `channel` (..., F, M, U)."""

    def merits(self, held: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """Rank `candidates` (R, F, N, U) for one more antenna beside those `held` (R, F, K, U).

        The merits (R, N) rank the candidates as `value` would, but need not equal it.
        """
        return self.value(_with_each(held, candidates))

    def quick_merits(
        self, held: np.ndarray, moving: np.ndarray, candidates: np.ndarray
    ) -> np.ndarray:
        """Rank `candidates` for the antenna that has the channel `moving` (R, F, 1, U), roughly.

        A candidate that ranks above the antenna's own port is better than it. With
        `has_quick_merits`, this costs less than `merits`, and may overlook a better one.
        """
        return self.merits(held, candidates)

    def column_merits(self, held: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """Return `merits` for one more column. Both arguments are transposed: (R, F, ·, M)."""
        return self.value(_with_each(held, candidates).mT)

    def transposed(self) -> "Objective":
        """Return this objective for transposed channels, whose rows are the transmit antennas."""
        return _Transposed(self)

    def whitened(self, channel: np.ndarray, variances: np.ndarray | None) -> np.ndarray:
        """Count the error of a `channel` as noise: divide each row by ``√(1 + Σ_u variance_u)``."""
        if variances is None:
            return channel
        return channel / np.sqrt(1 + variances.sum(axis=-1, keepdims=True))

    def conditioned(self, channel: np.ndarray) -> np.ndarray:
        """Return a `channel` (B, F, N, U) on a scale at which `merits` are accurate."""
        return channel


def _with_each(held: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Return the channels (R, N, F, K + 1, U) of the `held` antennas with each candidate."""
    added = candidates.swapaxes(1, 2)[..., None, :]
    kept = np.broadcast_to(held[:, None], (*added.shape[:2], *held.shape[1:]))
    return np.concatenate([kept, added], axis=-2)


@dataclass(frozen=True)
class _Transposed(Objective):
    """The `original` objective, of a channel that is given transposed."""

    original: Objective

    def value(self, channel: np.ndarray) -> np.ndarray:
        return self.original.value(channel.mT)

    def merits(self, held: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        return self.original.column_merits(held, candidates)

    def conditioned(self, channel: np.ndarray) -> np.ndarray:
        return self.original.conditioned(channel)


@dataclass(frozen=True)
class _SinrObjective(Objective):
    """An objective of the SINRs after an MMSE combiner. With a `user`, only its own counts."""

    user: int | None = None

    @abstractmethod
    def of_sinrs(self, sinrs: np.ndarray) -> np.ndarray:
        """Return the objective (...) of the `sinrs` (..., F, U) that count."""

    @property
    def _counted(self) -> slice:
        return slice(None) if self.user is None else slice(self.user, self.user + 1)

    def value(self, channel: np.ndarray) -> np.ndarray:
        return self.of_sinrs(mmse_sinrs(channel, self._counted))

    def merits(self, held: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """Rank by rank-one updates of the symbols' error covariance ``E = (I + HᴴH)⁻¹``.

        A row h takes ``|(h·E)_u|² / (1 + h·E·hᴴ)`` from ``E_uu``, which is ``1 / (1 + SINR_u)``.
        """
        if held.shape[-2] == 0:
            return self.of_sinrs(_scalar_sinrs(abs2(candidates), self._counted).swapaxes(1, 2))
        precision = np.eye(held.shape[-1]) + hermitian(held) @ held
        root = np.linalg.inv(np.linalg.cholesky(precision))  # E = rootᴴ·root
        columns = root[..., self._counted]
        # With the ports on the last axis, sums over the few users are fast.
        projected = root.conj() @ candidates.mT
        innovation = 1 + abs2(projected).sum(axis=-2, keepdims=True)
        reduction = abs2(columns.mT @ projected) / innovation
        errors = abs2(columns).sum(axis=-2)[..., None] - reduction
        sinrs = 1 / np.maximum(errors, _LEAST_ERROR) - 1
        return self.of_sinrs(np.moveaxis(sinrs, -1, 1))

    def column_merits(self, held: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """Rank by bordering E. A column h has the SINR ``s = hᴴ·(I + H·Hᴴ)⁻¹·h``.

        It adds ``|(E·Hᴴ·h)_u|² / (1 + s)`` to the error ``E_uu`` of each other column.
        """
        covariance = np.eye(held.shape[-1]) + held.mT @ held.conj()
        whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        added = whitener @ candidates.mT
        own_sinrs = abs2(added).sum(axis=-2, keepdims=True)
        leaks = abs2(hermitian(whitener @ held.mT) @ added) / (1 + own_sinrs)
        errors = np.linalg.inv(np.eye(held.shape[-2]) + held.conj() @ held.mT)
        errors = np.einsum("...uu->...u", errors).real[..., None] + leaks
        sinrs = np.concatenate([1 / np.maximum(errors, _LEAST_ERROR) - 1, own_sinrs], axis=-2)
        return self.of_sinrs(np.moveaxis(sinrs, -1, 1))

    def conditioned(self, channel: np.ndarray) -> np.ndarray:
        peak = abs2(channel).max(axis=(1, 2, 3), keepdims=True)
        peak = np.where(peak > 0, peak, 1)
        return channel * np.sqrt(peak.clip(*_RESOLVED_SNRS) / peak)


class SumRate(_SinrObjective):
    """``Σ_u log2(1 + SINR_u)``, averaged over the subcarriers."""

    def of_sinrs(self, sinrs: np.ndarray) -> np.ndarray:
        return np.log1p(sinrs).sum(axis=(-2, -1)) / (np.log(2) * sinrs.shape[-2])


class LowestSinr(_SinrObjective):
    """The lowest SINR of any user on any subcarrier, as a ratio of powers."""

    def of_sinrs(self, sinrs: np.ndarray) -> np.ndarray:
        return sinrs.min(axis=(-2, -1))


class Capacity(Objective):
    """``max log2 det(I + H·Q·Hᴴ)`` over ``tr Q = 1`` on each subcarrier, averaged over them."""

    has_quick_merits = True

    def value(self, channel: np.ndarray) -> np.ndarray:
        gains = np.linalg.svd(channel, compute_uv=False) ** 2
        return water_filling_rate(gains).mean(axis=-1)

    def merits(self, held: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """Rank by the eigenvalues of the smaller Gram matrix, which cost less than an SVD."""
        channel = _with_each(held, candidates)
        tall = channel if channel.shape[-2] >= channel.shape[-1] else channel.mT
        gains = np.linalg.eigvalsh(hermitian(tall) @ tall)[..., ::-1]
        return water_filling_rate(gains).mean(axis=-1)

    def quick_merits(
        self, held: np.ndarray, moving: np.ndarray, candidates: np.ndarray
    ) -> np.ndarray:
        """Rank under the covariance ``Q = P·Pᴴ`` that is best before the move.

        With ``G = H·P`` for the held antennas, a row h adds ``log(1 + h·P·(I + GᴴG)⁻¹·Pᴴ·hᴴ)``.
        """
        precoder = water_filling_precoder(np.concatenate([held, moving], axis=-2))
        # Unlike a Cholesky factor, the SVD keeps the noise at any SNR.
        _, singular_values, modes = np.linalg.svd(held @ precoder)
        gains = np.zeros(modes.shape[:-1])
        gains[..., : singular_values.shape[-1]] = singular_values**2
        root = precoder @ hermitian(modes) / np.sqrt(1 + gains[..., None, :])
        return np.log1p(abs2(root.mT @ candidates.mT).sum(axis=-2)).mean(axis=1)

    def transposed(self) -> Objective:
        """Return itself, since a channel and its transpose have the same capacity."""
        return self

    def whitened(self, channel: np.ndarray, variances: np.ndarray | None) -> np.ndarray:
        """Count the error as noise, as if the columns shared the power evenly."""
        if variances is None:
            return channel
        return super().whitened(channel, variances / channel.shape[-1])


@dataclass(frozen=True)
class _CustomObjective(Objective):
    """A caller's `function` from channels (K, F, M, U) to values (K,)."""

    function: ObjectiveFunction

    def value(self, channel: np.ndarray) -> np.ndarray:
        channels = channel.reshape(-1, *channel.shape[-3:])
        values = np.asarray(self.function(channels))
        if values.shape != (len(channels),) or values.dtype.kind not in "fiub":
            raise ValueError(
                f"`objective` got channels of shape {channels.shape}: placements, subcarriers, "
                f"antennas and users. It must return one real number for each placement, of shape "
                f"({len(channels)},), not {values.dtype} of shape {values.shape}."
            )
        if np.isnan(values).any():
            raise ValueError("`objective` returned NaN. Return -inf to rule out a placement.")
        return values.astype(float).reshape(channel.shape[:-3])


_SINR_OBJECTIVES: dict[str, type[SumRate | LowestSinr]] = {
    "rate": SumRate,
    "lowest_sinr": LowestSinr,
}


def as_objective(objective: str | ObjectiveFunction, user: int | None = None) -> Objective:
    """Return the objective of a name or a function. With a `user`, only its SINR counts."""
    if not callable(objective):
        check_name("objective", objective, [*_SINR_OBJECTIVES, "capacity"])
        if objective in _SINR_OBJECTIVES:
            return _SINR_OBJECTIVES[objective](user)
    if user is not None:
        raise ValueError("`user` goes only with the objectives rate and lowest_sinr.")
    return _CustomObjective(objective) if callable(objective) else Capacity()


def mmse_sinrs(channel: np.ndarray, users: slice = slice(None)) -> np.ndarray:
    """Return the SINRs (..., U) of the `users` of a `channel` (..., M, U), after MMSE combining.

    With ``H = W·diag(s)·Vᴴ``, user u's squared error is ``e = Σ_k |V_uk|² / (1 + s_k²)``, and its
    SINR is ``(1 − e) / e``. This form keeps its digits at any SNR.
    """
    num_antennas, num_users = channel.shape[-2:]
    if num_antennas == 1 or num_users == 1:
        return _scalar_sinrs(abs2(channel).sum(axis=-2), users)
    _, singular_values, modes = np.linalg.svd(channel, full_matrices=num_antennas < num_users)
    gains = np.zeros((*channel.shape[:-2], num_users, 1))
    gains[..., :num_antennas, 0] = singular_values**2
    errors = abs2(modes[..., users]) / (1 + gains)
    return (gains * errors).sum(axis=-2) / errors.sum(axis=-2)


def _scalar_sinrs(powers: np.ndarray, users: slice) -> np.ndarray:
    """Return the SINRs of the `users` at one output, where all arrive with `powers` (..., U)."""
    interferes = 1 - np.eye(powers.shape[-1])
    return powers[..., users] / (1 + powers @ interferes[:, users])


def water_filling_rate(gains: np.ndarray) -> np.ndarray:
    """Return the bits (...) that a power of 1 carries on modes of descending `gains` (..., K)."""
    return np.log1p(_water_filling_powers(gains) * gains).sum(axis=-1) / np.log(2)


def water_filling_precoder(channel: np.ndarray) -> np.ndarray:
    """Return P (..., U, K) such that ``P·Pᴴ`` reaches the capacity of a `channel` (..., M, U)."""
    _, singular_values, modes = np.linalg.svd(channel, full_matrices=False)
    powers = _water_filling_powers(singular_values**2)
    return hermitian(modes) * np.sqrt(powers)[..., None, :]


def _water_filling_powers(gains: np.ndarray) -> np.ndarray:
    """Share a power of 1 among modes with descending `gains` (..., K).

    If the k best modes are used, the water level is ``(1 + Σ 1/gain) / k``. The true level is the
    lowest of these, and each mode under it gets ``level − 1/gain``.
    """
    gains = np.maximum(gains, np.sqrt(np.finfo(float).tiny))
    # Heights above the lowest floor keep their digits at a low SNR.
    floors = 1 / gains - 1 / gains[..., :1]
    levels = (1 + floors.cumsum(axis=-1)) / np.arange(1, gains.shape[-1] + 1)
    return np.maximum(levels.min(axis=-1, keepdims=True) - floors, 0)
