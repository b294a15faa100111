"""How far each EM step goes, and when the steps have converged."""

from dataclasses import dataclass

import numpy as np

from flexlib.fitting.settings import SETTINGS


@dataclass(frozen=True)
class Progress:
    """Of B trials.

    Attributes
    ----------
    velocity : ndarray, shape (B, U, n)
        The channel's last move.
    streak, reversals, num_steps : ndarray, shape (B,)
        How many steps in a row went the same way, how many turned back, and how many there were.
    change : ndarray, shape (B,)
        The last step's squared length, in units of the channel's variance.
    """

    velocity: np.ndarray
    streak: np.ndarray
    reversals: np.ndarray
    num_steps: np.ndarray
    change: np.ndarray

    @classmethod
    def at_rest(cls, channel: np.ndarray) -> "Progress":
        none = np.zeros(len(channel), dtype=int)
        return cls(np.zeros_like(channel), none, none, none, np.full(len(channel), np.inf))

    @property
    def has_converged(self) -> np.ndarray:
        return self.change <= SETTINGS.converged

    @property
    def momentum(self) -> np.ndarray:
        """Where symbols are doubtful the steps are short, so they gather Nesterov's momentum.

        It starts again when it overshoots (O'Donoghue and Candès, 2015).
        """
        return ((self.streak - 1).clip(0) / (self.streak + 2))[:, None, None] * self.velocity

    def after(self, step: np.ndarray, safe_share: np.ndarray, precision: np.ndarray) -> "Progress":
        """After a `safe_share` (B, U) of the M step's `step`, whose entries have that `precision`.

        The tree search samples, so its steps jitter. They shrink each time that they turn back,
        by Kesten's rule (1958).
        """
        reversals = self.reversals + (np.vecdot(step, self.velocity).real.sum(axis=1) < 0)
        step = step / reversals.clip(1)[:, None, None]
        velocity = self.momentum + safe_share[..., None] * step
        streak = np.where(np.vecdot(step, velocity).real.sum(axis=1) > 0, self.streak + 1, 0)
        change = np.vecdot(step, step * precision).real.mean(axis=1)
        return Progress(velocity, streak, reversals, self.num_steps + 1, change)
