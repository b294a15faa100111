"""The steps that the built-in DOA methods share: moments, a decomposition, an extraction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flexlib.arrays.domains import domain_of
from flexlib.arrays.geometry import Array, sorted_angles
from flexlib.doa.counting import count_in_real_noise
from flexlib.doa.fit_checks import check_full_count, check_peaks, check_rank, check_ridges
from flexlib.doa.limits import Limits
from flexlib.doa.moments import Moments, sample_moments
from flexlib.doa.operations import operation_counts
from flexlib.doa.pooling import EarlierFrames, Pooled, PooledStatistics, is_worth_keeping, pool
from flexlib.doa.result import DoaEstimate
from flexlib.doa.sample_checks import check_left_out, check_samples, check_symbols
from flexlib.doa.search import MAX_ITERATIONS, Peaks
from flexlib.doa.snapshots import ArraySource, DirectionFit, SnapshotSource
from flexlib.frame.checks.antennas import are_silent
from flexlib.support.batching import Stopwatch, group_rows, join_trials, slices, take
from flexlib.support.checks import check_flag
from flexlib.support.coded_warnings import add_warnings, coded, list_warnings
from flexlib.support.method import Method, Workload, keyword_options
from flexlib.support.sharing import shared

# Of the mean power. Most batches have no antenna this weak, and are spared the test for dead ones.
_MAY_BE_DEAD = 1e-4
# The trials of one pass are bounded by their number, and by the entries of their statistics.
_MAX_TRIALS_PER_PASS = 1024
_MAX_ENTRIES_PER_PASS = 2**17


@dataclass(frozen=True, kw_only=True)
class Pipeline(Limits):
    """A DOA method. The keyword-only parameters of its two steps are its options.

    Attributes
    ----------
    decompose : callable
        ``decompose(moments, array, num_sources)`` returns what `extract` takes, often a `Subspace`.
    extract : callable
        ``extract(decomposition, num_sources, domain)`` returns the `Peaks`.
    in_paper : bool
        Whether Table I of the paper counts its operations.
    seconds_per_path : float
        The CPU time that each path adds to a trial.
    pools : bool
        Whether it can work on the statistics of several frames, whose paths differ in their gains.
    shortcut : callable or None
        A quicker way to the same angles for one unchecked trial (M, T). It may decline with None.
    """

    decompose: Callable[..., Any]
    extract: Callable[..., Peaks]
    in_paper: bool = False
    seconds_per_path: float = 0.0
    pools: bool = True
    shortcut: Callable[[np.ndarray, Array, int], DoaEstimate | None] | None = None

    def entry(self, summary: str) -> Method:
        """Return the entry for the table of methods."""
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
            cost=self._seconds_per_trial,
            counts=self._record_columns,
        )

    @property
    def options(self) -> list[str]:
        """List the names of the method's options."""
        common = ["search_deg", "noncircular"] if self.order == 4 else ["search_deg"]
        return [*common, *keyword_options(self.decompose), *keyword_options(self.extract)]

    def __call__(
        self, y: np.ndarray, array: Array, num_sources: int | str, **options: Any
    ) -> DoaEstimate:
        """Estimate the directions in snapshots `y` (B, M, T), as every method's function does."""
        return self.estimate(ArraySource(y), array, num_sources, options)

    def estimate(
        self,
        source: SnapshotSource,
        array: Array,
        num_sources: int | str,
        options: dict[str, Any],
        check: bool = True,
    ) -> DoaEstimate:
        """Estimate each trial's directions. `check=False` only skips the warnings."""
        antenna_numbers = np.arange(len(array)) if check else None
        return _PipelineRun(self, source, array, num_sources, options, antenna_numbers).run()

    def refine(
        self,
        y: np.ndarray,
        array: Array,
        num_sources: int | str,
        options: dict[str, Any],
        earlier: EarlierFrames | None,
    ) -> tuple[DoaEstimate, PooledStatistics | None]:
        """Estimate the directions from snapshots `y` (B, M, T), pooled with any `earlier` frames.

        The statistics for the next frame follow, unless the method cannot pool them.
        """
        run = _PipelineRun(self, ArraySource(y), array, num_sources, options, np.arange(len(array)))
        if not self.pools or not is_worth_keeping(self.order, len(array)):
            return run.run(), None
        passes: list[PooledStatistics] = []

        def with_earlier(moments: Moments, trials: slice) -> Moments:
            pooled = Pooled(moments, 0)
            if earlier is not None:
                pooled = pool(moments, y[trials], array, take(earlier, trials))
            passes.append(PooledStatistics.of(pooled.moments, array, pooled.num_earlier))
            return pooled.moments

        estimate = run.run(with_earlier)
        # A run that meets a dead antenna starts again without it, and pools nothing.
        is_complete = sum(len(part.covariance) for part in passes) == len(y)
        return estimate, join_trials(passes) if is_complete else None

    def moments(self, source: SnapshotSource, trials: slice, options: dict[str, Any]) -> Moments:
        """Return the moments of some `trials`, which the methods of a study's job share."""
        noncircular = check_flag("noncircular", options.get("noncircular", False))
        moments = shared(
            source.samples,
            (self.order, trials.start, trials.stop, noncircular),
            lambda: sample_moments(source, self.order, trials, noncircular),
        )
        moments.forget_eigen()  # Else only the first method would be charged for it.
        if source.is_time_series:
            return moments
        return replace(moments, num_snapshots=self.count_snapshots(source))

    def trials_per_pass(self, array: Array) -> int:
        """Return how many trials go through the steps together."""
        return min(_MAX_TRIALS_PER_PASS, _MAX_ENTRIES_PER_PASS // array.num_ports**self.order)

    def _seconds_per_trial(self, work: Workload) -> float:
        """Predict a trial's CPU time, from the size of the statistic's matrix."""
        size = work.num_chains ** (self.order // 2)
        statistic = work.num_snapshots * (4e-9 * size + 2e-10 * size**2)
        decomposition = 2e-7 * size**2 + 1e-9 * size**3
        extraction = self.seconds_per_path * work.num_paths * (1 + work.num_chains / 32)
        return statistic + decomposition + extraction

    def _record_columns(
        self, estimate: Any, work: Workload, options: dict[str, Any]
    ) -> dict[str, Any]:
        """Return a study's columns of Newton's steps and, for the paper's methods, operations."""
        doa: DoaEstimate = estimate.doa
        columns = {"newton_iterations": doa.iterations}
        if not self.in_paper:
            return columns
        uses_newton = "max_iterations" in self.options
        max_iterations = options.get("max_iterations", MAX_ITERATIONS) if uses_newton else 0
        sizes = (self.order, work.num_chains, work.num_snapshots, doa.grid_points)
        for stage, count in operation_counts(*sizes, max_iterations).items():
            columns[f"ops_{stage}"] = count
        columns["ops_extraction_used"] = operation_counts(*sizes, doa.iterations)["extraction"]
        return columns


def call_step(step: Callable[..., Any], options: dict[str, Any], *arguments: Any) -> Any:
    """Call a `step` with its `arguments`, and with those of the `options` that it takes."""
    if not options:
        return step(*arguments)
    keywords = {name: options[name] for name in keyword_options(step) if name in options}
    return step(*arguments, **keywords)


class _PipelineRun:
    """One call of a `Pipeline`, which fills in the results of its B trials pass by pass.

    `antenna_numbers` (M,) are what the warnings call the antennas. None turns the checks off.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        source: SnapshotSource,
        array: Array,
        num_sources: int | str,
        options: dict[str, Any],
        antenna_numbers: np.ndarray | None,
    ) -> None:
        """Refuse what the method cannot do, and make room for the results."""
        self.pipeline = pipeline
        self.source = source
        self.array = array
        self.options = options
        self.antenna_numbers = antenna_numbers
        self.is_checked = antenna_numbers is not None
        # None if the sources are to be counted.
        self.num_sought = pipeline.check_num_sources(source, array, num_sources)
        self.domain = domain_of(array, options.get("search_deg"))

        num_trials = source.shape[0]
        max_sources = self.num_sought or len(array) - 1
        self.directions = np.empty((num_trials, max_sources, array.dimensions))
        self.directions.fill(np.nan)
        self.source_counts = np.array([self.num_sought or 0] * num_trials)
        self.iterations = np.zeros(num_trials, dtype=int)
        self.grid_points = 0
        self.warnings = list_warnings(num_trials, {})
        self.stopwatch = Stopwatch()

    def run(self, with_earlier: Callable[[Moments, slice], Moments] | None = None) -> DoaEstimate:
        """Take all trials through the steps and the checks, and return their estimate.

        `with_earlier` turns the moments of some trials into those in which directions are sought.
        """
        for trials in slices(self.source.shape[0], self.pipeline.trials_per_pass(self.array)):
            with self.stopwatch.stage("statistic"):
                moments = self.pipeline.moments(self.source, trials, self.options)
            if self._find_droppable_antennas(moments) is not None:
                return self._run_without_dead_antennas()
            if self.is_checked:
                self._check_moments(moments, trials)
            pooled = moments
            if with_earlier is not None:
                with self.stopwatch.stage("statistic"):
                    pooled = with_earlier(moments, trials)
            if self.num_sought is None:
                self._count_and_locate(moments, pooled, trials)
            else:
                self._locate(pooled, trials, self.num_sought)
            if self.is_checked:
                self._check_result(moments, trials)

        max_sources = self.num_sought or self.source_counts.max()
        angles_deg, elevations_deg, _ = sorted_angles(self.directions[:, :max_sources])
        return DoaEstimate(
            angles_deg,
            self.source_counts,
            self.iterations,
            self.grid_points,
            self.stopwatch.seconds,
            self.warnings,
            elevations_deg,
        )

    def _count_and_locate(self, moments: Moments, pooled: Moments, trials: slice) -> None:
        """Count each trial's sources in its own `moments`, and locate them in the `pooled` ones."""
        with self.stopwatch.stage("decomposition"):
            counts = count_in_real_noise(moments, self.source, trials)
        self.source_counts[trials] = counts
        self.pipeline.check_solvable(self.array, counts.max(), moments.num_snapshots)
        for count in sorted(set(counts.tolist()) - {0}):
            rows = np.flatnonzero(counts == count)
            self._locate(pooled.take(rows), trials.start + rows, count)

    def _locate(self, moments: Moments, trials: slice | np.ndarray, num_sources: int) -> None:
        """Decompose the `moments` of some `trials`, extract their directions, and check those."""
        pipeline, array = self.pipeline, self.array
        with self.stopwatch.stage("decomposition"):
            decomposition = self._decompose(moments, num_sources)
        with self.stopwatch.stage("extraction"):
            peaks = call_step(
                pipeline.extract, self.options, decomposition, num_sources, self.domain
            )
        self.directions[trials, :num_sources] = peaks.directions
        self.iterations[trials] = peaks.iterations
        self.grid_points = peaks.grid_points
        if not self.is_checked:
            return
        flags = check_peaks(decomposition, peaks, moments, array, pipeline.order)
        if array.dimensions == 2 and num_sources < len(array) - 1:
            flags |= check_ridges(moments, array, peaks.directions)
        add_warnings(self.warnings, trials, flags)

    def _decompose(self, moments: Moments, num_sources: int) -> Any:
        """Return the decomposition, which a dense search and Newton's share in a study's job."""
        step = self.pipeline.decompose
        option_values = [self.options.get(name) for name in keyword_options(step)]
        key = (step, self.array.coordinates.tobytes(), num_sources, repr(option_values))
        return shared(
            moments, key, lambda: call_step(step, self.options, moments, self.array, num_sources)
        )

    def _check_moments(self, moments: Moments, trials: slice) -> None:
        """Add the warnings that need no directions."""
        assert self.antenna_numbers is not None
        flags = check_samples(moments, self.source, trials, self.antenna_numbers)
        flags |= check_left_out(self.source)
        if self.pipeline.order == 4:
            flags |= check_symbols(moments, self.options.get("noncircular", False))
        if self.num_sought is not None and self.pipeline.countable:
            flags |= check_rank(moments, self.array, self.num_sought)
        add_warnings(self.warnings, trials, flags)

    def _check_result(self, moments: Moments, trials: slice) -> None:
        """Add the warnings of the snapshots' own source, and those about the count."""
        counts = self.source_counts[trials]
        fit = DirectionFit(
            self.array,
            moments.covariance,
            moments.num_snapshots,
            self.directions[trials],
            counts,
            self._estimate_other_angles,
        )
        add_warnings(self.warnings, trials, self.source.check_fit(fit))
        if self.num_sought is None:
            add_warnings(self.warnings, trials, check_full_count(counts, len(self.array)))

    def _estimate_other_angles(self, y: np.ndarray, num_sources: int) -> np.ndarray:
        """Return the angles (K,) that the same method finds in other snapshots `y` (M, T)."""
        estimate = self.pipeline.estimate(
            ArraySource(y[None]), self.array, num_sources, self.options, check=False
        )
        return estimate.angles_deg[0]

    def _find_droppable_antennas(self, moments: Moments) -> np.ndarray | None:
        """Flag the dead antennas (B, M) that the method can do without; None if there are none."""
        if not np.count_nonzero(moments.antenna_powers < _MAY_BE_DEAD):
            return None
        is_dead = are_silent(moments.antenna_powers)
        for trials in group_rows(is_dead):
            live_array = self.array.select(np.flatnonzero(~is_dead[trials[0]]))
            if not self.pipeline.can_solve(live_array, self.num_sought or 1, moments.num_snapshots):
                is_dead[trials] = False
        return is_dead if is_dead.any() else None

    def _run_without_dead_antennas(self) -> DoaEstimate:
        """Estimate each trial from its live antennas, together with those that have the same."""
        is_dead = np.zeros(self.source.shape[:2], dtype=bool)
        for trials in slices(len(is_dead), self.pipeline.trials_per_pass(self.array)):
            moments = self.pipeline.moments(self.source, trials, self.options)
            is_droppable = self._find_droppable_antennas(moments)
            if is_droppable is not None:
                is_dead[trials] = is_droppable
        groups = group_rows(is_dead)
        estimates = [self._run_on(group, np.flatnonzero(~is_dead[group[0]])) for group in groups]
        original_order = np.concatenate(groups).argsort()
        return take(join_trials(estimates), original_order)

    def _run_on(self, trials: np.ndarray, antennas: np.ndarray) -> DoaEstimate:
        """Estimate some `trials` from some `antennas`, and warn of those that are left out."""
        numbers = self.antenna_numbers
        estimate = _PipelineRun(
            self.pipeline,
            self.source.select(trials, antennas),
            self.array.select(antennas),
            self.num_sought or "auto",
            self.options,
            None if numbers is None else numbers[antennas],
        ).run()
        if numbers is not None and len(antennas) < len(self.array):
            dead = ", ".join(map(str, np.delete(numbers, antennas)))
            message = coded(
                "dead-chain", f"antenna(s) {dead}, counting from 0, are all zero and were left out."
            )
            assert estimate.warnings is not None
            add_warnings(estimate.warnings, slice(None), {message: True})
        return estimate
