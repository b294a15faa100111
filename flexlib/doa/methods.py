"""The table of DOA methods: each is a decomposition of moments and an extraction of angles."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from flexlib.arrays.linear import LinearArray
from flexlib.doa import baselines, separation
from flexlib.doa.moments import Moments, sample_moments
from flexlib.doa.search import Peaks, grid_search, newton_search
from flexlib.doa.subspace import covariance_subspace, difference_subspace, sum_subspace
from flexlib.support.checks import check_flag, check_name, format_bytes, keyword_options

# By the order of the statistic, whose matrix has M**order entries.
MAX_PORTS = {2: 2048, 4: 32}


@dataclass(frozen=True)
class DoaMethod:
    summary: str
    order: int
    decompose: Callable[..., Any]
    extract: Callable[..., Peaks]
    # The most sources on an array; 0 if the array is not of the method's `geometry`.
    capacity: Callable[[LinearArray], int]
    geometry: str = "any positions"
    # Whether each source needs a snapshot of its own, for the statistic to have the rank.
    needs_rank: bool = True
    # Table I of the paper counts the operations of its own methods only.
    in_paper: bool = True
    # Whether the paths are those that the covariance's rank counts, so that "auto" can work.
    countable: bool = True

    @property
    def options(self) -> list[str]:
        own = [*keyword_options(self.decompose), *keyword_options(self.extract)]
        return ["search_deg", *(["noncircular"] if self.order == 4 else []), *own]

    def moments(self, snapshots: Any, trials: slice, options: dict[str, Any]) -> Moments:
        noncircular = check_flag("noncircular", options.get("noncircular", False))
        return sample_moments(snapshots, self.order, trials, noncircular)


def _one_fewer(array: LinearArray) -> int:
    return array.num_ports - 1


def _sum_freedom(array: LinearArray) -> int:
    return array.degrees_of_freedom("sum")


_UNIFORM = "evenly spaced ports"
_LATTICE = f"ports on a lattice of at most {baselines.MAX_LATTICE} pitches"

DOA_METHODS = {
    "soc-music": DoaMethod(
        "covariance, dense grid", 2, covariance_subspace, grid_search, _one_fewer
    ),
    "soc-newton-music": DoaMethod(
        "covariance, Newton refinement", 2, covariance_subspace, newton_search, _one_fewer
    ),
    "foc-music": DoaMethod(
        "cumulants on the difference co-array, dense grid",
        4,
        difference_subspace,
        grid_search,
        LinearArray.degrees_of_freedom,
    ),
    "foc-newton-music": DoaMethod(
        "cumulants on the difference co-array, Newton refinement",
        4,
        difference_subspace,
        newton_search,
        LinearArray.degrees_of_freedom,
    ),
    "foc-music-sum": DoaMethod(
        "cumulants on the sum co-array, dense grid", 4, sum_subspace, grid_search, _sum_freedom
    ),
    "root-music": DoaMethod(
        "covariance, roots of the MUSIC polynomial",
        2,
        covariance_subspace,
        baselines.polynomial_roots,
        baselines.root_capacity,
        _LATTICE,
        in_paper=False,
    ),
    "esprit": DoaMethod(
        "covariance, rotation between shifted subarrays",
        2,
        covariance_subspace,
        baselines.shift_rotation,
        baselines.esprit_capacity,
        _UNIFORM,
        in_paper=False,
    ),
    "smoothed-music": DoaMethod(
        "forward-backward smoothing, for coherent paths or a single snapshot",
        2,
        baselines.smoothed_subspace,
        newton_search,
        baselines.smoothing_capacity,
        _UNIFORM,
        needs_rank=False,
        in_paper=False,
        countable=False,
    ),
    "coarray-music": DoaMethod(
        "covariance on the difference co-array, for more sources than ports",
        2,
        baselines.coarray_subspace,
        newton_search,
        baselines.coarray_capacity,
        f"{_LATTICE}, two of them one pitch apart",
        in_paper=False,
    ),
    "foc-separation": DoaMethod(
        "blind separation of users, then each user's coherent paths",
        4,
        separation.separate_users,
        separation.fit_user_paths,
        separation.separation_capacity,
        in_paper=False,
        countable=False,
    ),
}


def find_method(name: str, options: dict[str, Any]) -> DoaMethod:
    check_name("DOA method", name, DOA_METHODS)
    for option in options:
        check_name(f"option of {name}", option, DOA_METHODS[name].options)
    return DOA_METHODS[name]


def check_solvable(name: str, array: LinearArray, num_sources: int, num_snapshots: int) -> None:
    """Refuse what the method cannot do on this array, and name the methods that can."""
    method, size = DOA_METHODS[name], array.num_ports
    if size < 2:
        raise ValueError("one port cannot tell directions: use at least 2.")
    if size > MAX_PORTS[method.order]:
        # The statistic, its eigenvectors and the solver's workspace.
        needed = format_bytes(6 * 16 * size**method.order)
        problem = (
            f"takes at most {MAX_PORTS[method.order]} ports; {size} would need {needed} a trial"
        )
    elif (capacity := method.capacity(array)) == 0:
        problem = f"needs {method.geometry}, which this array does not have"
    elif num_sources > capacity:
        problem = f"resolves at most {capacity} sources on these {size} ports, not {num_sources}"
    elif method.needs_rank and num_snapshots < max(num_sources, method.order - 1):
        problem = f"cannot resolve {num_sources} sources from {num_snapshots} snapshots"
    else:
        return
    able = [
        other_name
        for other_name, other in DOA_METHODS.items()
        if size <= MAX_PORTS[other.order]
        and other.capacity(array) >= num_sources
        and (not other.needs_rank or num_snapshots >= max(num_sources, other.order - 1))
    ]
    mend = f"Use {' or '.join(able)}." if able else "No method can: change the ports or the count."
    raise ValueError(f"{name} {problem}. {mend}")
