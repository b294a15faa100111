"""What the equalised data show of why they do not fit: a phase for each symbol, or distortion.

Both leave clusters at the alphabet's points, which a wrong alphabet or a low SNR does not.
"""

from dataclasses import dataclass, replace

import numpy as np

from flexlib.channel.data_aided.detection.alphabets import stripping_power
from flexlib.channel.data_aided.model import Problem, State
from flexlib.fitting.settings import SETTINGS
from flexlib.frame.checks.elements import labels_of, sums_by
from flexlib.support.batching import abs2, hermitian
from flexlib.support.significance import MODEL_MARGIN, is_significant

# Fewer subcarriers do not fix a symbol's phase. The best of many phases would fit them by chance.
_FEWEST_SUBCARRIERS = 12
# Symbols have phases of their own if those leave less than this share of the scatter.
_LEFT_BY_PHASES = 0.75
# The search over a symbol's phase gains this many times what one parameter gains in noise.
_BY_SEARCH = 2
# Clusters are distinct if their scatter is below this share of what evenly spread values have.
_DISTINCT = 0.6
# Gaussian errors have a kurtosis of 2. Those from the points of another alphabet have under 1.5.
_LEAST_KURTOSIS = 1.6
_DECISION_STEPS = 3
_MOST_VALUES = 2**14


@dataclass(frozen=True)
class _Equalised:
    """One user's data `values` (n,) after zero forcing, at about unit power.

    `weights` are their precisions at unit noise. `blocks` and `lags` say when they were sent.
    """

    values: np.ndarray
    weights: np.ndarray
    blocks: np.ndarray
    lags: np.ndarray


def explain_misfit(
    problem: Problem, state: State, is_unfit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Flag the trials whose symbols turn, and those with distortion, where `is_unfit` (B,)."""
    has_phases = np.zeros(len(is_unfit), dtype=bool)
    is_distorted = np.zeros(len(is_unfit), dtype=bool)
    if problem.detector is None or problem.detector.points is None:
        return has_phases, is_distorted
    for trial in np.flatnonzero(is_unfit).tolist():
        users, noise = _equalise(problem, state, trial)
        findings = [
            _judge(data, problem.detector.points[user], noise) for user, data in users.items()
        ]
        if findings:
            turns, are_distinct, exceed_noise = np.transpose(findings)
            has_phases[trial] = turns.any()
            is_distorted[trial] = are_distinct.all() and exceed_noise.any() and not turns.any()
    return has_phases, is_distorted


def _equalise(problem: Problem, state: State, trial: int) -> tuple[dict[int, _Equalised], float]:
    """Return each user's equalised data, and the median chain's noise outside their channels."""
    cells = problem.frame.layout.on_subcarriers(state.channel[trial : trial + 1])[0]
    offsets = problem.radio.offsets(state.radio)[trial]
    parts: dict[int, list[list[np.ndarray]]] = {}
    energies, dof = np.zeros((2, problem.frame.layout.num_chains))
    for stack in problem.frame.data:
        samples = stack.samples[state.trials[trial]]
        users = np.flatnonzero(stack.is_active)
        channel = cells[stack.rows][..., users]
        if len(users) > samples.shape[1]:
            continue
        inverse = np.linalg.pinv(channel)
        values = inverse @ samples
        _, num_chains, length = samples.shape
        leverages = np.einsum("kmu,kum->km", channel, inverse).real
        energies[:num_chains] += abs2(samples - channel @ values).sum(axis=(0, 2))
        dof[:num_chains] += length * (1 - leverages).sum(axis=0)
        weights = 1 / np.einsum("kuu->ku", inverse @ hermitian(inverse)).real.clip(1e-30)
        for user in stack.senders.tolist():
            row = np.searchsorted(users, user)
            steady = values[:, row] * np.exp(-2j * np.pi * offsets[user] * stack.lags)
            columns = (steady, weights[:, row, None], stack.blocks[:, None], stack.lags)
            parts.setdefault(user, []).append([x.ravel() for x in np.broadcast_arrays(*columns)])
    equalised = {}
    for user, own in parts.items():
        values, weights, blocks, lags = map(np.concatenate, zip(*own, strict=True))
        kept = np.lexsort([lags, blocks])[:_MOST_VALUES]
        equalised[user] = _Equalised(values[kept], weights[kept], blocks[kept], lags[kept])
    is_known = dof > 1
    noise = np.median(energies[is_known] / dof[is_known]) if is_known.any() else np.inf
    return equalised, float(noise)


def _judge(data: _Equalised, points: np.ndarray, noise: float) -> tuple[bool, bool, bool]:
    """Say whether one user's symbols turn, form distinct clusters, and scatter beyond the noise."""
    blocks = labels_of(data.blocks)
    symbols = labels_of(data.blocks, data.lags)
    count = len(data.values)
    num_symbols = symbols.max() + 1
    errors = _errors(data, points, blocks)
    turns = False
    if count >= _FEWEST_SUBCARRIERS * num_symbols:
        # A rotated alphabet may have misled the fit to a false offset, which turns the data evenly.
        steady = _errors(_without_drift(data, points, symbols), points, blocks)
        errors = min(errors, steady, key=np.mean)
        left = _errors(data, points, symbols)
        gain = (errors.sum() - left.sum()) / num_symbols / (left.mean() + SETTINGS.noise_floor)
        is_evident = is_significant(gain / _BY_SEARCH, num_symbols / 2, count)
        turns = bool(is_evident and left.mean() < _LEFT_BY_PHASES * errors.mean())
        errors = left if turns else errors
    distances = abs2(points[:, None] - points)
    # Values that are spread evenly over a square cell of side d have the scatter d²/6.
    if_even = distances[distances > 0].min(initial=np.inf) / 6 * data.weights.mean()
    are_distinct = errors.mean() < _DISTINCT * if_even
    sizes = errors / data.weights
    is_noise_like = np.mean(sizes**2) > _LEAST_KURTOSIS * sizes.mean() ** 2
    ratio = errors.mean() / (noise + SETTINGS.noise_floor) / MODEL_MARGIN
    exceeds_noise = bool(is_noise_like and is_significant(ratio, count, count))
    return turns and are_distinct, are_distinct, exceeds_noise


def _lines(data: _Equalised, points: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, int]:
    """Strip the modulation by a power n. Return a phasor at n times each group's phase, and n."""
    order, exponent = stripping_power(points.tobytes())
    if not order:
        return np.ones(groups.max() + 1), 1
    stripped = np.abs(data.values) ** exponent * np.exp(1j * order * np.angle(data.values))
    reference = np.mean(np.abs(points) ** exponent * np.exp(1j * order * np.angle(points)))
    return sums_by(groups, data.weights * stripped) / reference, order


def _without_drift(data: _Equalised, points: np.ndarray, symbols: np.ndarray) -> _Equalised:
    """Undo the mean turn from each symbol to the next."""
    lines, order = _lines(data, points, symbols)
    lags = sums_by(symbols, data.lags) / np.bincount(symbols)
    is_next = np.isclose(np.diff(lags), 1)
    rate = np.angle((lines[1:] * lines[:-1].conj())[is_next].sum()) / order
    return replace(data, values=data.values * np.exp(-1j * rate * data.lags))


def _errors(data: _Equalised, points: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return the weighted squared distances from the `points`, after a phase for each group."""
    lines, order = _lines(data, points, groups)
    values = data.values / np.sqrt(np.average(abs2(data.values), weights=data.weights))
    values = values * np.exp(-1j * np.angle(lines) / order)[groups]
    for _ in range(_DECISION_STEPS):
        decided = points[abs2(values[:, None] - points).argmin(axis=1)]
        phases = np.angle(sums_by(groups, data.weights * values * decided.conj()))
        values = values * np.exp(-1j * phases)[groups]
    return data.weights * abs2(values - decided)
