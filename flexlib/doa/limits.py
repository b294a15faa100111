"""What a DOA method cannot do, and which methods can."""

from collections.abc import Callable
from typing import Any

from flexlib.arrays.domains.patch import ON_ONE_LINE
from flexlib.arrays.geometry import Array
from flexlib.doa.methods import DOA_METHODS
from flexlib.doa.moments import MAX_PORTS
from flexlib.support.checks import check_count, check_name, format_bytes


class TooManySourcesError(ValueError):
    """Raised when a method is asked for more sources than it resolves on the array."""


def one_fewer(array: Array) -> int:
    """Off a line, a direction takes two equations."""
    return len(array) - min(array.dimensions, 2)


class Limits:
    name: str
    order: int
    # The most sources on an array; 0 if the array is not of the method's `geometry`.
    capacity: Callable[[Array], int]
    geometry: str
    arrays: tuple[str, ...]
    # Whether each source needs a snapshot of its own, for the statistic to have the rank.
    needs_rank: bool
    # Whether the paths are those that the covariance's rank counts, so that "auto" can work.
    countable: bool

    def check_solvable(self, array: Array, num_sources: int, num_snapshots: int) -> None:
        """Refuse what the method cannot do on this array, and name the methods that can."""
        if array.num_ports < 2:
            raise ValueError("one port cannot tell directions: use at least 2.")
        if array.is_flat:
            raise ValueError(ON_ONE_LINE)
        if problem := self._problem(array, num_sources, num_snapshots):
            able = [
                name
                for name, other in DOA_METHODS.items()
                if isinstance(other.function, Limits)
                and not other.function._problem(array, num_sources, num_snapshots)
            ]
            mend = (
                f"Use one of: {', '.join(able)}."
                if able
                else "No method can: change the ports or the count."
            )
            error = TooManySourcesError if problem.startswith("resolves at most") else ValueError
            raise error(f"{self.name} {problem}. {mend}")

    def _can_solve(self, array: Array, num_sources: int, num_snapshots: int) -> bool:
        return len(array) > 1 and not (
            array.is_flat or self._problem(array, num_sources, num_snapshots)
        )

    def _problem(self, array: Array, num_sources: int, num_snapshots: int) -> str | None:
        size, limit = array.num_ports, MAX_PORTS[self.order]
        if array.geometry not in self.arrays:
            return "needs ports on a line"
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

    def _check_sources(self, array: Array, num_sources: int | str, length: int) -> int | None:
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
