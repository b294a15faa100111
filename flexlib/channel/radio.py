"""What the radio does to all paths alike: each user's frequency offset, and the chains' gains."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from flexlib.channel.frame import Layout
from flexlib.fitting.field import Field
from flexlib.fitting.uncertainty import Linearised
from flexlib.support.batching import hermitian

# In log likelihood. By chance an offset passes 2 times in 10,000, and the gains of 4 chains less.
_OFFSET_PRICE, _GAINS_PRICE, _PRICE_PER_CHAIN = 7, 6, 3
# If one user has an offset, the others are likely to.
_FURTHER_OFFSET_PRICE = 1


class Rule(NamedTuple):
    """`switch` is True if an effect is present, False if it stays at `value`, None to decide."""

    switch: bool | None
    value: np.ndarray


@dataclass
class Radio:
    """Of B trials: `offsets` (B, U) in cycles a symbol, `gains` (B, M), and which are fitted."""

    layout: Layout
    offset_rule: Rule
    gain_rule: Rule

    def __post_init__(self) -> None:
        self.offsets, self.gains = self.offset_rule.value.copy(), self.gain_rule.value.copy()
        self.fits_offset = np.full(self.offsets.shape, self.offset_rule.switch is True)
        self.fits_gains = np.full(len(self.gains), self.gain_rule.switch is True)
        # A factor common to all chains belongs to the channel, so the log gains sum to 0.
        size = self.gains.shape[1]
        centred = np.linalg.qr(np.eye(size)[:, 1:] - 1 / size)[0] if size > 1 else np.zeros((1, 0))
        self._basis = np.hstack([centred, 1j * centred])[
            :, : None if self.gain_rule.switch is not False else 0
        ]

    @property
    def is_fixed(self) -> bool:
        return self.offset_rule.switch is False and self.gain_rule.switch is False

    def factors(self, trials: np.ndarray) -> np.ndarray:
        """(B, U, n): what multiplies the channel in each observation."""
        factors = self.gains[trials][:, None, self.layout.chains]
        if not self.offsets[trials].any():
            return factors
        return factors * np.exp(2j * np.pi * self.offsets[trials, :, None] * self.layout.times)

    def directions(self, field: Field) -> np.ndarray:
        """(S, n, 1 + G): how the observations move with the offset, then with the gains."""
        rates = np.hstack(
            [2j * np.pi * self.layout.times[:, None], self._basis[self.layout.chains]]
        )
        return field.fitted[..., None] * rates

    def step(
        self,
        trials: np.ndarray,
        fit: Linearised,
        values: np.ndarray,
        slope: np.ndarray,
        information: np.ndarray,
        may_drop: bool,
    ) -> np.ndarray:
        """One Gauss-Newton step with the fields eliminated.

        Returns the trials (B,) that it changed.

        `slope` and `information` (B, U) are the log likelihood's derivatives by each offset that
        come from within the blocks. An effect is fitted once it earns its price.
        """
        count, num_users = slope.shape
        hessian, gradient = self._normal_equations(fit, values, count)
        # Weak priors, for what the frame cannot show: a cycle over the frame, and a factor of e.
        prior = np.append(np.full(num_users, self.layout.span**2), np.ones(self._basis.shape[1]))
        np.einsum("bii->bi", hessian)[:] += prior
        np.einsum("bii->bi", hessian)[:, :num_users] += information
        gradient[:, :num_users] += slope
        logs = np.log(self.gains[trials] / self.gains[trials, :1])
        now = np.hstack(
            [
                self.offsets[trials] * (self.offset_rule.switch is not False),
                (logs @ self._basis.conj()).real,
            ]
        )
        was_free = self._free(trials)
        has_white = fit.field.white.reshape(count, -1).any(axis=1)
        self._decide(trials, now, hessian, gradient, may_drop, has_white)
        free = self._free(trials)
        changed = (free | was_free).any(axis=1)
        if changed.any():
            step = _solve(hessian, gradient, free, np.where(was_free & ~free, -now, 0))
            # Beyond a radian or so the linear model says little.
            size = np.abs(
                step
                * np.sqrt(prior)
                * np.append(np.full(num_users, np.pi), np.ones(self._basis.shape[1]))
            )
            step /= np.maximum((size * free).max(axis=1, keepdims=True), 1)
            self.offsets[trials] += step[:, :num_users]
            self.gains[trials] *= np.exp(step[:, num_users:] @ self._basis.T)
            dropped = was_free & ~free
            self.offsets[trials] *= ~dropped[:, :num_users]
            self.gains[trials[dropped[:, num_users:].any(axis=1)]] = 1
        return changed

    def _free(self, trials: np.ndarray) -> np.ndarray:
        gains = self.fits_gains[trials, None].repeat(self._basis.shape[1], axis=1)
        return np.hstack([self.fits_offset[trials], gains])

    def _normal_equations(
        self, fit: Linearised, values: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each user's offset, then the gains, which the users share."""
        rest = values - fit.model.sharp(fit.field, fit.model.response)
        vectors = np.concatenate([rest[..., None], self.directions(fit.field)], axis=2)
        products = (hermitian(vectors) @ fit.leftover(vectors)).real
        # What the field fails to explain is noise, for all that this step knows.
        misfit = np.maximum(products[:, 0, 0] / values.shape[1], 1)
        products = (2 * products / misfit[:, None, None]).reshape(count, -1, *products.shape[1:])
        num_users, size = products.shape[1], products.shape[1] + self._basis.shape[1]
        joint = np.zeros((count, size + 1, size + 1))
        for user in range(num_users):
            at = np.array([0, 1 + user, *range(1 + num_users, size + 1)])
            joint[:, at[:, None], at] += products[:, user]
        return joint[:, 1:, 1:].copy(), joint[:, 1:, 0].copy()

    def _decide(
        self,
        trials: np.ndarray,
        now: np.ndarray,
        hessian: np.ndarray,
        gradient: np.ndarray,
        may_drop: bool,
        has_white: Any,
    ) -> None:
        """Wald tests, on the fit with every allowed effect."""
        num_users = self.offsets.shape[1]
        allowed = np.arange(now.shape[1]) >= (num_users if self.offset_rule.switch is False else 0)
        covariance = np.linalg.inv(
            np.where(np.outer(allowed, allowed), hessian, np.eye(len(allowed)))
        )
        best = now + (covariance @ (gradient * allowed)[..., None])[..., 0]
        if self.offset_rule.switch is None:
            variances = np.einsum("bii->bi", covariance)[:, :num_users]
            gain = best[:, :num_users] ** 2 / (2 * variances)
            has_one = (gain > _OFFSET_PRICE).any(axis=1, keepdims=True)
            earns = has_one & (gain > _FURTHER_OFFSET_PRICE)
            self.fits_offset[trials] = earns | (self.fits_offset[trials] & (not may_drop))
        if self.gain_rule.switch is None and self._basis.size:
            logs, own = best[:, num_users:], covariance[:, num_users:, num_users:]
            gain = np.vecdot(logs, np.linalg.solve(own, logs[..., None])[..., 0]) / 2
            # A white part that stands in for the gains caps what they can show, and has its price.
            price = _GAINS_PRICE * ~has_white + _PRICE_PER_CHAIN * (self.gains.shape[1] - 1)
            earns = gain > price
            self.fits_gains[trials] = earns | (self.fits_gains[trials] & (not may_drop))


def _solve(
    hessian: np.ndarray, gradient: np.ndarray, free: np.ndarray, forced: np.ndarray
) -> np.ndarray:
    """The best step for the `free` parameters, while the others move by `forced`."""
    system = np.where(free[:, :, None], hessian, np.eye(free.shape[1]))
    step = np.linalg.solve(system, np.where(free, gradient, forced)[..., None])[..., 0]
    return np.where(free, step, forced)
