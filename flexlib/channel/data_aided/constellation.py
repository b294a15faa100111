"""What the equalised data show of why they do not fit: a phase for each symbol, or distortion.

Both leave clusters at the alphabet's points, which a wrong alphabet or a low SNR does not. A
*symbol* here is one time of one block, with all its subcarriers. The *scatter* of a value is its
squared distance from the nearest point, times its precision at unit noise.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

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
_SHARE_LEFT_BY_PHASES = 0.75
# The search over a symbol's phase saves this many times what one parameter saves in noise.
_SEARCH_ADVANTAGE = 2
# Clusters are distinct if their scatter is below this share of what evenly spread values have.
_DISTINCT_SHARE = 0.6
# Gaussian errors have a kurtosis of 2. Those from the points of another alphabet have under 1.5.
_LEAST_KURTOSIS = 1.6
# Decisions refine a phase this often. Few steps suffice, as the spectral line starts it close.
_DECISION_STEPS = 3
# So many of a user's values are examined at most, to save time.
_MOST_VALUES = 2**14
# It keeps a channel of zeros from dividing by zero.
_NOISE_GAIN_FLOOR = 1e-30


@dataclass(frozen=True)
class _Equalised:
    """One user's data `values` (n,) after zero forcing, at about unit power.

    `weights` are their precisions at unit noise. `blocks` and `lags` say when they were sent.
    """

    values: np.ndarray
    weights: np.ndarray
    blocks: np.ndarray
    lags: np.ndarray


class _Clusters(NamedTuple):
    """What one user's values show around the points of its alphabet."""

    has_symbol_phases: bool
    are_distinct: bool
    exceed_noise: bool


def explain_misfit(
    problem: Problem, state: State, is_unfit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Flag the trials (B,) whose symbols have phases of their own, and those with distortion.

    Only the trials that `is_unfit` (B,) marks are examined, and none gets both flags. Distortion
    leaves every user distinct clusters, of which some are wider than the noise explains.
    """
    has_symbol_phases = np.zeros(len(is_unfit), dtype=bool)
    is_distorted = np.zeros(len(is_unfit), dtype=bool)
    if problem.detector is None or problem.detector.points is None:
        return has_symbol_phases, is_distorted
    alphabets = problem.detector.points
    for trial in np.flatnonzero(is_unfit).tolist():
        data_by_user, noise = _equalise(problem, state, trial)
        users = [_examine(data, alphabets[user], noise) for user, data in data_by_user.items()]
        if any(clusters.has_symbol_phases for clusters in users):
            has_symbol_phases[trial] = True
        elif all(clusters.are_distinct for clusters in users):
            is_distorted[trial] = any(clusters.exceed_noise for clusters in users)
    return has_symbol_phases, is_distorted


def _equalise(problem: Problem, state: State, trial: int) -> tuple[dict[int, _Equalised], float]:
    """Return each user's data in one `trial`, ``x = H⁺y·exp(−2jπ·f·τ)``, and the noise variance.

    The noise is the median chain's in ``y − H·H⁺y``, where a sender's distortion does not reach. It
    is infinite if the users leave no dimension free.
    """
    layout = problem.frame.layout
    offsets = problem.radio.offsets(state.radio)[trial]
    cells = layout.on_cells(state.channel[None, trial], offsets[None])[0]
    parts_by_user: dict[int, list[_Equalised]] = {}
    noise_energy = np.zeros(layout.num_chains)
    noise_dof = np.zeros(layout.num_chains)
    for stack in problem.frame.data:
        samples = stack.samples[state.trials[trial]]
        _, num_chains, length = samples.shape
        active_users = np.flatnonzero(stack.is_active)
        if len(active_users) > num_chains:
            continue
        channel = cells[stack.rows][..., active_users]
        combiner = np.linalg.pinv(channel)
        values = combiner @ samples

        leverages = np.einsum("kmu,kum->km", channel, combiner).real
        noise_energy[:num_chains] += abs2(samples - channel @ values).sum(axis=(0, 2))
        noise_dof[:num_chains] += length * (1 - leverages).sum(axis=0)

        noise_gains = np.einsum("kuu->ku", combiner @ hermitian(combiner)).real
        weights = 1 / noise_gains.clip(_NOISE_GAIN_FLOOR)
        for user in stack.senders.tolist():
            row = np.searchsorted(active_users, user)
            derotated = values[:, row] * np.exp(-2j * np.pi * offsets[user] * stack.lags)
            part = _Equalised(
                values=derotated.ravel(),
                weights=weights[:, row].repeat(length),
                blocks=stack.blocks.repeat(length),
                lags=stack.lags.ravel(),
            )
            parts_by_user.setdefault(user, []).append(part)

    data_by_user = {user: _join_in_time(parts) for user, parts in parts_by_user.items()}
    shows_noise = noise_dof > 1
    if not shows_noise.any():
        return data_by_user, np.inf
    return data_by_user, float(np.median(noise_energy[shows_noise] / noise_dof[shows_noise]))


def _join_in_time(parts: list[_Equalised]) -> _Equalised:
    """Join a user's `parts` in the order of time, and keep the first `_MOST_VALUES`."""
    values = np.concatenate([part.values for part in parts])
    weights = np.concatenate([part.weights for part in parts])
    blocks = np.concatenate([part.blocks for part in parts])
    lags = np.concatenate([part.lags for part in parts])
    kept = np.lexsort([lags, blocks])[:_MOST_VALUES]
    return _Equalised(values[kept], weights[kept], blocks[kept], lags[kept])


def _examine(data: _Equalised, points: np.ndarray, noise: float) -> _Clusters:
    """Tell how one user's `data` cluster around its alphabet's `points`.

    The scatter is taken with a phase for each block, or for each symbol if that lowers it by far.
    """
    blocks = labels_of(data.blocks)
    symbols = labels_of(data.blocks, data.lags)
    num_symbols = symbols.max() + 1
    scatter = _scatter(data, points, blocks)
    needs_symbol_phases = False
    if len(data.values) >= _FEWEST_SUBCARRIERS * num_symbols:
        # A rotated alphabet may have misled the fit to a false offset, which turns the data evenly.
        without_drift = _scatter(_without_drift(data, points, symbols), points, blocks)
        if without_drift.mean() < scatter.mean():
            scatter = without_drift
        with_symbol_phases = _scatter(data, points, symbols)
        needs_symbol_phases = _do_symbol_phases_pay(scatter, with_symbol_phases, num_symbols)
        if needs_symbol_phases:
            scatter = with_symbol_phases
    are_distinct = _are_distinct(scatter, data.weights, points)
    return _Clusters(
        has_symbol_phases=needs_symbol_phases and are_distinct,
        are_distinct=are_distinct,
        exceed_noise=_exceeds_noise(scatter, data.weights, noise),
    )


def _do_symbol_phases_pay(before: np.ndarray, after: np.ndarray, num_symbols: int) -> bool:
    """Tell whether a phase for each symbol lowers the scatter (n,) by much, and beyond chance.

    The F test is of ``(Σ before − Σ after) / num_symbols`` against the mean scatter `after`.
    """
    saving_per_symbol = (before.sum() - after.sum()) / num_symbols
    ratio = saving_per_symbol / (after.mean() + SETTINGS.noise_floor)
    # A phase is one real parameter, which is half a complex degree of freedom.
    is_evident = is_significant(ratio / _SEARCH_ADVANTAGE, num_symbols / 2, len(after))
    return bool(is_evident and after.mean() < _SHARE_LEFT_BY_PHASES * before.mean())


def _are_distinct(scatter: np.ndarray, weights: np.ndarray, points: np.ndarray) -> bool:
    """Tell whether the `scatter` is well below that of values which ignore the `points`.

    Values that are spread evenly over a square cell of side d have the mean squared error d²/6.
    """
    squared_distances = abs2(points[:, None] - points)
    squared_side = squared_distances[squared_distances > 0].min(initial=np.inf)
    even_scatter = squared_side / 6 * weights.mean()
    return bool(scatter.mean() < _DISTINCT_SHARE * even_scatter)


def _exceeds_noise(scatter: np.ndarray, weights: np.ndarray, noise: float) -> bool:
    """Tell whether the errors look Gaussian, and their `scatter` exceeds the `noise` in an F test.

    Errors e look Gaussian if their kurtosis, ``mean |e|⁴ / (mean |e|²)²``, is near 2 or above.
    """
    squared_errors = scatter / weights
    is_noise_like = np.mean(squared_errors**2) > _LEAST_KURTOSIS * squared_errors.mean() ** 2
    ratio = scatter.mean() / (noise + SETTINGS.noise_floor) / MODEL_MARGIN
    return bool(is_noise_like and is_significant(ratio, len(scatter), len(scatter)))


def _scatter(data: _Equalised, points: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return ``weight·|x·exp(−jφ) − nearest point|²`` (n,), with a fitted phase φ for each group.

    `groups` (n,) labels the values x, which are scaled to unit power. Each φ starts from its
    group's spectral line, and is refined with hard decisions.
    """
    lines, symmetry = _spectral_lines(data, points, groups)
    values = data.values / np.sqrt(np.average(abs2(data.values), weights=data.weights))
    values = values * np.exp(-1j * np.angle(lines) / symmetry)[groups]
    for _ in range(_DECISION_STEPS):
        decisions = points[abs2(values[:, None] - points).argmin(axis=1)]
        phases = np.angle(sums_by(groups, data.weights * values * decisions.conj()))
        values = values * np.exp(-1j * phases)[groups]
    return data.weights * abs2(values - decisions)


def _without_drift(data: _Equalised, points: np.ndarray, symbols: np.ndarray) -> _Equalised:
    """Undo the mean turn from each symbol to the next, ``arg(Σ line[i + 1]·conj(line[i])) / m``."""
    lines, symmetry = _spectral_lines(data, points, symbols)
    symbol_lags = sums_by(symbols, data.lags) / np.bincount(symbols)
    are_adjacent = np.isclose(np.diff(symbol_lags), 1)
    turns = lines[1:] * lines[:-1].conj()
    radians_per_symbol = np.angle(turns[are_adjacent].sum()) / symmetry
    return replace(data, values=data.values * np.exp(-1j * radians_per_symbol * data.lags))


def _spectral_lines(
    data: _Equalised, points: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, int]:
    """Return each group's spectral line, whose phase is m times that of the group, and m.

    The line is equation (7) of docs/data-aided.md at f = 0, over that of the alphabet's `points`.
    If no power strips the modulation, all lines are 1.
    """
    symmetry, exponent = stripping_power(points.tobytes())
    if not symmetry:
        return np.ones(groups.max() + 1), 1

    def strip(values: np.ndarray) -> np.ndarray:
        return np.abs(values) ** exponent * np.exp(1j * symmetry * np.angle(values))

    lines = sums_by(groups, data.weights * strip(data.values))
    return lines / np.mean(strip(points)), symmetry
