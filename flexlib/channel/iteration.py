"""The loop of data-aided estimation, a form of expectation maximisation.

The E step detects the symbols softly, which makes them further pilots, and gives one noisy look at
each user's channel. The M step fits the radio and the channel's structure to that look.
"""

import numpy as np

from flexlib.channel import slips
from flexlib.channel.chain_contests import try_chain_phases, try_equal_chains
from flexlib.channel.state import State
from flexlib.channel.tones import symmetry, tone_scores
from flexlib.fitting.effects import DOPPLER
from flexlib.fitting.uncertainty import Linearised
from flexlib.support.batching import abs2

_MAX_SEARCHES = 4
# For each user, in units of the error that the symbols leave in one complex number.
_CONVERGED = 0.02
# Below this share of certain symbols, the pilots may have separated the users too poorly.
_DOUBTFUL = 0.9
# A start that assumed this many times the noise that the data show is made again.
_OVERSTATED = 3


class Iteration(State):
    """Each trial stops by itself."""

    def run(self, max_iterations: int) -> None:
        trials = np.arange(len(self.noise))
        self._begin(trials)
        if not self.frame.data:
            return
        self._converge(trials, max_iterations)
        # With no pilot to spare, multipath may have passed for noise, and spoiled the start.
        for _ in range(0 if self.has_spare_pilots else _MAX_SEARCHES):
            if not (again := trials[self.noise < self.pilot_level / _OVERSTATED]).size:
                break
            self.pilot_level[again] = self.noise[again]
            self._begin(again)
            self._converge(again, max_iterations)
        doubtful = trials[self.shares.min(axis=1) < _DOUBTFUL]
        if doubtful.size and self.radio.offset_rule.switch is not False:
            offsets = self._acquire(doubtful, self.calibrated(doubtful)[0], in_phase=True)
            is_new = (np.abs(offsets - self.radio.offsets[doubtful]) * self.layout.span > 0.5).any(
                axis=1
            )
            if (again := doubtful[is_new]).size:
                self.radio.offsets[again] = offsets[is_new]
                self._start(again)
                self._converge(again, max_iterations)
        for _ in range(_MAX_SEARCHES):
            # The data may show paths, or a better lobe, that the pilots could not.
            self.seen[trials], self.variances[trials] = self.calibrated(trials)
            self.guess[trials] = self.seen[trials]
            self._mend_slips(trials)
            trials = trials[self._maximise(trials, search=True) > 1]
            if not trials.size:
                break
            self._converge(trials, max_iterations)
        self.variances[trials] /= self.shares[trials]
        if self.radio.gain_rule.switch is None:
            try_equal_chains(self, np.arange(len(self.noise)))

    def _acquire(
        self, trials: np.ndarray, channel: np.ndarray, in_phase: bool = False
    ) -> np.ndarray:
        if self.radio.offset_rule.switch is False:
            return self.radio.offsets[trials]
        with self.watch.stage("statistic"):
            tones = tone_scores(
                self.frame,
                trials,
                channel,
                self.noise[trials],
                self.detector.points,
                self.grid,
                in_phase,
            )
            scaled = self.from_pilots[trials] / np.sqrt(self.pilot_variances[trials, :, None])
            scaled = scaled / self.radio.gains[trials][:, None, self.layout.chains]
            offsets, self.offset_doubt[trials] = self.acquisition.offsets(scaled, self.grid, tones)
        return offsets

    def _begin(self, trials: np.ndarray) -> None:
        self.model = self.models[0]
        self.look(trials)
        self.radio.offsets[trials] = self._acquire(trials, self.seen[trials])
        self._start(trials)

    def _start(self, trials: np.ndarray) -> None:
        """Fit the pilots alone, from the offsets that were acquired."""
        radio, self.model = self.radio, self.models[0]
        if radio.offset_rule.switch is None:
            radio.fits_offset[trials] = radio.offsets[trials] != 0
        if radio.offsets[trials].any() or self.guess.any():
            self.look(trials)
        if radio.gain_rule.switch is not False:
            radio.gains[trials], radio.fits_gains[trials] = 1, bool(radio.gain_rule.switch)
        self.search(trials)
        if radio.gain_rule.switch is not False:
            try_chain_phases(self, trials)
        for _ in range(0 if self.frame.data else _MAX_SEARCHES):
            if not (trials := trials[self._maximise(trials, search=True) > 1]).size:
                break
        self.model = self.models[bool(self.frame.data)]

    def _converge(self, trials: np.ndarray, max_iterations: int) -> None:
        """Where symbols are uncertain the steps are short, so they gather Nesterov momentum."""
        after = ahead = self.fitted(trials)
        streak = np.zeros(len(trials))
        for _ in range(max_iterations):
            self.look(trials, ahead)
            moving = self._maximise(trials, search=False) > _CONVERGED
            before, after = after, self.fitted(trials)
            onward = ((after - ahead).conj() * (after - before)).real.sum(axis=(1, 2)) > 0
            streak = np.where(onward, streak + 1, 0)
            momentum = np.maximum(streak - 1, 0) / (streak + 2)
            ahead = after + momentum[:, None, None] * (after - before)
            trials, after, ahead, streak = (x[moving] for x in (trials, after, ahead, streak))
            if not trials.size:
                break

    def _mend_slips(self, trials: np.ndarray) -> None:
        layout, order = self.layout, symmetry(self.detector.points)
        if (
            order < 2
            or not self.acquisition.is_dense
            or not 1 < len(layout.sizes) <= slips.MAX_BLOCKS
        ):
            return
        with self.watch.stage("extraction"):
            overlap = self.seen[trials].conj() * self.from_pilots[trials] * self.models[0].weights
            pilots = 2 * layout.by_block(overlap) / self.pilot_variances[trials, :, None]
            scaled = self.values(trials) / np.sqrt(self.variances[trials]).reshape(-1, 1)
            factors = slips.find_slips(
                layout, self.model, scaled, pilots.reshape(len(scaled), -1), order
            )
            self.seen[trials] *= factors.reshape(pilots.shape)[..., layout.blocks]

    def _maximise(self, trials: np.ndarray, search: bool) -> np.ndarray:
        """The M step. Returns how far each trial's channel moved."""
        before, factors = self.fitted(trials), self.radio.factors(trials)
        (self.search if search else self.refine)(trials)
        is_shifted = self._take_common_doppler(trials) if search else False
        if not self.radio.is_fixed:
            with self.watch.stage("extraction"):
                fit = Linearised(
                    self.model, self.field.take(self.rows(trials)), self.variances[trials].ravel()
                )
                with_data = self.model is self.models[1]
                slope = 4 * np.pi * self.drift[trials] / self.noise[trials, None] * with_data
                slope *= self.mean_dopplers(trials) == 0  # It would be theirs as much.
                information = self.offset_information(trials, 1.0) * with_data
                changed = self.radio.step(
                    trials, fit, self.values(trials), slope, information, search
                )
            if changed.any():
                self.refine(trials[changed])
            self.drift[trials] *= ~self.radio.fits_offset[trials]  # It is spent.
        moved = abs2(self.fitted(trials) - before) @ self.model.weights / self.variances[trials]
        if search:  # A remainder hides a change of the radio, after which it may not be needed.
            change = before * (self.radio.factors(trials) / factors - 1)
            moved += 0.02 * abs2(change) @ self.model.weights / self.variances[trials]
        return np.where(is_shifted, np.inf, moved.mean(axis=1))

    def _take_common_doppler(self, trials: np.ndarray) -> np.ndarray:
        """The strongest path's Doppler shift becomes its user's offset.

        Returns where it had one.
        """
        rows, field = self.rows(trials), self.field
        strongest = abs2(field.gains[rows]).argmax(axis=1)
        shifts = field.paths[rows, strongest, DOPPLER] * field.is_sparse[rows]
        shifts = shifts.reshape(len(trials), -1) * (self.radio.offset_rule.switch is not False)
        if shifts.any():
            self.radio.offsets[trials] += shifts
            self.radio.fits_offset[trials] |= shifts != 0
            field.paths[rows, :, DOPPLER] -= shifts.reshape(-1, 1)
            field.fitted[rows] *= np.exp(-2j * np.pi * shifts.reshape(-1, 1) * self.layout.times)
        is_alone = (field.gains[rows] != 0).sum(axis=1).reshape(shifts.shape) <= 2
        return ((shifts != 0) & is_alone).any(axis=1)
