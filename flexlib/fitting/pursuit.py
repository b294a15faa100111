"""Specular hypotheses of one path, two paths and so on, with the effects that they show.

This is the pursuit under "Model selection" in docs/data-aided.md. A path's effects are its
curvature c and its Doppler shift ν in equation (3). Shapes are as in `paths`, with E effects.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexlib.arrays.steering import steering_table
from flexlib.fitting.field import Field, FieldModel, Measurement
from flexlib.fitting.paths import Signatures
from flexlib.fitting.priors import (
    Likelihood,
    ParameterGroup,
    choose_variances,
    residual_scale_after_fit,
)
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, take

# Shifts are sought this far beyond the spread, which the strongest paths rule. It is also counted
# from the user's offset, which may lie at one end of the shifts.
_SPREAD_MARGIN = 3


@dataclass
class _Pursuit:
    """The state of the S signatures that may still get a further path.

    Attributes
    ----------
    rows, measurement
        The signatures' indices (S,) among all, and their values.
    beam, effect_variances : ndarray, shapes (S, C, P, D) and (S, E)
        The latest fits, and the prior variances of their effects.
    cost, best_evidence : ndarray, shape (S,)
        The best cost in the beam, and the highest log evidence of any hypothesis so far.
    """

    rows: np.ndarray
    measurement: Measurement
    beam: np.ndarray
    effect_variances: np.ndarray
    cost: np.ndarray
    best_evidence: np.ndarray


class _Proposal(NamedTuple):
    """The `starts` and `savings` of `PathFitter.propose`, and their `effect_variances` (S, E)."""

    starts: np.ndarray
    savings: np.ndarray
    effect_variances: np.ndarray


def pursue(
    model: FieldModel, measurement: Measurement, max_paths: int
) -> Iterator[tuple[np.ndarray, Field]]:
    """Add one path at a time, and yield the hypotheses with each number of paths.

    Each item is the rows of `measurement` that its hypotheses are about, which may repeat, and the
    hypotheses. A signature drops out once a further path saves too little, or once its evidence,
    equation (5) of docs/data-aided.md, has fallen far below its best.
    """
    num_signatures = len(measurement.values)
    state = _Pursuit(
        rows=np.arange(num_signatures),
        measurement=measurement,
        beam=model.fitter.empty_beam(num_signatures),
        effect_variances=np.zeros((num_signatures, len(model.effects))),
        cost=np.zeros(num_signatures),
        best_evidence=np.full(num_signatures, -np.inf),
    )
    for num_paths in range(1, max_paths + 1):
        starts, savings, variances = _propose(model, state)
        if num_paths > 1:
            paths_to_come = max_paths - num_paths + 1
            may_win = _may_win(model, savings[:, 0, 0], state.cost, paths_to_come)
            if not may_win.any():
                return
            state = take(state, may_win)
            starts, savings, variances = starts[may_win], savings[may_win], variances[may_win]

        signatures = model.signatures(state.measurement, variances)
        beam, costs = model.fitter.grow(signatures, starts, savings)
        paths, chosen_variances = _switch_effects(model, state.measurement, variances, beam[:, 0])

        is_competitor = _flag_competitors(model, costs, variances, chosen_variances)
        competitor_rows = is_competitor.nonzero()[0]
        hypothesis_rows = np.concatenate([np.arange(len(paths)), competitor_rows])
        hypotheses = model.specular(
            take(state.measurement, hypothesis_rows),
            np.vstack([chosen_variances, variances[competitor_rows]]),
            np.vstack([paths, beam[is_competitor]]),
        )
        yield state.rows[hypothesis_rows], hypotheses

        evidence = np.full(len(paths), -np.inf)
        np.maximum.at(evidence, hypothesis_rows, hypotheses.evidence)
        is_near_best = evidence > state.best_evidence - SETTINGS.path_patience
        if not is_near_best.any():
            return
        beam[:, 0] = paths
        is_on = chosen_variances > 0
        beam[..., model.response.effect_columns] *= is_on[:, None, None]
        state.beam = beam
        state.effect_variances = chosen_variances
        state.cost = costs[:, 0]
        state.best_evidence = np.maximum(state.best_evidence, evidence)
        state = take(state, is_near_best)


def _may_win(
    model: FieldModel, saving: np.ndarray, cost: np.ndarray, paths_to_come: int
) -> np.ndarray:
    """Flag the signatures (S,) for which a path that lowers `cost` by `saving` is worth a fit."""
    # Noise alone gives a path that saves about log(beams).
    may_win = saving > math.log(model.fitter.grid.num_beams) + SETTINGS.path_penalty
    if model.visited.has_delays:
        # With so many values, a fit that cannot come down to the noise loses to the spectrum.
        cost_above_noise = cost - len(model.weights)
        may_win &= saving * paths_to_come > cost_above_noise
    return may_win


def _flag_competitors(
    model: FieldModel, costs: np.ndarray, variances: np.ndarray, chosen_variances: np.ndarray
) -> np.ndarray:
    """Flag the fits (S, C) of a beam that are hypotheses beside its best one with chosen effects.

    The beam has the `costs` (S, C), and was fitted under the effects' `variances` (S, E). Its best
    fit competes with itself if the `chosen_variances` switch an effect. No fit competes if it lacks
    an effect that is known to be there.
    """
    was_on = variances > 0
    is_competitor = costs < costs[:, :1] + SETTINGS.negligible_evidence
    is_competitor[:, 0] = ((chosen_variances > 0) != was_on).any(axis=1)
    is_required = np.array([switch is True for switch in model.effects.values()], dtype=bool)
    has_required_effects = (was_on | ~is_required).all(axis=1, keepdims=True)
    return is_competitor & has_required_effects


def _largest_effect(model: FieldModel, effect: str) -> float:
    """Return the curvature of a source one aperture away, or the largest Doppler shift.

    The nodes in time resolve only shifts of about the spread's size, and far larger ones alias.
    """
    if effect == "curvature":
        return 1 / model.visited.subarray.aperture
    return _SPREAD_MARGIN * model.spread


def _propose(model: FieldModel, state: _Pursuit) -> _Proposal:
    """Propose starts with a further path, which is curved or shifted if that saves clearly more.

    A steady plane wave may miss a path altogether. So curved waves are tried for the first path and
    wherever curvature is on. Doppler shifts are tried for every path.
    """
    measurement, beam = state.measurement, state.beam
    signatures = model.signatures(measurement, state.effect_variances)
    starts, savings = model.fitter.propose(signatures, beam)
    variances = state.effect_variances.copy()
    saving_to_beat = SETTINGS.effect_margin * savings[:, 0, 0] + SETTINGS.effect_penalty
    total_energy = abs2(measurement.values) @ model.weights / measurement.noise
    can_be_beaten = saving_to_beat < total_energy
    is_first_path = beam.size == 0

    for index, (effect, switch) in enumerate(model.effects.items()):
        if switch is False:
            continue
        is_tried = is_first_path | (variances[:, index] > 0) | (effect == "doppler")
        rows = np.flatnonzero(is_tried & can_be_beaten)
        if not rows.size:
            continue
        values = _likeliest_values(model, signatures.take(rows), beam[rows, 0], effect)
        rows = rows[values != 0]
        values = values[values != 0]
        if not rows.size:
            continue
        new_starts, new_savings = _starts_with_effect(
            model, signatures.take(rows), beam[rows], effect, values
        )
        is_better = new_savings[:, 0, 0] > saving_to_beat[rows]
        improved = rows[is_better]
        starts[improved] = new_starts[is_better]
        savings[improved] = new_savings[is_better]
        saving_to_beat[improved] = new_savings[is_better, 0, 0]
        variances[improved, index] = _largest_effect(model, effect) ** 2
    return _Proposal(starts, savings, variances)


def _values_to_try(model: FieldModel, effect: str) -> np.ndarray:
    """Return a grid (V,) of an `effect`, with steps of a part of a cycle across the frame."""
    span = model.response.spans[model.response.columns[effect]]
    largest = _largest_effect(model, effect)
    if effect == "curvature":
        num_steps = math.ceil(largest * span / SETTINGS.largest_step)
        return np.linspace(0, largest, min(num_steps, SETTINGS.max_curvatures) + 1)[1:]
    step = SETTINGS.doppler_step / (span + 1)
    num_steps = math.floor(largest / step) + 1
    values = step * (np.arange(-num_steps, num_steps) + 1 / 2)
    return values.clip(-largest, largest)


def _wavefronts(model: FieldModel, effect: str, values: np.ndarray) -> np.ndarray:
    """Return the phase factors (V, n) of paths at broadside with these `values` of `effect`."""
    response = model.response
    broadside_paths = values[:, None] * np.eye(response.size)[response.columns[effect]]
    return np.sign(response(broadside_paths)).T  # The sign of z is z/|z|.


def _likeliest_values(
    model: FieldModel, signatures: Signatures, paths: np.ndarray, effect: str
) -> np.ndarray:
    """Return the value (S,) of an `effect` that best focuses what the `paths` (S, P, D) leave.

    It is 0 where none clearly beats a plane wave. The coarse grid suffices for that. So does the
    strongest mode of the delays, since no effect moves a delay.
    """
    values = np.append(0, _values_to_try(model, effect))
    at_one_frequency = np.s_[:, :: model.visited.num_nodes]
    wavefronts = _wavefronts(model, effect, values)[at_one_frequency]
    steering = steering_table(model.response.coordinates, model.visited.grid.coarse_points)
    residual = model.fitter.solve(signatures, paths).residual / model.subspace.roots
    weighted = model.strongest_modes(residual[:, None])[:, 0].conj() * model.port_weights
    peaks = np.array([abs2(weighted * front @ steering.T).max(axis=1) for front in wavefronts])
    # In dB, this margin is half of the fine search's, as the coarse grid may miss a peak's top.
    peaks[0] *= math.sqrt(SETTINGS.effect_margin)
    return values[peaks.argmax(axis=0)]


def _starts_with_effect(
    model: FieldModel, signatures: Signatures, beam: np.ndarray, effect: str, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the starts and savings of `PathFitter.propose`, for `values` (S,) of an `effect`."""
    response = model.response
    starts, savings = model.fitter.propose(signatures, beam, _wavefronts(model, effect, values))
    values = values[:, None, None]
    cosines = starts[..., -1, response.direction]
    has_broadside = cosines.shape[-1] < 3
    if effect == "curvature" and has_broadside:
        # Away from broadside, the same bend needs a nearer source, up to the nearest allowed.
        foreshortening = 1 - (cosines**2).sum(axis=-1)
        values = values / np.maximum(foreshortening, values / _largest_effect(model, effect))
    starts[..., -1, response.columns[effect]] = values
    return starts, savings


def _switch_effects(
    model: FieldModel, measurement: Measurement, variances: np.ndarray, paths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Let the evidence switch the effects of `paths` (S, P, D), and refit the paths to suit.

    The paths were fitted under the effects' `variances` (S, E). Returns new paths and variances.
    """
    if all(switch is False for switch in model.effects.values()):
        return paths, variances
    chosen_variances = _choose_effect_variances(model, measurement, variances, paths)
    paths = paths.copy()
    rows_with_effects = np.flatnonzero((chosen_variances + variances).any(axis=1))
    if rows_with_effects.size:
        is_on = chosen_variances > 0
        paths[..., model.response.effect_columns] *= is_on[:, None]
        signatures = model.signatures(measurement, chosen_variances).take(rows_with_effects)
        paths[rows_with_effects], _ = model.fitter.refine(signatures, paths[rows_with_effects])
    return paths, chosen_variances


def _choose_effect_variances(
    model: FieldModel, measurement: Measurement, variances: np.ndarray, paths: np.ndarray
) -> np.ndarray:
    """Return the effects' variances (S, E) that the evidence chooses, linearised at `paths`.

    Each effect of all P paths together is one group of parameters, as in `priors`.
    """
    fitter, response = model.fitter, model.response
    num_signatures, num_paths, num_parameters = paths.shape
    first_columns = np.arange(num_paths) * num_parameters
    groups = [
        ParameterGroup(
            first_columns + response.columns[effect], _largest_effect(model, effect), switch
        )
        for effect, switch in model.effects.items()
        if switch is not False
    ]
    fit = fitter.solve(model.signatures(measurement, variances), paths)
    half_information, half_gradient = fitter.normal_equations(fit, response.log_derivatives(paths))
    information = 2 * half_information
    gradient = 2 * half_gradient
    prior_variances = np.tile(model.prior_variances(variances), num_paths)

    # Paths that are yet to be found count as noise.
    residual_dof = max(len(response) - fitter.dof_per_path * num_paths, 1)
    level = np.maximum(fit.cost / residual_dof, 1)
    level *= residual_scale_after_fit(
        information, gradient, prior_variances, groups, fit.cost, 1 / level
    )

    # The score is the gradient where the effects are 0, which is the centre of their priors.
    is_effect = np.arange(num_parameters) >= response.effect_columns.start
    effects = (paths * is_effect).reshape(num_signatures, -1)
    score = gradient + np.matvec(information, effects)
    likelihood = Likelihood(information, score).tempered(level)
    chosen = choose_variances(likelihood, prior_variances, groups, SETTINGS.effect_trial)
    first_path_variances = chosen[:, :num_parameters]
    return first_path_variances[:, response.effect_columns]
