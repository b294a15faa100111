"""Frequency offsets that are too large for a local step, from a search over a grid."""

import numpy as np

from flexlib.arrays.steering import quick_phasor
from flexlib.channel.data_aided.expectation import Statistics, e_step
from flexlib.channel.data_aided.impairments import Radio
from flexlib.channel.data_aided.layout import Layout
from flexlib.channel.data_aided.model import Problem
from flexlib.channel.data_aided.starts.screening import quick_evidence
from flexlib.channel.data_aided.starts.spectral_line import line_likelihood
from flexlib.fitting.evidence import posterior_weights
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import slices
from flexlib.support.significance import FALSE_ALARM_RATE

_CACHED_VALUES = 2**15
# Phases, or times, that agree to one part in so many differ only by rounding.
_PHASES = 2**30


def offset_grid(layout: Layout, symmetry: int) -> np.ndarray:
    """Candidates in cycles a symbol, with 0 in the middle.

    They resolve both the frame and the spectral line of a block, and that line does not alias.
    """
    longest = max(np.ptp(lags) if len(lags) else 0 for lags in layout.data_lags) + 1
    power = max(symmetry, 1)
    step = 1 / max(
        SETTINGS.offsets_per_cycle * layout.span, SETTINGS.offsets_per_line * power * longest
    )
    count = int(min(SETTINGS.max_offset, SETTINGS.max_line_frequency / power) / step)
    kept = min(count, SETTINGS.max_offsets)
    return np.arange(-kept, kept + 1) * (step * count / max(kept, 1))


def first_aliases(grid: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(F,): for each offset of the `grid`, the first that turns blocks at these `times` alike."""
    gaps = np.diff(times)
    if not np.allclose(gaps, gaps[0], rtol=1 / _PHASES, atol=0):
        return np.arange(len(grid))
    phases = np.rint(grid * gaps[0] * _PHASES) % _PHASES
    _, firsts, places = np.unique(phases, return_index=True, return_inverse=True)
    return firsts[places]


class OffsetSearch:
    """A posterior (B, U, F) over the F offsets of `grid`. If none are sought, that is 0 alone."""

    def __init__(self, problem: Problem, pilots: Problem) -> None:
        self.problem, self.model, self.layout = problem, pilots.field, problem.frame.layout
        self.grid = np.zeros(1)
        if "offsets" in problem.radio.groups:
            symmetry = max(problem.detector.symmetries) if problem.detector else 0
            self.grid = offset_grid(self.layout, symmetry)
        # Every order of magnitude is as likely, which settles the aliases of evenly timed blocks.
        density = 1 / (np.abs(self.grid) + 1 / self.layout.span)
        self.log_density = np.log(density / density.sum())
        self.log_prior = (self.log_density - SETTINGS.start_penalty) * (self.grid != 0)

    def posterior(
        self, trials: np.ndarray, radio: Radio, noise: np.ndarray, fitted: Statistics | None = None
    ) -> np.ndarray:
        """From the data's spectral line, and from how well the pilots then look like a channel.

        The users are separated by the `fitted` channel, or else by the pilots' own estimate.
        """
        problem, layout = self.problem, self.layout
        if len(self.grid) == 1:
            return np.ones((len(trials), layout.num_users, 1))
        with problem.watch.stage("statistic"):
            pilots = e_step(problem.frame, trials, problem.radio.offsets(radio), noise)
            lines = line_likelihood(
                problem, trials, fitted or pilots, self.grid, fitted is not None
            )
            scores = (lines + self.log_prior).reshape(-1, len(self.grid))
            scores[scores < scores.max(axis=1, keepdims=True) - SETTINGS.offset_reach] = -np.inf
            values = pilots.channel / problem.radio.chain_gains(radio)[:, None, layout.chains]
            values = values / radio.known_blocks[..., layout.blocks]
            values = self.model.strongest_modes(values / np.sqrt(pilots.variances)[..., None])
            if np.ptp(layout.times) > 0:
                scores += self._pilot_evidence(values.reshape(len(scores), -1), np.isfinite(scores))
            return self._pooled(scores.reshape(lines.shape))

    def within_blocks(self, trials: np.ndarray, radio: Radio, noise: np.ndarray) -> np.ndarray:
        """From the spectral line alone, which needs no coherence between the blocks."""
        problem = self.problem
        with problem.watch.stage("statistic"):
            pilots = e_step(problem.frame, trials, problem.radio.offsets(radio), noise)
            lines = line_likelihood(problem, trials, pilots, self.grid, is_coherent=False)
        return posterior_weights(lines + self.log_prior)[0]

    def best(self, posterior: np.ndarray) -> np.ndarray:
        return self.grid[posterior.argmax(axis=2)]

    def doubt(self, posterior: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """(B, U): the chance that the true offsets are far from these; 0 if it is negligible."""
        chance = np.vecdot(posterior, self._is_far(offsets))
        return chance * (chance > FALSE_ALARM_RATE)

    def rivals(self, posterior: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Offsets (B, U) that are worth another start, and the trials (B,) in which they differ.

        They are the likeliest ones; or if those were tried, the next for the most doubtful user.
        """
        best, doubt = self.best(posterior), self.doubt(posterior, offsets)
        is_new = (np.abs(best - offsets) * self.layout.span > 1 / 2).any(axis=1)
        is_next = (doubt > SETTINGS.rival_offset) & (doubt == doubt.max(axis=1, keepdims=True))
        is_next &= ~is_new[:, None]
        best[is_next] = self.best(posterior * self._is_far(offsets))[is_next]
        return best, is_new | is_next.any(axis=1)

    def log_odds(self, offsets: np.ndarray, others: np.ndarray) -> np.ndarray:
        """(B,): of the prior, for two sets of offsets (B, U)."""
        own, other = (
            np.interp(x, self.grid, self.log_density).sum(axis=1) for x in (offsets, others)
        )
        return own - other

    def judged(
        self, posterior: np.ndarray, first: np.ndarray, second: np.ndarray, lead: np.ndarray
    ) -> np.ndarray:
        """After fits from two sets of offsets, of which the `second` had the `lead` (B,)."""
        favour = lead[:, None, None] * (1 * self._is_far(first) - self._is_far(second))
        return posterior_weights(np.log(posterior + np.finfo(float).tiny) + favour.clip(max=0))[0]

    def _pilot_evidence(self, values: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        """(S, F): of `values` (S, n) with each offset undone, where more than one `is_open`.

        Evenly timed blocks have aliases, which share their evidence.
        """
        layout, model = self.layout.narrowband, self.model.narrowband
        times = layout.times[layout.first_rows]
        aliases, is_wanted = first_aliases(self.grid, times), np.zeros_like(is_open)
        rows, offsets = np.nonzero(is_open & (is_open.sum(axis=1, keepdims=True) > 1))
        is_wanted[rows, aliases[offsets]] = True
        rows, offsets = is_wanted.nonzero()
        evidence = np.zeros(is_open.shape)
        loose = layout.chains if "chains" in self.problem.radio.groups else None
        for part in slices(len(rows), _CACHED_VALUES // len(model.visited.grid.coarse_points)):
            turns = quick_phasor(-self.grid[offsets[part], None] * times)
            undone = values[rows[part]] * turns[:, layout.blocks]
            evidence[rows[part], offsets[part]] = quick_evidence(model, undone, loose)
        return evidence[:, aliases]

    def _is_far(self, offsets: np.ndarray) -> np.ndarray:
        """(B, U, F): by more than half a cycle between the first block and the last."""
        return np.abs(self.grid - offsets[..., None]) * np.ptp(self.layout.times) > 1 / 2

    def _pooled(self, scores: np.ndarray) -> np.ndarray:
        """One user's sure offset makes another's likely, and tells roughly how large it is."""
        posterior = posterior_weights(scores)[0]
        best = self.best(posterior)
        size = (np.abs(best) * (self.doubt(posterior, best) < SETTINGS.unsure_offset)).max(axis=1)
        if (rows := np.flatnonzero((size > 0) & (self.layout.num_users > 1))).size:
            alike = 1 / (np.maximum(size[rows, None], 1 / self.layout.span) ** 2 + self.grid**2)
            alike *= SETTINGS.alike / alike.sum(axis=1, keepdims=True)
            revision = np.log(alike * np.exp(-self.log_prior) + 1 - SETTINGS.alike)
            posterior[rows] = posterior_weights(scores[rows] + revision[:, None])[0]
        return posterior
