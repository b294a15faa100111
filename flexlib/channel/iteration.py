"""The loop of data-aided estimation, a form of expectation maximisation.

The E step detects the symbols softly, which makes them further pilots, and gives one noisy look at
each user's channel. The M step fits the radio and the channel's structure to that look.
"""

import numpy as np

from flexlib.channel import slips
from flexlib.channel.acquisition import PHASE_PRICE, Acquisition, offset_grid
from flexlib.channel.detection import Detector
from flexlib.channel.frame import Frame, Look
from flexlib.channel.pilot_noise import NOISE_FLOOR
from flexlib.channel.radio import Radio
from flexlib.channel.tones import symmetry, tone_scores
from flexlib.fitting.effects import DOPPLER
from flexlib.fitting.field import Field, FieldModel
from flexlib.fitting.uncertainty import Linearised
from flexlib.support.batching import Stopwatch, abs2

_MAX_SEARCHES = 4
# For each user, in units of the error that the symbols leave in one complex number.
_CONVERGED = 0.02
# Below this share of certain symbols, the pilots may have separated the users too poorly.
_DOUBTFUL = 0.9
_SLIGHTLY_UNEQUAL = 0.3
_OVERSTATED = 3


class Iteration:
    """The state of B trials, each of which stops by itself.

    A signature is one user of one trial. `seen` (B, U, n) is the latest look at their channels,
    radio included, with the noise `variances` (B, U) at unit weight. `noise` (B,) is that of a
    sample, and `shares` (B, U) say how much of a known symbol a detected one is worth.
    """

    field: Field

    def __init__(
        self,
        frame: Frame,
        radio: Radio,
        models: list[FieldModel],
        detector: Detector,
        pilot_noise: tuple[np.ndarray, float],
        watch: Stopwatch,
    ) -> None:
        """`models` are for the weights of the pilots, and then for those of all symbols."""
        self.frame, self.layout, self.radio = frame, frame.layout, radio
        self.models, self.detector, self.watch = models, detector, watch
        self.noise, self.pilot_freedom = pilot_noise[0].copy(), pilot_noise[1]
        self.pilot_level, shape = self.noise.copy(), radio.offsets.shape
        self.seen, self.guess, self.from_pilots = np.zeros(
            (3, *shape, len(self.layout.ports)), complex
        )
        self.variances, self.pilot_variances, self.drift, self.offset_doubt = np.zeros((4, *shape))
        self.shares, self.block_shares = np.ones(shape), np.ones((*shape, len(self.layout.sizes)))
        self.residuals = [
            np.zeros(stack.outer.shape, complex) for stack in frame.pilots + frame.data
        ]
        self.grid = offset_grid(self.layout, symmetry(detector.points))
        self.acquisition = Acquisition(self.layout, models[0], radio.gain_rule.switch is not False)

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
            offsets = self._acquire(doubtful, self._calibrated(doubtful)[0], in_phase=True)
            is_new = (np.abs(offsets - self.radio.offsets[doubtful]) * self.layout.span > 0.5).any(
                axis=1
            )
            if (again := doubtful[is_new]).size:
                self.radio.offsets[again] = offsets[is_new]
                self._start(again)
                self._converge(again, max_iterations)
        for _ in range(_MAX_SEARCHES):
            # The data may show paths, or a better lobe, that the pilots could not.
            self.seen[trials], self.variances[trials] = self._calibrated(trials)
            self.guess[trials] = self.seen[trials]
            self._mend_slips(trials)
            trials = trials[self._maximise(trials, search=True) > 1]
            if not trials.size:
                break
            self._converge(trials, max_iterations)
        self.variances[trials] /= self.shares[trials]
        if self.radio.gain_rule.switch is None:
            self._try_equal_chains(np.arange(len(self.noise)))

    def rows(self, trials: np.ndarray) -> np.ndarray:
        num_users = self.layout.num_users
        return (trials[:, None] * num_users + np.arange(num_users)).ravel()

    def values(self, trials: np.ndarray) -> np.ndarray:
        """The latest look without the radio: (S, n)."""
        return (self.seen[trials] / self.radio.factors(trials)).reshape(-1, self.seen.shape[2])

    def fitted(self, trials: np.ndarray) -> np.ndarray:
        """With the radio: (B, U, n)."""
        fitted = self.field.fitted[self.rows(trials)]
        return fitted.reshape(len(trials), -1, fitted.shape[1]) * self.radio.factors(trials)

    def offset_information(self, trials: np.ndarray, data_share: np.ndarray | float) -> np.ndarray:
        """(B, U): what the turning within blocks says, if data symbols are worth `data_share`."""
        lever = self.layout.pilot_lever.T + data_share * self.layout.data_lever
        energy = self.layout.by_block(abs2(self.fitted(trials)))
        return 8 * np.pi**2 * (energy * lever).sum(axis=2) / self.noise[trials, None]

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
        self._look(trials)
        self.radio.offsets[trials] = self._acquire(trials, self.seen[trials])
        self._start(trials)

    def _start(self, trials: np.ndarray) -> None:
        """Fit the pilots alone, from the offsets that were acquired."""
        radio, self.model = self.radio, self.models[0]
        if radio.offset_rule.switch is None:
            radio.fits_offset[trials] = radio.offsets[trials] != 0
        if radio.offsets[trials].any() or self.guess.any():
            self._look(trials)
        if radio.gain_rule.switch is not False:
            radio.gains[trials], radio.fits_gains[trials] = 1, bool(radio.gain_rule.switch)
        self._search(trials)
        if radio.gain_rule.switch is not False:
            self._try_chain_phases(trials)
        for _ in range(0 if self.frame.data else _MAX_SEARCHES):
            if not (trials := trials[self._maximise(trials, search=True) > 1]).size:
                break
        self.model = self.models[bool(self.frame.data)]

    def _try_chain_phases(self, trials: np.ndarray) -> None:
        """Multipath can look like them, so they must also beat the full fit without."""
        field = self.field.take(self.rows(trials))
        is_plain = field.is_sparse & ~field.has_remainder & ((field.gains != 0).sum(axis=1) == 1)
        is_plain &= abs2(field.fitted).mean(axis=1) > self.variances[trials].ravel()
        if not (trials := trials[~is_plain.reshape(len(trials), -1).all(axis=1)]).size:
            return  # One strong path explains each user, so there is nothing to gain.
        radio, values = self.radio, self.values(trials).reshape(self.seen[trials].shape)
        with self.watch.stage("extraction"):
            phases = self.acquisition.gains(values / np.sqrt(self.variances[trials, :, None]))
        is_new = (phases != 1).any(axis=1)
        won = self._contest(trials[is_new], phases[is_new], PHASE_PRICE * phases.shape[1])
        radio.fits_gains[won] = True

    def _try_equal_chains(self, trials: np.ndarray) -> None:
        """Paths that are too close to split look like slightly unequal chains."""
        radio = self.radio
        spread = np.abs(radio.gains[trials] / radio.gains[trials, :1] - 1).max(axis=1)
        trials = trials[radio.fits_gains[trials] & (spread < _SLIGHTLY_UNEQUAL)]
        # Each gain costs the log of how much more finely the data fix it than it is known before.
        energy = (abs2(self.seen[trials]) @ self.model.weights / self.variances[trials]).sum(axis=1)
        size = radio.gains.shape[1]
        price = (size - 1) * np.log1p(_SLIGHTLY_UNEQUAL**2 * energy / size)
        won = self._contest(trials, np.ones(radio.gains[trials].shape), -price)
        radio.fits_gains[won] = False

    def _contest(
        self, trials: np.ndarray, gains: np.ndarray, price: np.ndarray | float
    ) -> np.ndarray:
        """Fit afresh with other chain `gains`. Returns the trials where they earn their `price`."""
        if not trials.size:
            return trials
        rows, held = self.rows(trials), self.radio.gains[trials]
        before, self.radio.gains[trials] = self.field.take(rows), gains
        self._search(trials)
        gain = (self.field.evidence[rows] - before.evidence).reshape(len(trials), -1).sum(axis=1)
        loses = gain < price
        self.field.put(self.rows(trials[loses]), before.take(loses.repeat(self.layout.num_users)))
        self.radio.gains[trials[loses]] = held[loses]
        return trials[~loses]

    def _converge(self, trials: np.ndarray, max_iterations: int) -> None:
        """Where symbols are uncertain the steps are short, so they gather Nesterov momentum."""
        after = ahead = self.fitted(trials)
        streak = np.zeros(len(trials))
        for _ in range(max_iterations):
            self._look(trials, ahead)
            moving = self._maximise(trials, search=False) > _CONVERGED
            before, after = after, self.fitted(trials)
            onward = ((after - ahead).conj() * (after - before)).real.sum(axis=(1, 2)) > 0
            streak = np.where(onward, streak + 1, 0)
            momentum = np.maximum(streak - 1, 0) / (streak + 2)
            ahead = after + momentum[:, None, None] * (after - before)
            trials, after, ahead, streak = (x[moving] for x in (trials, after, ahead, streak))
            if not trials.size:
                break

    def _look(self, trials: np.ndarray, guess: np.ndarray | None = None) -> None:
        """The E step; without a `guess`, from the pilots alone."""
        offsets = self.radio.offsets[trials]
        with self.watch.stage("calibration" if guess is None else "statistic"):
            if guess is None:
                look = self.frame.look(trials, offsets)
            else:
                offsets = offsets + self._mean_dopplers(trials)
                look = self.frame.look(trials, offsets, guess, self.noise[trials], self.detector)
        if guess is None:
            self.has_spare_pilots = bool(look.freedom.min() > 0)
            self.noise[trials] = self.pilot_level[trials]
        if guess is not None or self.has_spare_pilots:
            self.noise[trials] = np.maximum(look.noise, NOISE_FLOOR)
        self._keep(trials, look, look.channel if guess is None else guess)
        if guess is None:
            self.from_pilots[trials], self.pilot_variances[trials] = (
                look.channel,
                self.variances[trials],
            )
            self.pilot_level[trials] = self.noise[trials]

    def _keep(self, trials: np.ndarray, look: Look, guess: np.ndarray) -> None:
        weights = self.model.weights
        self.seen[trials], self.guess[trials], self.drift[trials] = look.channel, guess, look.drift
        self.variances[trials] = self.noise[trials, None] * (look.spread @ weights) / len(weights)
        self.shares[trials] = look.sure.sum(axis=2) / look.known.sum(axis=2)
        self.block_shares[trials] = look.sure / look.known
        for kept, residual in zip(self.residuals, look.residuals, strict=False):
            kept[trials] = residual

    def _mean_dopplers(self, trials: np.ndarray) -> np.ndarray | float:
        """Within a block, a user's paths turn much as one."""
        rows = self.rows(trials)
        if not (dopplers := np.nan_to_num(self.field.paths[rows, :, DOPPLER])).any():
            return 0.0
        powers = abs2(self.field.gains[rows])
        means = (powers * dopplers).sum(axis=1) / powers.sum(axis=1) * self.field.is_sparse[rows]
        return means.reshape(len(trials), -1)

    def _calibrated(self, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Doubtful symbols are worth only a share of known ones, and pull towards the guess.

        EM's steps are safe with that, but a choice of structure needs the true noise.
        """
        guess, shares = self.guess[trials], self.shares[trials]
        return guess + (self.seen[trials] - guess) / shares[..., None], self.variances[
            trials
        ] / shares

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

    def _search(self, trials: np.ndarray) -> None:
        with_data = self.model is self.models[1]
        freedom = self.layout.sizes @ self.layout.lengths if with_data else self.pilot_freedom
        with self.watch.stage("extraction"):
            found = self.model.search(self.values(trials), self.variances[trials].ravel(), freedom)
        if hasattr(self, "field"):
            self.field.put(self.rows(trials), found)
        else:
            self.field = found

    def _refine(self, trials: np.ndarray) -> None:
        rows = self.rows(trials)
        with self.watch.stage("extraction"):
            self.field.put(
                rows,
                self.model.refine(
                    self.field.take(rows), self.values(trials), self.variances[trials].ravel()
                ),
            )

    def _maximise(self, trials: np.ndarray, search: bool) -> np.ndarray:
        """The M step. Returns how far each trial's channel moved."""
        before, factors = self.fitted(trials), self.radio.factors(trials)
        (self._search if search else self._refine)(trials)
        is_shifted = self._take_common_doppler(trials) if search else False
        if not self.radio.is_fixed:
            with self.watch.stage("extraction"):
                fit = Linearised(
                    self.model, self.field.take(self.rows(trials)), self.variances[trials].ravel()
                )
                with_data = self.model is self.models[1]
                slope = 4 * np.pi * self.drift[trials] / self.noise[trials, None] * with_data
                slope *= self._mean_dopplers(trials) == 0  # It would be theirs as much.
                information = self.offset_information(trials, 1.0) * with_data
                changed = self.radio.step(
                    trials, fit, self.values(trials), slope, information, search
                )
            if changed.any():
                self._refine(trials[changed])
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
