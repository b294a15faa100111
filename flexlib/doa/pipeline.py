"""The steps that the built-in DOA methods share: moments, a decomposition, an extraction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flexlib.arrays.linear import LinearArray
from flexlib.doa.counting import count_in_real_noise
from flexlib.doa.methods import DOA_METHODS
from flexlib.doa.moments import MAX_PORTS, Moments, sample_moments
from flexlib.doa.operations import operation_counts
from flexlib.doa.result import DoaEstimate
from flexlib.doa.sample_checks import (
    about_count,
    about_fit,
    about_samples,
    dead_antennas,
)
from flexlib.doa.search import MAX_ITERATIONS, Peaks
from flexlib.doa.streaming import OneTrial
from flexlib.doa.subspace import Subspace
from flexlib.doa.symbol_checks import symbol_doubts
from flexlib.fitting.sector import FULL_RANGE, Sector
from flexlib.support.batching import Stopwatch, slices
from flexlib.support.checks import check_count, check_flag, check_name, format_bytes
from flexlib.support.doubts import add_doubts, list_doubts
from flexlib.support.method import Method, Workload, keyword_options


def one_fewer(array: LinearArray) -> int:
    return array.num_ports - 1


@dataclass(frozen=True)
class Pipeline:
    """A DOA method. The keyword-only parameters of its two steps are its options."""

    name: str
    order: int
    decompose: Callable[..., Any]
    extract: Callable[..., Peaks]
    # The most sources on an array; 0 if the array is not of the method's `geometry`.
    capacity: Callable[[LinearArray], int] = one_fewer
    geometry: str = "any positions"
    # Whether each source needs a snapshot of its own, for the statistic to have the rank.
    needs_rank: bool = True
    # Whether the paths are those that the covariance's rank counts, so that "auto" can work.
    countable: bool = True
    # Table I of the paper counts the operations of its own methods only.
    in_paper: bool = False
    seconds_per_path: float = 0.0

    def entry(self, summary: str) -> Method:
        symbols = "non-Gaussian symbols" if self.order == 4 else "any symbols"
        return Method(
            name=self.name,
            summary=summary,
            kind="doa",
            function=self,
            requires=f"data of {symbols}, the number of paths, {self.geometry}",
            needs=("num_sources",),
            cost=self._cost,
            counts=self._counts,
        )

    @property
    def options(self) -> list[str]:
        own = [*keyword_options(self.decompose), *keyword_options(self.extract)]
        return ["search_deg", *(["noncircular"] if self.order == 4 else []), *own]

    def __call__(
        self, y: Any, array: LinearArray, num_sources: int | str, **options: Any
    ) -> DoaEstimate:
        return self._estimate(y, array, num_sources, options, np.arange(len(array)))

    def _estimate(
        self,
        y: Any,
        array: LinearArray,
        num_sources: int | str,
        options: dict[str, Any],
        labels: np.ndarray,
    ) -> DoaEstimate:
        sought = self._check_sources(array, num_sources, self._length(y, num_sources))
        sector = Sector.of(array, options.get("search_deg", FULL_RANGE))
        watch, num_trials, grid_points = Stopwatch(), y.shape[0], 0
        sines = np.full((num_trials, sought or array.num_ports - 1), np.nan)
        counts, iterations = np.full(num_trials, sought or 0), np.zeros(num_trials, dtype=int)
        doubts = list_doubts(num_trials, {})
        for part in slices(num_trials, self.trials_per_pass(array)):
            with watch.stage("statistic"):
                moments = self.moments(y, part, options)
            if num_trials == 1 and (is_dead := dead_antennas(moments)).any():
                rest = array.select(np.flatnonzero(~is_dead))
                if len(rest) > 1 and not self._problem(rest, sought or 1, moments.num_snapshots):
                    return self._without(is_dead, y, rest, num_sources, options)
            if sought is None:
                with watch.stage("decomposition"):
                    counts[part] = count_in_real_noise(moments, y, part)
                self.check_solvable(array, counts[part].max(), moments.num_snapshots)
            for count in [sought] if sought else sorted(set(counts[part].tolist()) - {0}):
                rows = np.flatnonzero(counts[part] == count)
                with watch.stage("decomposition"):
                    decomposed = call(self.decompose, options, moments.take(rows), array, count)
                with watch.stage("extraction"):
                    peaks = call(self.extract, options, decomposed, count, sector)
                sines[part][rows, :count], iterations[part][rows] = peaks.sines, peaks.iterations
                grid_points = peaks.grid_points
                if isinstance(decomposed, Subspace):
                    add_doubts(doubts, part.start + rows, about_fit(decomposed, peaks.sines))
            add_doubts(doubts, part, self._doubts(moments, y, part, array, sought, options, labels))
        if sought is None:
            full = (
                f"num_sources='auto' counted {len(array) - 1} sources, the most that {len(array)} "
                "ports can show. There may be more, or the noise may not be white. Give the "
                "number if you know it."
            )
            add_doubts(doubts, slice(None), {full: counts == len(array) - 1})
        angles = np.sort(np.degrees(np.arcsin(sines)), axis=1)[:, : counts.max()]
        return DoaEstimate(angles, counts, iterations, grid_points, watch.seconds, doubts)

    def _doubts(
        self,
        moments: Moments,
        y: Any,
        part: slice,
        array: LinearArray,
        sought: int | None,
        options: dict[str, Any],
        labels: np.ndarray,
    ) -> dict[str, Any]:
        doubts = about_samples(moments, y, part, labels)
        if left_out := getattr(y, "num_left_out", 0):
            doubts[
                f"{left_out} of {y.shape[2]} snapshots hold NaN or infinity, and were left out."
            ] = True
        if self.order == 4:
            doubts |= symbol_doubts(moments, options.get("noncircular", False))
        return doubts | (about_count(moments, array, sought) if sought and self.countable else {})

    def _without(
        self,
        is_dead: np.ndarray,
        y: Any,
        rest: LinearArray,
        num_sources: int | str,
        options: dict[str, Any],
    ) -> DoaEstimate:
        alive = np.flatnonzero(~is_dead)
        y = OneTrial(y.recording, alive) if isinstance(y, OneTrial) else y[:, alive]
        estimate = self._estimate(y, rest, num_sources, options, alive)
        listed = ", ".join(map(str, np.flatnonzero(is_dead)))
        message = f"antenna(s) {listed}, counting from 0, are all zero and were left out."
        assert estimate.warnings is not None
        add_doubts(estimate.warnings, slice(None), {message: True})
        return estimate

    def _length(self, y: Any, num_sources: int | str) -> int:
        """The number of snapshots; of a covariance matrix, those that made it."""
        if not getattr(y, "is_covariance", False):
            return y.shape[2]
        if self.order == 4:
            raise ValueError(
                f"{self.name} needs snapshots, and this is a covariance matrix. Use "
                "soc-newton-music."
            )
        if num_sources == "auto" and not y.recording.num_averaged:
            raise ValueError(
                "to count the sources of a covariance matrix, say how many snapshots made it, with "
                "--num-snapshots. Or give the number of sources."
            )
        return y.recording.num_averaged or y.shape[2]

    def moments(self, snapshots: Any, trials: slice, options: dict[str, Any]) -> Moments:
        noncircular = check_flag("noncircular", options.get("noncircular", False))
        moments = sample_moments(snapshots, self.order, trials, noncircular)
        if getattr(snapshots, "is_covariance", False):
            return replace(moments, num_snapshots=self._length(snapshots, 1))
        return moments

    def trials_per_pass(self, array: LinearArray) -> int:
        return min(1024, 2**17 // array.num_ports**self.order)

    def check_solvable(self, array: LinearArray, num_sources: int, num_snapshots: int) -> None:
        """Refuse what the method cannot do on this array, and name the methods that can."""
        if array.num_ports < 2:
            raise ValueError("one port cannot tell directions: use at least 2.")
        if problem := self._problem(array, num_sources, num_snapshots):
            able = [
                name
                for name, other in DOA_METHODS.items()
                if isinstance(other.function, Pipeline)
                and not other.function._problem(array, num_sources, num_snapshots)
            ]
            mend = "No method can: change the ports or the count."
            raise ValueError(f"{self.name} {problem}. {f'Use {_either(able)}.' if able else mend}")

    def _problem(self, array: LinearArray, num_sources: int, num_snapshots: int) -> str | None:
        size, limit = array.num_ports, MAX_PORTS[self.order]
        if size > limit:
            # The statistic, its eigenvectors and the solver's workspace.
            needed = format_bytes(6 * 16 * size**self.order)
            return f"takes at most {limit} ports; {size} would need {needed} a trial"
        if (capacity := self.capacity(array)) == 0:
            return f"needs {self.geometry}, which this array does not have"
        if num_sources > capacity:
            return f"resolves at most {capacity} sources on these {size} ports, not {num_sources}"
        if self.needs_rank and num_snapshots < max(num_sources, self.order - 1):
            return f"cannot resolve {num_sources} sources from {num_snapshots} snapshots"
        return None

    def _check_sources(self, array: LinearArray, num_sources: int | str, length: int) -> int | None:
        """The number of sources to seek, or None if they are to be counted."""
        if not isinstance(num_sources, str):
            count = check_count("num_sources", num_sources)
            self.check_solvable(array, count, length)
            return count
        check_name("num_sources", num_sources, ["auto"])
        if not self.countable:
            raise ValueError(
                f"num_sources='auto' counts independent signals, and {self.name} is for coherent "
                "paths, which count as one. Give the number of paths."
            )
        if length < 2 * array.num_ports:
            raise ValueError(
                f"num_sources='auto' needs at least {2 * array.num_ports} snapshots on "
                f"{array.num_ports} ports, and there are {length}. Give the number of sources."
            )
        self.check_solvable(array, 1, length)
        return None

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
    return step(*arguments, **{k: options[k] for k in keyword_options(step) if k in options})


def _either(names: list[str]) -> str:
    return " or ".join(names)
