"""The loop of data-aided estimation, a form of expectation maximisation.

The E step detects the symbols softly, which makes them further pilots. The M step turns their
sums into one noisy look at each user's channel, and fits the channel's structure to that.
"""

import numpy as np

from flexlib.channel.detection import Detector
from flexlib.channel.frame import Frame, Layout, Sums
from flexlib.channel.pilot_noise import NOISE_FLOOR
from flexlib.fitting.field import FieldModel
from flexlib.support.batching import Stopwatch, abs2

_MAX_SEARCHES = 3
# For each user, in units of the error that the symbols leave in one complex number.
_CONVERGED = 0.02


class Iteration:
    """Starts from the pilots. Each trial stops by itself.

    A signature is one user of one trial. `values` (B·U, n) are the latest look at their channels,
    with the noise `variances` (B·U,) at unit weight. `noise` (B,) is that of one sample.
    """

    def __init__(
        self,
        frame: Frame,
        layout: Layout,
        model: FieldModel,
        noise: np.ndarray,
        freedom: float,
        watch: Stopwatch,
    ) -> None:
        self.frame, self.layout, self.model, self.watch = frame, layout, model, watch
        self.noise, self.num_users = noise.copy(), layout.pilot_gram.shape[1]
        with watch.stage("extraction"):
            channel, spread = layout.solve(frame.pilots)
            self.values = _by_user(channel)
            self.variances = (
                noise[:, None] * (model.weights @ spread) / len(model.weights)
            ).ravel()
            self.field = model.search(self.values, self.variances, freedom)

    def run(self, model: FieldModel, detector: Detector, max_iterations: int) -> None:
        self.model, self.detector = model, detector
        self.guess, self.shares = self.values.copy(), np.ones(len(self.values))
        searching = np.arange(len(self.noise))
        for _ in range(_MAX_SEARCHES):
            self._converge(searching, max_iterations)
            # The data may show paths, or a better lobe, that the pilots could not.
            searching = searching[self._maximise(searching, search=True) > 1]
            if not searching.size:
                return
        self._converge(searching, max_iterations)

    def _rows(self, trials: np.ndarray) -> np.ndarray:
        return (trials[:, None] * self.num_users + np.arange(self.num_users)).ravel()

    def _fitted(self, trials: np.ndarray) -> np.ndarray:
        """(B, n, U)."""
        return self.field.fitted[self._rows(trials)].reshape(len(trials), self.num_users, -1).mT

    def _converge(self, trials: np.ndarray, max_iterations: int) -> None:
        """Where symbols are uncertain the steps are short, so they gather Nesterov momentum."""
        ahead, streak = self._fitted(trials), np.zeros(len(trials))
        for _ in range(max_iterations):
            with self.watch.stage("statistic"):
                self._expect(trials, ahead)
            before = self._fitted(trials)
            moving = self._maximise(trials, search=False) > _CONVERGED
            after = self._fitted(trials)
            onward = ((after - ahead).conj() * (after - before)).real.sum(axis=(1, 2)) > 0
            streak = np.where(onward, streak + 1, 0)
            momentum = np.maximum(streak - 1, 0) / (streak + 2)
            ahead = after + momentum[:, None, None] * (after - before)
            trials, ahead, streak = trials[moving], ahead[moving], streak[moving]
            if not trials.size:
                break

    def _expect(self, trials: np.ndarray, channel: np.ndarray) -> None:
        frame, count = self.frame, len(trials)
        sums = Sums(frame.pilots.cross[trials], frame.pilots.gram.repeat(count, axis=0))
        sure = np.einsum("bkuu->bku", sums.gram).real.copy()
        energy, samples = frame.pilot_energy[trials], np.full(count, float(frame.num_pilot_samples))
        for stack in frame.stacks:
            num_blocks, size = stack.rows.shape
            found = self.detector.sums(
                stack.data.reshape(-1, *stack.data.shape[2:]),
                (trials[:, None] * num_blocks + np.arange(num_blocks)).ravel(),
                channel[:, stack.rows].reshape(-1, size, self.num_users),
                self.noise[trials].repeat(num_blocks),
            )
            sums.cross[:, stack.rows.ravel()] += found.cross.reshape(count, -1, self.num_users)
            sums.gram[:, stack.blocks] += found.gram.reshape(count, num_blocks, self.num_users, -1)
            sure[:, stack.blocks] += found.sure.reshape(count, num_blocks, -1)
            energy += found.energy.reshape(count, -1).sum(axis=1)
            samples += size * found.count.reshape(count, -1).sum(axis=1)
        solved, spread = self.layout.solve(sums)
        explained = (solved * sums.cross.conj()).real.sum(axis=(1, 2))
        freedom = np.maximum(samples - solved[0].size, 1)
        self.noise[trials] = np.maximum((energy - explained) / freedom, NOISE_FLOOR)
        rows, weights = self._rows(trials), self.model.weights
        self.values[rows] = _by_user(solved)
        self.variances[rows] = (
            self.noise[trials, None] * (weights @ spread) / len(weights)
        ).ravel()
        self.guess[rows] = _by_user(channel)
        self.shares[rows] = (sure.sum(axis=1) / np.einsum("bkuu->bu", sums.gram).real).ravel()

    def _calibrate(self, rows: np.ndarray) -> None:
        """Doubtful symbols are worth only a share of known ones, and pull towards the guess.

        EM's steps are safe with that, but a choice of structure needs the true noise.
        """
        guess, shares = self.guess[rows], self.shares[rows]
        self.values[rows] = guess + (self.values[rows] - guess) / shares[:, None]
        self.variances[rows] /= shares
        self.shares[rows] = 1

    def _maximise(self, trials: np.ndarray, search: bool) -> np.ndarray:
        """Fit the structure, and return how far each trial's channel moved."""
        with self.watch.stage("extraction"):
            rows = self._rows(trials)
            if search:
                self._calibrate(rows)
            values, variances = self.values[rows], self.variances[rows]
            if search:
                new = self.model.search(values, variances, self.layout.sizes @ self.layout.lengths)
            else:
                new = self.model.refine(self.field.take(rows), values, variances)
            moved = abs2(new.fitted - self.field.fitted[rows]) @ self.model.weights / variances
            self.field.put(rows, new)
        return moved.reshape(len(trials), -1).mean(axis=1)


def _by_user(channel: np.ndarray) -> np.ndarray:
    return channel.mT.reshape(-1, channel.shape[1])
