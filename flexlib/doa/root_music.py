"""Root-MUSIC.

On a lattice the MUSIC cost is a polynomial in ``z = exp(2j·π·pitch·sin θ)``, and sources are its
roots near the unit circle.

References
----------
Barabell, Proc. IEEE ICASSP, 1983.
"""

import numpy as np

from flexlib.arrays.domains.sector import Sector
from flexlib.arrays.geometry import Array
from flexlib.doa.cost import PolynomialCost
from flexlib.doa.lattice import LATTICE, MAX_LATTICE, on_lattice, visible_sines
from flexlib.doa.pipeline import Pipeline
from flexlib.doa.search import Peaks
from flexlib.doa.subspace import Subspace, covariance_subspace


def root_capacity(array: Array) -> int:
    return 0 if on_lattice(array.positions, MAX_LATTICE) is None else array.num_ports - 1


def polynomial_roots(subspace: Subspace, num_sources: int, sector: Sector) -> Peaks:
    """The roots of the MUSIC cost that lie nearest the unit circle."""
    lattice = on_lattice(subspace.coordinates[:, 0], MAX_LATTICE)
    assert lattice is not None
    pitch, indices = lattice
    cost = PolynomialCost(Subspace(indices.astype(float)[:, None], subspace.basis, subspace.norm))
    degree, trials = indices.max(), np.arange(len(subspace.basis))
    positive = np.zeros((len(trials), degree), dtype=complex)
    positive[:, cost.frequencies[:, 0].astype(int) - 1] = cost.coefficients / 2
    polynomials = np.hstack([positive[:, ::-1], cost.constant[:, None], positive.conj()])
    # A root stands for log|z| + 1j·phase. Those lost with a vanishing coefficient are infinite.
    logs = np.full((len(trials), 2 * degree), np.inf, dtype=complex)
    for row, polynomial in zip(logs, polynomials, strict=True):
        roots = np.roots(np.where(np.abs(polynomial) < 1e-13, 0, polynomial))
        roots = roots[roots != 0].astype(complex)
        row[: len(roots)] = np.log(roots)
    logs[np.isnan(visible_sines(logs.imag, pitch, sector))] = np.inf
    phases = np.full((len(trials), num_sources), np.nan)
    for source in range(num_sources):
        nearest = np.abs(logs.real).argmin(axis=1)
        root = logs[trials, nearest]
        logs[trials, nearest] = np.inf
        # Roots come in mirrored pairs. Rounding splits a double root, and the mean mends that.
        turns = np.angle(np.exp(1j * (logs.imag - root.imag[:, None])))
        found = np.isfinite(root.real)
        twin = np.hypot(logs.real + np.where(found, root.real, 0)[:, None], turns).argmin(axis=1)
        turn = turns[trials, twin]
        logs[trials, twin] = np.inf
        phases[found, source] = (root.imag + np.where(np.abs(turn) < 1e-3, turn / 2, 0))[found]
    return Peaks(visible_sines(phases, pitch, sector)[..., None])


METHOD = Pipeline(
    "root-music", 2, covariance_subspace, polynomial_roots, root_capacity, LATTICE, arrays=("line",)
).entry("covariance, roots of the MUSIC polynomial")
