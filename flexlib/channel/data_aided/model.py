"""The model of a frame, the state of its estimate, and the objective that judges it.

For chain m at symbol i of block b, ::

    y[m, i] = Σ_u exp(X·θ)[u, m, i] · h_u(x[m, b], t[b]) · s_u[i] + noise,
    h_u = specular paths + a diffuse field + a white part.
"""

from dataclasses import dataclass, replace

import numpy as np

from flexlib.channel.data_aided.acceleration import Progress
from flexlib.channel.data_aided.detection import Detector
from flexlib.channel.data_aided.expectation import Statistics
from flexlib.channel.data_aided.frame import Frame
from flexlib.channel.data_aided.impairments import Radio, RadioModel
from flexlib.fitting.field import Field, FieldModel, Measurement
from flexlib.fitting.selection import diffuse_field, select_fields
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import Stopwatch, abs2, take, with_rows


@dataclass(frozen=True)
class Problem:
    """All that stays fixed. Without a `detector`, only the pilots count.

    `noise_dof` is that of the estimate of the noise. A fit that `is_start` is a quick one.
    `not_sought` names the effects that are taken to be absent, as the layout cannot show them.
    `port_risk` is the chance that the ports' own gains vary by more than the M step allows for. It
    is even during the search, and small in the final test.
    """

    frame: Frame
    detector: Detector | None
    field: FieldModel
    radio: RadioModel
    noise_dof: float
    watch: Stopwatch
    is_start: bool = False
    not_sought: tuple[str, ...] = ()
    port_risk: float = 0.5

    @property
    def is_anchored(self) -> bool:
        """Whether ports are visited again often enough to tie all the blocks' gains together."""
        num_revisits = len(self.field.ports) - len(self.field.visited.ports)
        return num_revisits >= len(self.frame.layout.sizes) - 1

    def measurement(self, statistics: Statistics, radio: Radio) -> Measurement:
        """Of the channel without the radio, with a row for each trial and user."""
        factors = self.radio.factors(radio)
        values = (statistics.channel / factors).reshape(-1, factors.shape[2])
        noise = statistics.variances * (1 / abs2(factors)).mean(axis=2)
        return Measurement(values, noise.ravel(), self.noise_dof)

    def may_hide_gains(self, statistics: Statistics, field: Field) -> np.ndarray:
        """Flag the users (B, U) whose `field` may hold gains of ports, chains or blocks."""
        power = abs2(statistics.channel).mean(axis=2)
        return self.field.may_hide_gains(field, power, statistics.variances)

    def distance(self, statistics: Statistics, change: np.ndarray) -> np.ndarray:
        """(B,): a `change` (B, U, n) of the channel, squared and in units of a user's variance."""
        return (abs2(change) @ self.field.weights / statistics.variances).mean(axis=1)


@dataclass(frozen=True)
class State:
    """The estimate of B of the frame's `trials`. Each step takes one and returns another.

    Attributes
    ----------
    statistics
        Of the last E step.
    field
        With the axes (B, U, ...).
    channel : ndarray, shape (B, U, n)
        The estimate at the observations, with the radio.
    """

    trials: np.ndarray
    statistics: Statistics
    radio: Radio
    field: Field
    channel: np.ndarray
    progress: Progress


@dataclass(frozen=True)
class Fit:
    """A `state`, with what the last model selection found.

    That is the `hypotheses` (B, U, K, ...), the `values` (B, U, n) that it was given, and the
    `objective` (B,).
    """

    state: State
    hypotheses: Field
    values: np.ndarray
    objective: np.ndarray


def objective(statistics: Statistics, field: Field, radio: Radio) -> np.ndarray:
    """The log marginal likelihood (B,) of the frame, by Laplace's method and up to a constant::

        F = log p(y | H) − log N(z; H, v) + Σ_u log p(z_u | hypothesis_u) − Occam(θ).

    The symbols are summed out at the channel H of the E step, where z and v match that likelihood
    by a Gaussian. A choice of hypothesis changes only its own term, and one of the radio's priors
    only the last two.
    """
    return statistics.log_scale + field.evidence.sum(axis=1) - radio.occam


def better(fit: Fit, rows: np.ndarray, rival: Fit, log_odds: np.ndarray | float = 0) -> Fit:
    """With the `rival` fit of some `rows` wherever its objective is higher."""
    wins = rival.objective + log_odds > fit.objective[rows]
    return with_rows(fit, rows[wins], take(rival, wins))


def is_flat(problem: Problem, fit: Fit, least_snr: float = 0) -> np.ndarray:
    """Flag the trials (B,) in which some user's fit finds little order, as in white noise.

    A large white part counts too. Users whose entropy power is below `least_snr` do not.
    """
    state = fit.state
    seen = problem.measurement(state.statistics, state.radio)
    evidence = state.field.evidence.ravel()
    is_white = state.field.white.ravel() > SETTINGS.large_white * abs2(seen.values).mean(axis=1)
    if problem.field.visited.has_delays:
        seen, evidence = strongest_mode(problem.field, seen)
    is_strong = _entropy_power(seen, evidence) > least_snr
    by_user = (has_no_order(seen, evidence) | is_white) & is_strong
    return by_user.reshape(len(state.trials), -1).any(axis=1)


def strongest_mode(model: FieldModel, seen: Measurement) -> tuple[Measurement, np.ndarray]:
    """Reduce a wideband measurement to one value a port, and return that with its log evidence.

    Order over frequency says nothing of the ports' order, so only this mode is judged.
    """
    mode = replace(seen, values=model.strongest_modes(seen.values[:, None])[:, 0])
    if len(model.band.directions):
        return mode, diffuse_field(model.narrowband, mode).evidence
    # An array that is too large for a spectrum is judged by a few paths.
    return mode, select_fields(model.narrowband, mode, is_start=True).evidence[:, 0]


def has_no_order(seen: Measurement, evidence: np.ndarray) -> np.ndarray:
    """Flag the signatures (S,) whose spectral flatness is high.

    That is the entropy power which their `evidence` implies, over their power, both less the noise.
    """
    power = abs2(seen.values).mean(axis=1) / seen.noise
    return _entropy_power(seen, evidence) - 1 > SETTINGS.flat * (power - 1)


def _entropy_power(seen: Measurement, evidence: np.ndarray) -> np.ndarray:
    """Return the power (S,), over the noise, of white values that have the same `evidence`."""
    return np.exp((-evidence / seen.values.shape[1] - 1).clip(max=100))
