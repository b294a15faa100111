"""What direction finders return."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class DoaEstimate:
    """The result of `estimate_doa`.

    Attributes
    ----------
    angles_deg : ndarray, shape (..., K)
        Degrees from broadside, ascending, with NaN last for each source that was not found.
    num_sources : ndarray, shape (...)
        The number of sources sought in each trial.
    iterations : ndarray, shape (...)
        Newton steps of each trial's slowest source; 0 for other searches.
    grid_points : int
        The size of the search grid; 0 without one.
    seconds : dict
        CPU time of each stage, for all trials together.
    warnings : ndarray of str, shape (...), or None
        The warnings about each trial, one message a line. They are issued too.
    elevations_deg : ndarray, shape (..., K), or None
        Off a line, where `angles_deg` are the azimuths. In space those are in (−180°, 180°].
    """

    angles_deg: np.ndarray
    num_sources: np.ndarray
    iterations: np.ndarray
    grid_points: int
    seconds: dict[str, float]
    warnings: np.ndarray | None = None
    elevations_deg: np.ndarray | None = None

    @classmethod
    def of(cls, result: "DoaEstimate | np.ndarray") -> "DoaEstimate":
        """Return a method's `result` as an estimate.

        A method may return just its angles (B, K), in any order. Off a line they are pairs
        (B, K, 2) of azimuth and elevation.
        """
        if isinstance(result, DoaEstimate):
            return result
        num_trials, num_sources = result.shape[:2]
        angles = result.astype(float).reshape(num_trials, num_sources, -1)
        by_azimuth = angles[..., :1].argsort(axis=1)
        angles = np.take_along_axis(angles, by_azimuth, axis=1)
        return cls(
            angles_deg=angles[..., 0],
            num_sources=np.full(num_trials, num_sources),
            iterations=np.zeros(num_trials, dtype=int),
            grid_points=0,
            seconds={},
            elevations_deg=angles[..., 1] if result.ndim == 3 else None,
        )
