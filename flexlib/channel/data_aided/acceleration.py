"""How far each EM step goes, and when the steps have converged."""

from dataclasses import dataclass

import numpy as np

from flexlib.channel.data_aided.expectation import Statistics
from flexlib.fitting.settings import SETTINGS


@dataclass(frozen=True)
class EmProgress:
    """The recent steps of EM in B trials.

    Attributes
    ----------
    velocity : ndarray, shape (B, U, n)
        The channel's last move.
    streak, reversals, num_steps : ndarray, shape (B,)
        How many steps in a row went the same way, how many turned back, and how many there were.
    change : ndarray, shape (B,)
        The squared distance from the end that the last step suggests, in units of the channel's
        variance. A step covers only the share `Statistics.slowest_rate` of that distance.
    """

    velocity: np.ndarray
    streak: np.ndarray
    reversals: np.ndarray
    num_steps: np.ndarray
    change: np.ndarray

    @classmethod
    def at_rest(cls, channel: np.ndarray) -> "EmProgress":
        """Return the progress of a `channel` (B, U, n) that has taken no step yet."""
        zeros = np.zeros(len(channel), dtype=int)
        return cls(np.zeros_like(channel), zeros, zeros, zeros, np.full(len(channel), np.inf))

    @property
    def has_converged(self) -> np.ndarray:
        return self.change <= SETTINGS.converged

    @property
    def momentum(self) -> np.ndarray:
        """Return Nesterov's momentum (B, U, n), which speeds up the short steps of a low SNR.

        It starts again when it overshoots (O'Donoghue and Candès, 2015).
        """
        share = (self.streak - 1).clip(0) / (self.streak + 2)
        return share[:, None, None] * self.velocity

    def after(self, step: np.ndarray, statistics: Statistics, weights: np.ndarray) -> "EmProgress":
        """Take as much of a `step` (B, U, n) as overshoots nowhere. Its entries have `weights`.

        The tree search samples, so its steps jitter. They are divided by the number of times that
        they have turned back, by Kesten's rule (1958).
        """
        turns_back = _inner_product(step, self.velocity) < 0
        reversals = self.reversals + turns_back
        step = step / reversals.clip(1)[:, None, None]
        velocity = self.momentum + statistics.safe_share[..., None] * step
        streak = np.where(_inner_product(step, velocity) > 0, self.streak + 1, 0)
        squared_lengths = np.vecdot(step, step * weights).real / statistics.variances
        rates = statistics.slowest_rate.clip(SETTINGS.slowest_rate, 1)
        change = (squared_lengths / rates**2).mean(axis=1)
        return EmProgress(velocity, streak, reversals, self.num_steps + 1, change)


def _inner_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the real inner product (B,) of two moves (B, U, n)."""
    return np.vecdot(first, second).real.sum(axis=1)
