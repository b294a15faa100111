"""The keys of a scenario, and the array and the ports that follow from them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.arrays.linear import LinearArray
from flexlib.arrays.planar import PlanarArray, array_of
from flexlib.arrays.port_plans import count_blocks, port_plan
from flexlib.arrays.spatial import SpatialArray
from flexlib.support.checks import as_list, check_count

PortPlan = tuple[tuple[int, ...], ...]
# The keys that make the ports differ from each other.
PORT_ERRORS = ("port_gain_db", "port_phase_deg", "taper_db")


class DefaultPorts(str):
    """A plan that the user did not name, so that a method may take its own in its place."""


def default_ports(keywords: dict[str, Any]) -> DefaultPorts:
    spread = keywords["num_blocks"] is not None or dimensions_of(keywords) > 1
    return DefaultPorts("even" if spread else "ula")


@dataclass(frozen=True, kw_only=True, init=False)
class ScenarioFields:
    """The part of a `Scenario` that depends on no channel model."""

    num_ports: int = None  # type: ignore[assignment]  # 40, or as many as `positions`.
    spacing: float = 0.5
    aperture: float | None = None
    positions: Any = None
    grid: Any = None
    circle: float | None = None
    num_chains: int = None  # type: ignore[assignment]  # 4, or as many as `ports` lists.
    ports: Any = "ula"  # But "even", on a plane or where `num_blocks` is given.
    num_blocks: int | None = None
    num_snapshots: int = 2000  # But a slot for each block, with subcarriers.
    num_pilots: int = 40
    modulation: Any = "qpsk"
    power_range: Any = (1.0, 10.0)
    num_subcarriers: int = 1
    subcarrier_spacing: float = 30e3
    pilot_spacing: int = 4

    channel: str = "paths"
    num_users: int = None  # type: ignore[assignment]  # 2, or as many as `angles_deg`.
    angles_deg: Any = None
    path_weights: Any = None
    perturbation_deg: float = 0.0
    separation_deg: float | None = None
    center_deg: float = 0.0
    paths_per_user: int = 1
    angle_range_deg: Any = (-60.0, 60.0)
    min_separation_deg: float = 0.0
    elevations_deg: Any = None
    elevation_range_deg: Any = (-30.0, 30.0)
    path_table: Any = None
    delays: Any = None
    delay_spread: float = 100e-9

    gain_error_db: float = 0.0
    phase_error_deg: float = 0.0
    position_error: float = 0.0
    coupling: float = 0.0
    noise_correlation: float = 0.0
    adc_bits: int | None = None
    distance: float | None = None
    doppler: float = 0.0
    frequency_offset: float = 0.0
    block_phase_deg: float = 0.0
    block_gain_db: float = 0.0
    phase_noise_deg: float = 0.0
    block_delay: float = 0.0
    port_gain_db: float = 0.0
    port_phase_deg: float = 0.0
    taper_db: float = 0.0

    # The model's own keys, as pairs. Being a field, they survive `dataclasses.replace`.
    model_keys: Any = ()

    @property
    def dimensions(self) -> int:
        """Of the array: 1 for a line, 2 for a plane and 3 in space."""
        return dimensions_of(vars(self))

    @property
    def is_planar(self) -> bool:
        return self.dimensions == 2

    @property
    def widest_azimuth(self) -> float:
        """In degrees. In space, a range may run from 90° to 270° as well."""
        return 360 if self.dimensions == 3 else 90

    @property
    def is_wideband(self) -> bool:
        return self.num_subcarriers != 1

    @property
    def has_port_errors(self) -> bool:
        return any(getattr(self, key) for key in PORT_ERRORS)

    @property
    def frequencies(self) -> np.ndarray | None:
        """Of the subcarriers, in Hz from the carrier; None if narrowband."""
        count = self.num_subcarriers
        return (np.arange(count) - count // 2) * self.subcarrier_spacing if count > 1 else None

    @property
    def pitch(self) -> float:
        """Between neighbours, unless `positions` are given. An aperture is a grid's longer side."""
        if self.aperture is None:
            return self.spacing
        return self.aperture / (max(self.grid or [self.num_ports]) - 1)

    @property
    def array(self) -> Array:
        if self.circle is not None:
            return SpatialArray.circle(self.num_ports, self.circle)
        return _array(self.positions, self.grid, self.num_ports, self.pitch)

    @property
    def ports_vary(self) -> bool:
        """Whether each trial has ports of its own."""
        return self.ports == "random"

    @property
    def port_plan(self) -> PortPlan:
        """The ports of each block of the frame."""
        if self.ports_vary:
            raise ValueError(
                f"{self.ports} ports differ from trial to trial: see a trial's blocks."
            )
        if isinstance(self.ports, str):
            return _named_plan(self.array, self.num_chains, self.ports, self.num_blocks)
        return self.ports

    @property
    def num_port_sets(self) -> int:
        if self.ports_vary:
            return count_blocks(self.num_ports, self.num_chains, self.num_blocks)
        return len(self.port_plan)


def settled_count(
    scenario: ScenarioFields, name: str, implied: int | None, source: str, default: int
) -> int:
    """A count that the field `source` may imply."""
    given = getattr(scenario, name)
    count = check_count(name, (implied or default) if given is None else given)
    if implied is not None and count != implied:
        raise ValueError(f"{name} is {count}, but {source} lists {implied}. Drop {name}.")
    return count


def refuse_unused(scenario: ScenarioFields, names: Iterable[str], reason: str) -> None:
    for name in names:
        value, default = getattr(scenario, name), getattr(ScenarioFields, name)
        if value is not default and (default is None or as_list(value) != as_list(default)):
            raise ValueError(f"{name} has no effect {reason}. Drop one of them.")


def dimensions_of(keywords: dict[str, Any]) -> int:
    first = as_list(keywords.get("positions"))[:1]
    if keywords.get("circle") is not None or (first and np.shape(first[0]) == (3,)):
        return 3
    return 1 + (keywords.get("grid") is not None or (bool(first) and np.ndim(first[0]) > 0))


@lru_cache(maxsize=64)
def _array(positions: Any, grid: tuple[int, int] | None, num_ports: int, pitch: float) -> Array:
    if positions is not None:
        return array_of(positions)
    return PlanarArray.uniform(*grid, pitch) if grid else LinearArray.uniform(num_ports, pitch)


@lru_cache(maxsize=256)
def _named_plan(array: Array, num_chains: int, name: str, num_blocks: int | None) -> PortPlan:
    return tuple(map(tuple, port_plan(array, num_chains, name, num_blocks)))
