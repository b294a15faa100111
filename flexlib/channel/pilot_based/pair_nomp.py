"""`sweep-nomp` for antennas that move at both ends."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.pairs import PairObservations
from flexlib.channel.result import ChannelEstimate, ChannelMoments, rescaled_power
from flexlib.fitting.evidence import posterior_weights
from flexlib.fitting.field import FieldModel, Measurement
from flexlib.fitting.fitted_field import FittedField
from flexlib.fitting.levels import NoiseSamples
from flexlib.fitting.pair_ambiguity import aliased_fits, is_pairing_open
from flexlib.fitting.pair_posterior import at_pairs
from flexlib.fitting.pair_pursuit import PairFit, PairPursuit
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.visited_pairs import VisitedPairs
from flexlib.frame.blocks import Block
from flexlib.support.batching import Stopwatch, abs2
from flexlib.support.coded_warnings import coded, list_warnings

# The residual holds missed paths if log(residual / noise) exceeds this many standard deviations.
_POOR_FIT_DEVIATIONS = 3
# The shares of the power above which the residual, and the missed paths, get a warning.
_LARGE_RESIDUAL = 0.2
_LARGE_ERROR = 0.05
# Paths that leave less than this share of the pairs' degrees of freedom, or fewer than this count,
# might fit as well if they were wrong.
_LEAST_DOF_SHARE = 0.5
_LEAST_DOF = 5
# An alias gets a warning from this probability on.
_ALIAS_RISK = 0.05
_OPEN_PAIRING = coded(
    "undetermined-pairs",
    "the visited pairs hardly show which arrival goes with which departure, as when one end moves "
    "at a time, so the other pairs are unreliable. Move both ends at once, to random pairs.",
)
_ALIASED = coded(
    "undetermined-pairs",
    "paths from other directions fit the visited pairs as well, so the other pairs are unreliable. "
    "Visit random pairs, which follow no pattern.",
)
_TOO_FEW_PAIRS = coded(
    "too-few-ports",
    "the visited pairs are too few for the paths of this channel, so the other pairs are "
    "unreliable. Visit more pairs.",
)
_TOO_MANY_PATHS = coded(
    "too-many-sources",
    "the pilots show more paths than `max_paths`, so the weakest are left out. Raise it: a full "
    "response matrix has a path for each pair of an arrival and a departure.",
)
_NO_SPARE_PILOT = coded(
    "no-spare-pilot",
    "the paths leave much of the pilots unexplained, and no pilot is spare to tell whether that is "
    "noise or further paths. Send one more pilot a block, or visit more pairs.",
)


@dataclass(frozen=True, eq=False)
class PairModel:
    """The `FittedField` of each trial in `fields` (...), and its factor `scale` to the samples."""

    fields: np.ndarray
    scale: np.ndarray

    def moments(
        self, coordinates: np.ndarray, times: np.ndarray, transmit_coordinates: np.ndarray
    ) -> ChannelMoments:
        """Read the channel (..., T, 1, P, Q), which is the same at all `times`."""
        shape = (*self.fields.shape, len(times), 1, len(coordinates), len(transmit_coordinates))
        means = np.empty(shape, dtype=complex)
        variances = np.empty(shape)
        for trial, field in np.ndenumerate(self.fields):
            mean, variance = at_pairs(field, coordinates, transmit_coordinates)
            means[trial] = mean * self.scale[trial]
            variances[trial] = rescaled_power(variance, self.scale[trial])
        return ChannelMoments(means, variances)


class _Trial(NamedTuple):
    """One trial's posterior, whose first hypothesis is the best, and which warnings apply."""

    field: FittedField
    warning_flags: dict[str, bool]


def pair_nomp(
    blocks: list[Block], array: Array, transmit_array: Array, search_deg: Any, max_paths: int
) -> ChannelEstimate:
    """Fit paths with an arrival and a departure to the pilots, as `sweep_nomp` describes."""
    watch = Stopwatch()
    with watch.stage("calibration"):
        observed = PairObservations(blocks)
        ports = (observed.ports, observed.transmit_ports)
        visited = VisitedPairs(array, transmit_array, *ports, search_deg, max_paths)
        precision = observed.precision.mean()
        model = FieldModel(
            visited, visited.ports_of_observations, observed.precision / precision, {}
        )
    spare = NoiseSamples(observed.spare.energy / precision, observed.spare.dof)
    estimate = estimate_from_pairs(model, observed.values, spare, observed.scale, watch)
    assert estimate.noise_variance is not None
    return replace(estimate, noise_variance=estimate.noise_variance * precision)


def estimate_from_pairs(
    model: FieldModel, values: np.ndarray, spare: NoiseSamples, scale: np.ndarray, watch: Stopwatch
) -> ChannelEstimate:
    """Fit paths to the `values` (B, n) of a `model` of pairs, and read them at all pairs.

    The values were divided by `scale` (B,). The `spare` samples, and the result's noise variance,
    are those of a value of weight 1.
    """
    visited = model.visited
    assert isinstance(visited, VisitedPairs)
    array, transmit_array = visited.array, visited.transmit_array
    with watch.stage("extraction"):
        fields = np.empty(len(values), dtype=object)
        trials = []
        for row, trial_values in enumerate(values):
            trial_spare = NoiseSamples(spare.energy[row], spare.dof)
            trials.append(_fit_trial(PairPursuit(model, trial_values, trial_spare)))
            fields[row] = trials[-1].field
        unscaled = PairModel(fields, np.ones(len(fields)))
        moments = unscaled.moments(array.coordinates, np.zeros(1), transmit_array.coordinates)
        kept_model = model.without_tables()
        fields[:] = [replace(field, model=kept_model) for field in fields]
    assert moments.variance is not None
    channel, variances = moments.mean[:, 0, 0], moments.variance[:, 0, 0]

    flags = {
        message: np.array([trial.warning_flags[message] for trial in trials])
        for message in trials[0].warning_flags
    }
    paths = np.array([field.hypotheses.paths[:1] for field in fields])
    gains = np.array([field.hypotheses.gains[:1] for field in fields])
    noise = np.array([field.measurement.noise[0] for field in fields])
    error = variances.mean(axis=(1, 2))
    power = np.array([abs2(trial).mean() for trial in channel])
    factors = scale[:, None, None]
    channel *= factors
    return ChannelEstimate(
        channel=channel,
        port_variances=rescaled_power(variances, factors),
        expected_nmse=error / (power + error + np.finfo(float).tiny),
        noise_variance=rescaled_power(noise, scale),
        warnings=list_warnings(len(trials), flags),
        seconds=watch.seconds,
        model=PairModel(fields, scale),
        **visited.listed(paths, gains * factors),
    )


def _fit_trial(pursuit: PairPursuit) -> _Trial:
    """Fit one trial's paths and their aliases, and flag the warnings that apply."""
    unlimited = pursuit.best_fit()
    is_open = is_pairing_open(pursuit, unlimited)
    if is_open:
        # With an open pairing, directions are easily merged too early. Search again without that.
        other = pursuit.best_fit(shares_early=False)
        unlimited = max(unlimited, other, key=lambda fit: fit.evidence)
        is_open = is_pairing_open(pursuit, unlimited)
    best = pursuit.limited(unlimited)
    is_truncated = unlimited.evidence > best.evidence + SETTINGS.negligible_evidence
    cells = pursuit.cells(best.paths)
    shares_directions = len(cells) < len(best.paths) ** 2
    if is_open and shares_directions and len(cells) <= pursuit.max_paths:
        # Empty cells may hold paths that the plan hides. Fit all, so the variance includes them.
        best = pursuit.refit(cells, best.level)
    aliases = aliased_fits(pursuit, best)
    fits = sorted([best, *aliases], key=lambda fit: -fit.evidence)
    probabilities, _ = posterior_weights(np.array([fit.evidence for fit in fits]))
    best = fits[0]

    noise, missed_power = _noise_and_missed_power(unlimited, pursuit.spare)
    if is_truncated:
        missed_power += max(best.residual_level - unlimited.residual_level, 0)
    power = abs2(pursuit.values).mean()
    may_overfit = best.dof < max(_LEAST_DOF_SHARE * len(pursuit.values), _LEAST_DOF)
    is_unexplained = may_overfit or missed_power > _LARGE_ERROR * power
    has_unvisited_pairs = not pursuit.model.visited.covers_all
    flags = {
        _OPEN_PAIRING: is_open,
        _ALIASED: probabilities[0] < 1 - _ALIAS_RISK,
        _TOO_MANY_PATHS: is_truncated,
        _TOO_FEW_PAIRS: has_unvisited_pairs and is_unexplained,
        _NO_SPARE_PILOT: best.level > _LARGE_RESIDUAL * power and not pursuit.spare.dof,
    }
    white = max(missed_power, pursuit.hidden_power(best))
    return _Trial(_mixture(pursuit, fits, probabilities, noise, white), flags)


def _noise_and_missed_power(fit: PairFit, spare: NoiseSamples) -> tuple[float, float]:
    """Split the residual power into noise and missed paths, by the `spare` samples if any."""
    if spare.dof:
        noise = float(spare.energy) / spare.dof + SETTINGS.noise_floor
        max_noise_ratio = math.exp(_POOR_FIT_DEVIATIONS * math.sqrt(1 / fit.dof + 1 / spare.dof))
        if fit.residual_level > max_noise_ratio * noise:
            return noise, fit.residual_level - noise
    return fit.level, 0.0


def _mixture(
    pursuit: PairPursuit, fits: list[PairFit], probabilities: np.ndarray, noise: float, white: float
) -> FittedField:
    """Return the posterior of one trial, with these `fits` as its hypotheses.

    `white` is the power of the paths that are not fitted, taken as uncorrelated between pairs.
    """
    hypotheses = pursuit.model.empty(len(fits))
    for row, fit in enumerate(fits):
        hypotheses.paths[row, : len(fit.paths)] = fit.paths
        hypotheses.gains[row, : len(fit.paths)] = fit.gains
        hypotheses.evidence[row] = fit.evidence
    hypotheses.white[:] = white
    noise_dof = fits[0].dof + pursuit.spare.dof
    measurement = Measurement(pursuit.values[None], np.array([noise]), noise_dof)
    fitted = FittedField.of_one_hypothesis(pursuit.model, measurement, hypotheses)
    return replace(fitted, signatures=np.zeros(len(fits), int), probabilities=probabilities)
