"""The two classic spectra: Bartlett's delay-and-sum, and Capon's minimum variance (MVDR).

For the covariance R, they are the peaks of ``aᴴ·R·a`` and of ``1 / (aᴴ·R⁻¹·a)``.

References
----------
Capon, Proc. IEEE 57(8), 1969. Krim and Viberg, IEEE Signal Process. Mag. 13(4), 1996.
"""

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.doa.moments import Moments
from flexlib.doa.pipeline import Pipeline
from flexlib.doa.search import newton_search
from flexlib.doa.subspace import Subspace
from flexlib.support.checks import check_number

# Keeps the covariance of noise-free snapshots invertible.
_MIN_LOADING = 1e-10


class _CaponSubspace(Subspace):
    """A weighted basis whose cost is proportional to ``aᴴ·R⁻¹·a``."""

    spans_signals = False


class _BartlettSubspace(Subspace):
    """A weighted basis whose cost falls as ``aᴴ·R·a`` rises."""

    spans_signals = False

    def spectrum(self, cost: np.ndarray) -> np.ndarray:
        """Convert values of the cost into the beam's power, as a share of the largest possible."""
        return np.maximum(1 - cost / self.norm, np.finfo(float).eps)


def delay_and_sum(moments: Moments, array: Array, num_sources: int) -> Subspace:
    """Weight the eigenvectors of R so that the cost is ``M − aᴴ·R·a / λ_max``."""
    eigenvalues, eigenvectors = moments.eigen
    weights = np.sqrt(eigenvalues.clip(0) / eigenvalues[:, -1:])
    return _BartlettSubspace(array.coordinates, eigenvectors * weights[:, None], len(array))


def minimum_variance(
    moments: Moments, array: Array, num_sources: int, *, loading: float = 0.0
) -> Subspace:
    """Weight the eigenvectors of R so that the cost is ``λ_min·aᴴ·R⁻¹·a``.

    `loading` times the mean power is first added to the diagonal of R.
    """
    is_loaded = check_number("loading", loading, 0) > 0
    if not is_loaded and moments.num_snapshots < len(array):
        raise ValueError(
            f"mvdr cannot invert the covariance of {moments.num_snapshots} snapshots on "
            f"{len(array)} ports. Pass the option `loading=0.01`."
        )
    eigenvalues, eigenvectors = moments.eigen
    loaded = eigenvalues.clip(0) + max(loading, _MIN_LOADING)
    weights = np.sqrt(1 - loaded[:, :1] / loaded)
    return _CaponSubspace(array.coordinates, eigenvectors * weights[:, None], len(array))


BARTLETT = Pipeline(
    name="bartlett",
    order=2,
    decompose=delay_and_sum,
    extract=newton_search,
    needs_rank=False,
).entry("the peaks of the delay-and-sum beamformer")

MVDR = Pipeline(
    name="mvdr",
    order=2,
    decompose=minimum_variance,
    extract=newton_search,
    needs_rank=False,
).entry("the peaks of Capon's minimum-variance beamformer")
