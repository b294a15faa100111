"""The model of a frame, the state of its estimate, and the objective that judges it.

By equations (1) and (2) of docs/data-aided.md, observation n receives at symbol i ::

    y[n, i] = Σᵤ exp(Xᵤ[n]·θ) · hᵤ[n] · exp(2jπ·fᵤ·τᵢ) · sᵤ[i] + noise,
    hᵤ = specular paths + a diffuse field + a white part.
"""

from dataclasses import dataclass

import numpy as np

from flexlib.channel.data_aided.acceleration import EmProgress
from flexlib.channel.data_aided.detection import Detector
from flexlib.channel.data_aided.expectation import Statistics
from flexlib.channel.data_aided.frame import StackedFrame
from flexlib.channel.data_aided.impairments import Radio, RadioModel
from flexlib.fitting.field import Field, FieldModel, Measurement
from flexlib.fitting.spectrum import Remembered
from flexlib.support.batching import Stopwatch, abs2, take, with_rows


@dataclass(frozen=True)
class Problem:
    """All that stays fixed while a frame is fitted.

    Attributes
    ----------
    frame, detector
        The samples y, and the detector of their symbols s. Without one, only the pilots count.
    field, radio
        The models of each user's channel h, and of the radio's gains ``exp(X·θ)``.
    noise_dof
        The degrees of freedom of the noise's estimate.
    watch
        It adds up the time of each stage.
    is_start
        Whether the fit only starts EM, and so may be a quick one.
    not_sought
        The effects that are taken to be absent, as the layout cannot show them.
    port_risk
        The chance that the ports' own gains vary by more than the M step allows for. It is even
        during the search, and small in the final test.
    white_when_still
        For a fit in motion on dense ports: the share (B, U) of each user's power that no still wave
        explained. Otherwise None.
    remembered, remembered_gains
        What earlier frames expect of each trial, or None: its users' spectra, with the axes
        (B, U, ...), and its chain gains (B, M).
    """

    frame: StackedFrame
    detector: Detector | None
    field: FieldModel
    radio: RadioModel
    noise_dof: float
    watch: Stopwatch
    is_start: bool = False
    not_sought: tuple[str, ...] = ()
    port_risk: float = 0.5
    white_when_still: np.ndarray | None = None
    remembered: Remembered | None = None
    remembered_gains: np.ndarray | None = None

    @property
    def is_anchored(self) -> bool:
        """Tell whether ports are visited again often enough to tie all blocks' gains together."""
        num_revisits = self.frame.layout.num_visits - len(self.field.visited.ports)
        return num_revisits >= self.frame.layout.num_blocks - 1

    def measurement(self, statistics: Statistics, radio: Radio) -> Measurement:
        """Divide the radio's gains out of z and v. The result has a row for each trial and user."""
        factors = self.radio.factors(radio)
        values = (statistics.channel / factors).reshape(-1, factors.shape[2])
        noise = statistics.variances * (1 / abs2(factors)).mean(axis=2)
        return Measurement(values, noise.ravel(), self.noise_dof)

    def may_hide_gains(self, statistics: Statistics, field: Field) -> np.ndarray:
        """Flag the users (B, U) whose `field` may hold gains of ports, chains or blocks."""
        power = abs2(statistics.channel).mean(axis=2)
        return self.field.may_hide_gains(field, power, statistics.variances)

    def may_hide_motion(self, statistics: Statistics, field: Field) -> np.ndarray:
        """Flag the users (B, U) whose motion may pass for gains, or for the noise.

        Without a spare sample, the noise is taken to be what no still wave explains.
        """
        layout = self.frame.layout
        shows_noise = layout.pilot_dof or layout.data_dof or layout.subcarriers.has_delays
        return self.may_hide_gains(statistics, field) | (not shows_noise)

    def distance(self, statistics: Statistics, change: np.ndarray) -> np.ndarray:
        """Return the squared length (B,) of a `change` (B, U, n) of the channel, in units of v.

        It is the sum over the observations, and the mean over the users.
        """
        return (abs2(change) @ self.field.weights / statistics.variances).mean(axis=1)


@dataclass(frozen=True)
class State:
    """The estimate of B trials. Each step takes one state and returns another.

    Attributes
    ----------
    trials : ndarray, shape (B,)
        Their places in the frame's batch.
    statistics
        The result of the last E step.
    radio, field
        The radio's parameters θ, and each user's hypothesis with the axes (B, U, ...).
    channel : ndarray, shape (B, U, n)
        The channel H at the observations, as seen through the radio.
    progress
        How far EM has come.
    """

    trials: np.ndarray
    statistics: Statistics
    radio: Radio
    field: Field
    channel: np.ndarray
    progress: EmProgress


@dataclass(frozen=True)
class Fit:
    """A `state`, with the result of its last model selection.

    Attributes
    ----------
    hypotheses
        Each user's K best ones, with the axes (B, U, K, ...).
    values : ndarray, shape (B, U, n)
        The measurement without the radio, for which they were chosen.
    objective : ndarray, shape (B,)
        The log marginal likelihood F with the best ones.
    """

    state: State
    hypotheses: Field
    values: np.ndarray
    objective: np.ndarray


def objective(statistics: Statistics, field: Field, radio: Radio) -> np.ndarray:
    """Return the log marginal likelihood (B,) of the frame, up to a constant.

    This is equation (4) of docs/data-aided.md::

        F = log p(y | H) − log N(z; H, v) + Σᵤ log p(zᵤ | hypothesisᵤ) − Occam(θ).

    The symbols are summed out at the channel H of the E step, where z and v match that likelihood
    by a Gaussian. A choice of hypothesis changes only its own term, and a choice of the radio's
    priors only the last two.
    """
    return statistics.log_scale + field.evidence.sum(axis=1) - radio.log_occam


def keep_better(
    fit: Fit, rows: np.ndarray, competitor: Fit, log_odds: np.ndarray | float = 0
) -> Fit:
    """Replace those of the `rows` of a `fit` in which its `competitor` has the higher objective.

    The competitor has only these rows, and the prior `log_odds` in its favour.
    """
    wins = competitor.objective + log_odds > fit.objective[rows]
    return with_rows(fit, rows[wins], take(competitor, wins))
