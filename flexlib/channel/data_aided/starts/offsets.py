"""The grid search for frequency offsets that are too large for a local step.

Two things show a user's offset f: the spectral line of its data, equation (7) of
docs/data-aided.md, and whether its pilots look like a channel once f is undone from block to block.
Offsets are in cycles a symbol, and F is the number of candidates.
"""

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

# Candidates are scored in passes of so many values, which fit the processor's cache.
_VALUES_PER_PASS = 2**15
# Phases, or times, that agree to one part in so many differ only by rounding.
_ROUNDING_PARTS = 2**30
# Offsets that drift apart by more cycles than this lead to different maxima of the objective.
_FAR_CYCLES = 1 / 2


def offset_grid(layout: Layout, symmetry: int) -> np.ndarray:
    """Return evenly spaced candidates (F,) for an offset, with 0 in the middle.

    They resolve both the frame and a block's spectral line, and end before that line aliases.
    `symmetry` is the power m of equation (7) of docs/data-aided.md, or 0 if there is no line.
    """
    longest_block = max(np.ptp(lags) if len(lags) else 0 for lags in layout.data_lags) + 1
    power = max(symmetry, 1)
    frame_resolution = SETTINGS.offsets_per_cycle * layout.span
    line_resolution = SETTINGS.offsets_per_line * power * longest_block
    step = 1 / max(frame_resolution, line_resolution)
    largest_offset = min(SETTINGS.max_offset, SETTINGS.max_line_frequency / power)
    num_wanted = int(largest_offset / step)
    # A grid that would be too long keeps its range, and takes wider steps.
    num_steps = min(num_wanted, SETTINGS.max_offsets)
    widened_step = step * num_wanted / max(num_steps, 1)
    return np.arange(-num_steps, num_steps + 1) * widened_step


def first_aliases(grid: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the index (F,) of the first alias of each offset of the `grid`, which may be itself.

    Aliases turn the blocks at these `times` alike. If the blocks follow each other at a fixed
    period, they differ by a multiple of 1/period. Unevenly timed blocks have none.
    """
    gaps = np.diff(times)
    period = gaps[0]
    if not np.allclose(gaps, period, rtol=1 / _ROUNDING_PARTS, atol=0):
        return np.arange(len(grid))
    phase_steps = np.rint(grid * period * _ROUNDING_PARTS) % _ROUNDING_PARTS
    _, first_of_label, labels = np.unique(phase_steps, return_index=True, return_inverse=True)
    return first_of_label[labels]


class OffsetSearch:
    """Computes and reads a posterior (B, U, F) of each user's offset, beyond any known one.

    Attributes
    ----------
    grid : ndarray, shape (F,)
        The candidates. If no offsets are sought, that is 0 alone.
    log_density : ndarray, shape (F,)
        The prior of an offset that is present: ``p(f) ∝ 1 / (|f| + 1/span)``, for the frame's span.
    log_prior : ndarray, shape (F,)
        The log odds of each candidate against no offset: ``log p(f) − start_penalty``.
    """

    def __init__(self, problem: Problem, pilots: Problem) -> None:
        self.problem = problem
        self.pilot_field = pilots.field
        self.layout = problem.frame.layout
        self.grid = np.zeros(1)
        if "offsets" in problem.radio.groups:
            symmetry = max(problem.detector.symmetries) if problem.detector else 0
            self.grid = offset_grid(self.layout, symmetry)
        # Every order of magnitude is as likely, which settles the aliases of evenly timed blocks.
        density = 1 / (np.abs(self.grid) + 1 / self.layout.span)
        self.log_density = np.log(density / density.sum())
        self.log_prior = np.where(self.grid == 0, 0, self.log_density - SETTINGS.start_penalty)

    def posterior(
        self, trials: np.ndarray, radio: Radio, noise: np.ndarray, fitted: Statistics | None = None
    ) -> np.ndarray:
        """Return the offsets' posterior (B, U, F) in some `trials`, for coherent blocks.

        With the likelihood of the spectral line, equation (7) of docs/data-aided.md, it is ::

            log p(f | y) = line likelihood(f) + log p(pilots with f undone) + log prior(f).

        The users' data are separated by the `fitted` channel, or else by the pilots' estimate.
        """
        problem = self.problem
        if len(self.grid) == 1:
            return np.ones((len(trials), self.layout.num_users, 1))
        with problem.watch.stage("statistic"):
            pilots = e_step(problem.frame, trials, problem.radio.offsets(radio), noise)
            is_fitted = fitted is not None
            lines = line_likelihood(problem, trials, fitted or pilots, self.grid, is_fitted)
            scores = (lines + self.log_prior).reshape(-1, len(self.grid))
            # The pilots' evidence is costly, so hopeless candidates are dropped first.
            lowest_score = scores.max(axis=1, keepdims=True) - SETTINGS.offset_reach
            scores[scores < lowest_score] = -np.inf
            if np.ptp(self.layout.times) > 0:
                values = self._pilot_values(pilots, radio).reshape(len(scores), -1)
                scores += self._pilot_evidence(values, np.isfinite(scores))
            return self._pooled_over_users(scores.reshape(lines.shape))

    def within_blocks(self, trials: np.ndarray, radio: Radio, noise: np.ndarray) -> np.ndarray:
        """Return the offsets' posterior (B, U, F) for blocks whose phases may be anything.

        Only the prior and each block's spectral line count, equation (7) of docs/data-aided.md.
        """
        problem = self.problem
        with problem.watch.stage("statistic"):
            pilots = e_step(problem.frame, trials, problem.radio.offsets(radio), noise)
            lines = line_likelihood(problem, trials, pilots, self.grid, is_coherent=False)
        posterior, _ = posterior_weights(lines + self.log_prior)
        return posterior

    def best(self, posterior: np.ndarray) -> np.ndarray:
        """Return each user's most probable offset (B, U)."""
        return self.grid[posterior.argmax(axis=2)]

    def risk(self, posterior: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return the chance (B, U) that the true offsets are far from these, or 0 if negligible."""
        risk = np.vecdot(posterior, self._is_far(offsets))
        return np.where(risk <= FALSE_ALARM_RATE, 0, risk)

    def restart_offsets(
        self, posterior: np.ndarray, offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return offsets (B, U) for another start, and flag the trials (B,) that are worth one.

        They are the most probable offsets. If the fit's `offsets` are those already, the user with
        the largest risk of a wrong one gets its best candidate that is far from the fit's.
        """
        candidates = self.best(posterior)
        cycles_apart = np.abs(candidates - offsets) * self.layout.span
        is_untried = (cycles_apart > _FAR_CYCLES).any(axis=1)

        risk = self.risk(posterior, offsets)
        is_riskiest = risk == risk.max(axis=1, keepdims=True)
        takes_runner_up = is_riskiest & (risk > SETTINGS.restart_offset_risk) & ~is_untried[:, None]
        runners_up = self.best(np.where(self._is_far(offsets), posterior, 0))
        candidates = np.where(takes_runner_up, runners_up, candidates)
        return candidates, is_untried | takes_runner_up.any(axis=1)

    def log_odds(self, offsets: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return the prior's log odds (B,) of some `offsets` against `others`, both (B, U)."""
        of_offsets = np.interp(offsets, self.grid, self.log_density).sum(axis=1)
        of_others = np.interp(others, self.grid, self.log_density).sum(axis=1)
        return of_offsets - of_others

    def updated_by_fits(
        self, posterior: np.ndarray, first: np.ndarray, second: np.ndarray, lead: np.ndarray
    ) -> np.ndarray:
        """Update the `posterior` with the fits from a `first` and a `second` set of offsets (B, U).

        `lead` (B,) is the objective (4) of the second fit less that of the first. Candidates that
        are near only the loser's offset have their probability multiplied by ``exp(−|lead|)``.
        """
        is_near_first = ~self._is_far(first)
        is_near_second = ~self._is_far(second)
        lead = lead[:, None, None]
        is_near_loser_only = np.where(
            lead > 0, is_near_first & ~is_near_second, is_near_second & ~is_near_first
        )
        penalty = np.where(is_near_loser_only, np.abs(lead), 0)
        updated, _ = posterior_weights(np.log(posterior + np.finfo(float).tiny) - penalty)
        return updated

    def _is_far(self, offsets: np.ndarray) -> np.ndarray:
        """Flag the candidates (B, U, F) that drift far from `offsets` (B, U) over the blocks."""
        cycles_apart = np.abs(self.grid - offsets[..., None]) * np.ptp(self.layout.times)
        return cycles_apart > _FAR_CYCLES

    def _pilot_values(self, pilots: Statistics, radio: Radio) -> np.ndarray:
        """Return the pilots' measurement without the `radio`'s gains, in units of its noise.

        Of a wideband frame, only the strongest mode of the delays is kept.
        """
        chain_gains = self.problem.radio.chain_gains(radio)
        values = pilots.channel / chain_gains[:, None, self.layout.chains]
        values = values / radio.known_blocks[..., self.layout.blocks]
        values = values / np.sqrt(pilots.variances)[..., None]
        return self.pilot_field.strongest_modes(values)

    def _pilot_evidence(self, values: np.ndarray, is_candidate: np.ndarray) -> np.ndarray:
        """Return the quick evidence (B·U, F) of ``values·exp(−2jπ·f·t)``, for each offset f.

        `values` (B·U, n) were measured at the blocks' times t. Only the offsets that `is_candidate`
        marks are scored, and only where they have a competitor.
        """
        layout = self.layout.narrowband
        model = self.pilot_field.narrowband
        block_times = layout.times[layout.first_rows]

        # Aliases have the same evidence, so only the first of them is scored.
        aliases = first_aliases(self.grid, block_times)
        has_choice = is_candidate.sum(axis=1, keepdims=True) > 1
        rows, columns = np.nonzero(is_candidate & has_choice)
        is_scored = np.zeros_like(is_candidate)
        is_scored[rows, aliases[columns]] = True
        rows, columns = is_scored.nonzero()

        evidence = np.zeros(is_candidate.shape)
        unphased_groups = layout.chains if "chains" in self.problem.radio.groups else None
        num_directions = len(model.visited.grid.coarse_points)
        for part in slices(len(rows), _VALUES_PER_PASS // num_directions):
            rotations = quick_phasor(-self.grid[columns[part], None] * block_times)
            derotated = values[rows[part]] * rotations[:, layout.blocks]
            evidence[rows[part], columns[part]] = quick_evidence(model, derotated, unphased_groups)
        return evidence[:, aliases]

    def _pooled_over_users(self, scores: np.ndarray) -> np.ndarray:
        """Turn log posterior `scores` (B, U, F) into a posterior in which the users' are alike.

        One user's certain offset makes another's likely, and shows roughly how large it is. With
        that size w, and the chance a that the oscillators are alike, the prior becomes ::

            a·Cauchy(f; width w) + (1 − a)·prior(f).
        """
        posterior, _ = posterior_weights(scores)
        if self.layout.num_users == 1:
            return posterior
        offsets = self.best(posterior)
        is_certain = self.risk(posterior, offsets) < SETTINGS.uncertain_offset_risk
        largest_certain = np.where(is_certain, np.abs(offsets), 0).max(axis=1)
        rows = np.flatnonzero(largest_certain > 0)
        if not rows.size:
            return posterior
        width = np.maximum(largest_certain[rows, None], 1 / self.layout.span)
        cauchy = 1 / (width**2 + self.grid**2)
        cauchy *= SETTINGS.alike / cauchy.sum(axis=1, keepdims=True)
        log_prior_ratio = np.log(cauchy * np.exp(-self.log_prior) + 1 - SETTINGS.alike)
        posterior[rows], _ = posterior_weights(scores[rows] + log_prior_ratio[:, None])
        return posterior
