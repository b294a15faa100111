"""Domains of directions: where an array looks.

A domain owns its grids, their neighbours and its projection, so that a search need not ask how
many dimensions it has.
"""

import warnings
from functools import lru_cache
from typing import Any

import numpy as np

from flexlib.arrays.domains.grid import DirectionGrid
from flexlib.arrays.domains.patch import Patch
from flexlib.arrays.domains.sector import Sector
from flexlib.arrays.domains.sphere import Sphere
from flexlib.arrays.geometry import AliasingWarning, Array

Domain = Sector | Patch | Sphere

_BY_GEOMETRY: dict[str, type[Domain]] = {"line": Sector, "plane": Patch, "space": Sphere}


def domain_of(array: Array, search_deg: Any) -> Domain:
    """None is every direction that it can see. It warns if the array aliases there."""
    is_plain = search_deg is None or isinstance(search_deg, str)
    is_plain |= type(search_deg) is tuple and all(type(edge) is float for edge in search_deg)
    domain = (_domain if is_plain else _domain.__wrapped__)(array, search_deg)
    if domain.aliasing:
        warnings.warn(domain.aliasing, AliasingWarning, stacklevel=3)
    return domain


@lru_cache(maxsize=32)
def _domain(array: Array, search_deg: Any) -> Domain:
    return _BY_GEOMETRY[array.geometry].of(array, search_deg)


@lru_cache(maxsize=8)
def direction_grid(domain: Domain, array: Array) -> DirectionGrid:
    return domain.grid(array)


def scattering_directions(visited: Array, array: Array, search_deg: Any) -> np.ndarray:
    """Directions (G, d) whose equal powers make isotropic scattering within `search_deg`.

    They are fine enough for one path on the `visited` ports, and for the covariance across the
    whole `array`.
    """
    return _BY_GEOMETRY[array.geometry].scattering(visited.aperture, array.aperture, search_deg)
