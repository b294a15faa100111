"""What data-aided knows of a frame at any moment, and the steps that renew it."""

import numpy as np

from flexlib.channel.acquisition import Acquisition, offset_grid
from flexlib.channel.detection import Detector
from flexlib.channel.frame import Frame, Look
from flexlib.channel.pilot_noise import NOISE_FLOOR
from flexlib.channel.radio import Radio
from flexlib.channel.tones import symmetry
from flexlib.fitting.effects import DOPPLER
from flexlib.fitting.field import Field, FieldModel
from flexlib.support.batching import Stopwatch, abs2


class State:
    """Of B trials.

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
        self.models, self.model, self.detector, self.watch = models, models[0], detector, watch
        self.noise, self.pilot_freedom = pilot_noise[0].copy(), pilot_noise[1]
        lengths = [stack.samples.shape[3] for stack in frame.pilots]
        self.has_spare_pilots = max(lengths) > self.layout.num_users
        if not self.has_spare_pilots:
            self.noise = np.minimum(self.noise, frame.noise_beside_users()).clip(NOISE_FLOOR)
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

    def look(self, trials: np.ndarray, guess: np.ndarray | None = None) -> None:
        """The E step; without a `guess`, from the pilots alone."""
        offsets = self.radio.offsets[trials]
        with self.watch.stage("calibration" if guess is None else "statistic"):
            if guess is None:
                look = self.frame.look(trials, offsets)
            else:
                offsets = offsets + self.mean_dopplers(trials)
                look = self.frame.look(trials, offsets, guess, self.noise[trials], self.detector)
        if guess is None:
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

    def mean_dopplers(self, trials: np.ndarray) -> np.ndarray | float:
        """Within a block, a user's paths turn much as one."""
        rows = self.rows(trials)
        if not (dopplers := np.nan_to_num(self.field.paths[rows, :, DOPPLER])).any():
            return 0.0
        powers = abs2(self.field.gains[rows])
        means = (powers * dopplers).sum(axis=1) / powers.sum(axis=1) * self.field.is_sparse[rows]
        return means.reshape(len(trials), -1)

    def calibrated(self, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Doubtful symbols are worth only a share of known ones, and pull towards the guess.

        EM's steps are safe with that, but a choice of structure needs the true noise.
        """
        guess, shares = self.guess[trials], self.shares[trials]
        return guess + (self.seen[trials] - guess) / shares[..., None], self.variances[
            trials
        ] / shares

    def search(self, trials: np.ndarray) -> None:
        with_data = self.model is self.models[1]
        freedom = self.layout.sizes @ self.layout.lengths if with_data else self.pilot_freedom
        with self.watch.stage("extraction"):
            found = self.model.search(self.values(trials), self.variances[trials].ravel(), freedom)
        if hasattr(self, "field"):
            self.field.put(self.rows(trials), found)
        else:
            self.field = found

    def refine(self, trials: np.ndarray) -> None:
        rows = self.rows(trials)
        with self.watch.stage("extraction"):
            self.field.put(
                rows,
                self.model.refine(
                    self.field.take(rows), self.values(trials), self.variances[trials].ravel()
                ),
            )
