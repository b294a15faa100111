"""The phase of a plane wave at a port, ``exp(+2j·π·position·direction)``: written only here."""

from functools import lru_cache

import numpy as np

from flexlib.support.batching import slices
from flexlib.support.checks import format_bytes

MAX_TABLE_BYTES = 200_000_000
_BYTES_PER_COMPLEX = 16
# Limits the memory of `sum_waves`.
_VALUES_PER_PIECE = 2**20


def project(coordinates: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the dot products (..., n, K) of `coordinates` (..., n, d) and `directions`.

    `directions` is (..., K, d). With so few dimensions, a loop is faster than a matrix product.
    """
    products = coordinates[..., :1] * directions[..., None, :, 0]
    for axis in range(1, coordinates.shape[-1]):
        products += coordinates[..., axis, None] * directions[..., None, :, axis]
    return products


def phasor(cycles: np.ndarray) -> np.ndarray:
    """Return ``exp(2j·π·cycles)``."""
    return np.exp(2j * np.pi * cycles)


def quick_phasor(cycles: np.ndarray) -> np.ndarray:
    """Return `phasor` faster, but with other rounding. Simulated trials must not use it.

    With the half angle's tangent t, the cosine is ``2/(1 + t²) − 1`` and the sine ``2t/(1 + t²)``.
    NumPy vectorises the tangent, unlike a sine and a cosine.
    """
    tangent = np.tan(np.pi * cycles)
    waves = np.empty(cycles.shape, dtype=complex)
    scale = 2 / (1 + tangent**2)
    np.subtract(scale, 1, out=waves.real)
    np.multiply(scale, tangent, out=waves.imag)
    return waves


def steer(coordinates: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the steering matrices (..., n, K) at `coordinates` (..., n, d).

    `directions` is (..., K, d).
    """
    return np.exp(project(2j * np.pi * coordinates, directions))


def check_grid_size(num_points: float, num_elements: int) -> None:
    """Refuse a grid of directions whose table of steering vectors would take too much memory."""
    needed = _BYTES_PER_COMPLEX * num_points * num_elements
    if needed > MAX_TABLE_BYTES:
        raise ValueError(
            f"a grid of {num_points:,.0f} angles on {num_elements} array elements would need "
            f"{format_bytes(needed)}, and the limit is {format_bytes(MAX_TABLE_BYTES)}. Use a "
            "larger grid step or a narrower `search_deg`, and check that positions are in "
            "wavelengths."
        )


def steering_table(positions: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the steering vectors of G `directions` at V `positions` as rows, (G, V).

    Both arguments are flat for a line, or have a column for each dimension. The table is kept
    between calls, so do not write to it.
    """
    check_grid_size(len(directions), len(positions))
    return _cached_table(positions.tobytes(), directions.tobytes(), positions[0].size)


@lru_cache(maxsize=6)
def _cached_table(position_bytes: bytes, direction_bytes: bytes, dimensions: int) -> np.ndarray:
    """Compute a `steering_table`. It takes bytes, since arrays cannot be the keys of a cache."""
    positions = np.frombuffer(position_bytes).reshape(-1, dimensions)
    directions = np.frombuffer(direction_bytes).reshape(-1, dimensions)
    # The phase is symmetric in the two, so swapping them gives the transpose.
    return steer(directions, positions)


def sum_waves(coordinates: np.ndarray, directions: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Return the fields (S, N) at `coordinates` (N, d) of S sums of plane waves.

    The waves come from `directions` (G, d), with `gains` (S, G).
    """
    if coordinates.shape[1] == 2:
        x, column_of_port = np.unique(coordinates[:, 0], return_inverse=True)
        y, row_of_port = np.unique(coordinates[:, 1], return_inverse=True)
        fills_half_a_grid = len(x) * len(y) <= 2 * len(coordinates)
        if fills_half_a_grid:
            return _sum_waves_on_grid(x, y, directions, gains)[:, column_of_port, row_of_port]
    pieces = slices(len(coordinates), _VALUES_PER_PIECE // max(len(directions), 1))
    return np.hstack([gains @ steering_table(coordinates[part], directions) for part in pieces])


def _sum_waves_on_grid(
    x: np.ndarray, y: np.ndarray, directions: np.ndarray, gains: np.ndarray
) -> np.ndarray:
    """Return the fields (S, X, Y) at every pair of `x` and `y`.

    A wave there is the product of one along x and one along y, which saves most exponentials.
    """
    field = np.zeros((len(gains), len(x), len(y)), dtype=complex)
    values_per_wave = max(len(gains) * len(x), 1)
    for part in slices(len(directions), _VALUES_PER_PIECE // values_per_wave):
        along_x = steer(x[:, None], directions[part, :1])
        along_y = steer(y[:, None], directions[part, 1:])
        field += (along_x * gains[:, None, part]) @ along_y.T
    return field
