"""Domains of directions: where an array looks.

- `sector`, `patch`, `sphere`: the domains of a line, of a plane, and of ports in space.
- `sky`: what the last two share, such as the aliases of a lattice.
- `mesh`: the two kinds of grid that a domain makes.

All domains have the same members, so that a search need not ask how many dimensions it has:

- `mesh` and `num_points` give MUSIC's mesh for a step, and `grid` gives that of the path fitters.
- `confine` brings in directions that lie just outside.
- `folded` takes each direction to that one of its aliases which is reported.
- `sources` flags the minima of a cost that are distinct sources.
- `minima_per_source` is how many minima on a mesh one source can make.
- `steps_deg` are the default steps of the grids.
- `aliasing` is the warning if the array cannot tell all of the directions apart, or else empty.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from flexlib.arrays.domains.mesh import DirectionGrid
from flexlib.arrays.domains.patch import Patch
from flexlib.arrays.domains.sector import Sector
from flexlib.arrays.domains.sphere import Sphere
from flexlib.arrays.geometry import AliasingWarning, Array
from flexlib.support.coded_warnings import warn

Domain = Sector | Patch | Sphere

_BY_GEOMETRY: dict[str, type[Domain]] = {"line": Sector, "plane": Patch, "space": Sphere}


def domain_of(array: Array, search_deg: Any) -> Domain:
    """Return the domain in which an `array` searches, and warn if it aliases there.

    A `search_deg` of None stands for every direction that the array can see.
    """
    if _is_cache_key(search_deg):
        domain = _cached_domain(array, search_deg)
    else:
        domain = _new_domain(array, search_deg)
    if domain.aliasing:
        warn(domain.aliasing, AliasingWarning)
    return domain


def _is_cache_key(search_deg: Any) -> bool:
    """Tell whether `search_deg` has one of the usual forms, which are safe to hash and compare."""
    if search_deg is None or isinstance(search_deg, str):
        return True
    return type(search_deg) is tuple and all(type(edge) is float for edge in search_deg)


def _new_domain(array: Array, search_deg: Any) -> Domain:
    return _BY_GEOMETRY[array.geometry].of(array, search_deg)


_cached_domain = lru_cache(maxsize=32)(_new_domain)


@lru_cache(maxsize=8)
def direction_grid(domain: Domain, array: Array) -> DirectionGrid:
    """Return the `domain`'s grid for an `array`, which is kept between calls."""
    return domain.grid(array)


def scattering_directions(visited: Array, array: Array, search_deg: Any) -> np.ndarray:
    """Return directions (G, d) whose equal powers make isotropic scattering within `search_deg`.

    They are fine enough for one path on the `visited` ports, and for the covariance across the
    whole `array`.
    """
    return _BY_GEOMETRY[array.geometry].scattering(visited.aperture, array.aperture, search_deg)
