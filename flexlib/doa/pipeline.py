"""The steps that the built-in DOA methods share: moments, a decomposition, an extraction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flexlib.arrays.domains import domain_of
from flexlib.arrays.geometry import Array, in_order
from flexlib.doa.counting import count_in_real_noise
from flexlib.doa.limits import Limits, one_fewer
from flexlib.doa.moments import Moments, sample_moments
from flexlib.doa.operations import operation_counts
from flexlib.doa.result import DoaEstimate
from flexlib.doa.sample_checks import (
    about_count,
    about_fit,
    about_ridges,
    about_samples,
)
from flexlib.doa.search import MAX_ITERATIONS, Peaks
from flexlib.doa.symbol_checks import symbol_doubts
from flexlib.frame.checks.antennas import are_silent
from flexlib.io.recordings.capture_checks import about_capture
from flexlib.io.recordings.recording import OneTrial
from flexlib.support.batching import Stopwatch, group_rows, join_trials, slices, take
from flexlib.support.checks import check_flag
from flexlib.support.coded_warnings import add_warnings, list_warnings
from flexlib.support.method import Method, Workload, keyword_options
from flexlib.support.sharing import shared

# Of the mean power. Most batches have no antenna this weak, and are spared the test for dead ones.
_MAY_BE_DEAD = 1e-4


@dataclass(frozen=True)
class Pipeline(Limits):
    """A DOA method. The keyword-only parameters of its two steps are its options."""

    name: str
    order: int
    decompose: Callable[..., Any]
    extract: Callable[..., Peaks]
    capacity: Callable[[Array], int] = one_fewer
    geometry: str = "any positions"
    arrays: tuple[str, ...] = ("line", "plane", "space")
    needs_rank: bool = True
    countable: bool = True
    # Table I of the paper counts the operations of its own methods only.
    in_paper: bool = False
    seconds_per_path: float = 0.0
    # A quicker way to the same angles for one unchecked trial (M, T), which may decline with None.
    lone: Callable[[np.ndarray, Array, int], DoaEstimate | None] | None = None

    def entry(self, summary: str) -> Method:
        symbols = "non-Gaussian symbols" if self.order == 4 else "any symbols"
        return Method(
            name=self.name,
            summary=summary,
            kind="doa",
            function=self,
            requires=f"data of {symbols}, the number of paths, {self.geometry}",
            needs=("num_sources",),
            arrays=self.arrays,
            shares="snapshots",
            cost=self._cost,
            counts=self._counts,
        )

    @property
    def options(self) -> list[str]:
        own = [*keyword_options(self.decompose), *keyword_options(self.extract)]
        return ["search_deg", *(["noncircular"] if self.order == 4 else []), *own]

    def __call__(self, y: Any, array: Array, num_sources: int | str, **options: Any) -> DoaEstimate:
        return self._estimate(y, array, num_sources, options, np.arange(len(array)))

    def unchecked(
        self, y: Any, array: Array, num_sources: int | str, **options: Any
    ) -> DoaEstimate:
        """The same angles, with no look for what would make them doubtful."""
        return self._estimate(y, array, num_sources, options, None)

    def _estimate(
        self,
        y: Any,
        array: Array,
        num_sources: int | str,
        options: dict[str, Any],
        labels: np.ndarray | None,
    ) -> DoaEstimate:
        """`labels` are the antennas' numbers for the warnings, or None for no checks."""
        sought = self._check_sources(array, num_sources, self._length(y, num_sources))
        domain = domain_of(array, options.get("search_deg"))
        watch, num_trials, grid_points = Stopwatch(), y.shape[0], 0
        directions = np.empty((num_trials, sought or len(array) - 1, array.dimensions))
        directions.fill(np.nan)
        counts, iterations = np.array([sought or 0] * num_trials), np.zeros(num_trials, dtype=int)
        doubts = list_warnings(num_trials, {})
        for part in slices(num_trials, self.trials_per_pass(array)):
            with watch.stage("statistic"):
                moments = self.moments(y, part, options)
            if self._dispensable(moments, array, sought) is not None:
                return self._without_dead(y, array, num_sources, sought, options, labels)
            if labels is not None:
                found = self._doubts(moments, y, part, array, sought, options, labels)
                add_warnings(doubts, part, found)
            groups: list[tuple[int, Any, Moments]] = [(sought, part, moments)] if sought else []
            if sought is None:
                with watch.stage("decomposition"):
                    counts[part] = count_in_real_noise(moments, y, part)
                self.check_solvable(array, counts[part].max(), moments.num_snapshots)
                for count in sorted(set(counts[part].tolist()) - {0}):
                    rows = np.flatnonzero(counts[part] == count)
                    groups.append((count, part.start + rows, moments.take(rows)))
            for count, at, own in groups:
                with watch.stage("decomposition"):
                    decomposed = self._decomposed(own, array, count, options)
                with watch.stage("extraction"):
                    peaks = call(self.extract, options, decomposed, count, domain)
                directions[at, :count], iterations[at], grid_points = peaks[:3]
                if labels is None:
                    continue
                add_warnings(doubts, at, about_fit(decomposed, peaks, own, array, self.order))
                if array.dimensions == 2 and count < len(array) - 1:
                    add_warnings(doubts, at, about_ridges(own, array, peaks.directions))
        if labels is not None and isinstance(y, OneTrial):
            messages = about_capture(
                y,
                moments,
                array,
                directions[0, : counts[0]],
                lambda z: self.unchecked(z[None], array, counts[0] or 1, **options).angles_deg[0],
            )
            add_warnings(doubts, slice(None), dict.fromkeys(messages, True))
        if labels is not None and sought is None:
            full = (
                f"num_sources='auto' counted {len(array) - 1} sources, the most that {len(array)} "
                "ports can show. There may be more, or the noise may not be white. Give the "
                "number if you know it."
            )
            add_warnings(doubts, slice(None), {full: counts == len(array) - 1})
        angles, elevations, _ = in_order(directions[:, : sought or counts.max()])
        return DoaEstimate(
            angles, counts, iterations, grid_points, watch.seconds, doubts, elevations
        )

    def _decomposed(
        self, moments: Moments, array: Array, count: int, options: dict[str, Any]
    ) -> Any:
        """A dense search and Newton's start from the same subspace."""
        own = [options.get(name) for name in keyword_options(self.decompose)]
        key = (self.decompose, array.coordinates.tobytes(), count, repr(own))
        return shared(moments, key, lambda: call(self.decompose, options, moments, array, count))

    def _doubts(
        self,
        moments: Moments,
        y: Any,
        part: slice,
        array: Array,
        sought: int | None,
        options: dict[str, Any],
        labels: np.ndarray,
    ) -> dict[str, Any]:
        doubts = about_samples(moments, y, part, labels)
        if left_out := getattr(y, "num_left_out", 0):
            doubts[
                f"{left_out} of {y.shape[2]} snapshots hold NaN, infinity or an empty cell, and "
                "were left out."
            ] = True
        if self.order == 4:
            doubts |= symbol_doubts(moments, options.get("noncircular", False))
        return doubts | (about_count(moments, array, sought) if sought and self.countable else {})

    def _dispensable(self, moments: Moments, array: Array, sought: int | None) -> np.ndarray | None:
        """Flag (B, M) the dead antennas that the method can do without, if there are any."""
        if not np.count_nonzero(moments.antenna_powers < _MAY_BE_DEAD):
            return None
        is_dead = are_silent(moments.antenna_powers)
        for trials in group_rows(is_dead):
            rest = array.select(np.flatnonzero(~is_dead[trials[0]]))
            is_dead[trials] &= self._can_solve(rest, sought or 1, moments.num_snapshots)
        return is_dead if is_dead.any() else None

    def _without_dead(
        self,
        y: Any,
        array: Array,
        num_sources: int | str,
        sought: int | None,
        options: dict[str, Any],
        labels: np.ndarray | None,
    ) -> DoaEstimate:
        """Estimate each trial from its live antennas, together with those that have the same."""
        is_dead = np.zeros(y.shape[:2], dtype=bool)
        for part in slices(len(is_dead), self.trials_per_pass(array)):
            found = self._dispensable(self.moments(y, part, options), array, sought)
            is_dead[part] = False if found is None else found
        groups = group_rows(is_dead)
        estimates = []
        for trials in groups:
            alive = np.flatnonzero(~is_dead[trials[0]])
            if isinstance(y, OneTrial):
                own = OneTrial(y.recording, y.rows[alive])
            else:
                own = y[np.ix_(trials, alive)]
            own_labels = None if labels is None else labels[alive]
            estimate = self._estimate(own, array.select(alive), num_sources, options, own_labels)
            if labels is not None and len(alive) < len(array):
                listed = ", ".join(map(str, np.delete(labels, alive)))
                message = f"antenna(s) {listed}, counting from 0, are all zero and were left out."
                assert estimate.warnings is not None
                add_warnings(estimate.warnings, slice(None), {message: True})
            estimates.append(estimate)
        return take(join_trials(estimates), np.concatenate(groups).argsort())

    def moments(self, snapshots: Any, trials: slice, options: dict[str, Any]) -> Moments:
        noncircular = check_flag("noncircular", options.get("noncircular", False))
        moments = shared(
            snapshots,
            (self.order, trials.start, trials.stop, noncircular),
            lambda: sample_moments(snapshots, self.order, trials, noncircular),
        )
        vars(moments).pop("eigen", None)  # Else only the first method would be charged for it.
        if getattr(snapshots, "is_covariance", False):
            return replace(moments, num_snapshots=self._length(snapshots, 1))
        return moments

    def trials_per_pass(self, array: Array) -> int:
        return min(1024, 2**17 // array.num_ports**self.order)

    def _cost(self, work: Workload) -> float:
        size = work.num_chains ** (self.order // 2)
        statistic = work.num_snapshots * (4e-9 * size + 2e-10 * size**2)
        return statistic + 2e-7 * size**2 + 1e-9 * size**3 + self.seconds_per_path * work.num_paths

    def _counts(self, estimate: Any, work: Workload, options: dict[str, Any]) -> dict[str, Any]:
        doa: DoaEstimate = estimate.doa
        columns = {"newton_iterations": doa.iterations}
        if self.in_paper:
            iterates = "max_iterations" in self.options
            limit = options.get("max_iterations", MAX_ITERATIONS) if iterates else 0
            size = (self.order, work.num_chains, work.num_snapshots, doa.grid_points)
            columns |= {f"ops_{stage}": n for stage, n in operation_counts(*size, limit).items()}
            columns["ops_extraction_used"] = operation_counts(*size, doa.iterations)["extraction"]
        return columns


def call(step: Callable[..., Any], options: dict[str, Any], *arguments: Any) -> Any:
    """Run a step with those of `options` that are its own."""
    own = {k: options[k] for k in keyword_options(step) if k in options} if options else {}
    return step(*arguments, **own)
