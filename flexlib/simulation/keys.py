"""The table of a scenario's keys, and the array and the ports that follow from them.

A new key takes an entry in `ScenarioFields`, and a line in the docstring of `Scenario`. Its
keyword, the check of its range and its words in reports all follow from the entry. A key that only
one channel model reads is a `Key` in that model's `keys`.
"""

# `_key` returns a `dataclasses.field`, which ruff cannot see.
# ruff: noqa: RUF009

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from enum import Flag, auto
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array
from flexlib.arrays.linear import LinearArray
from flexlib.arrays.planar import PlanarArray, array_of
from flexlib.arrays.port_plans import count_blocks, port_plan
from flexlib.arrays.spatial import SpatialArray
from flexlib.frame.modulation import alphabet, mean_power
from flexlib.support.checks import (
    as_list,
    check_angle_range,
    check_count,
    check_number,
    check_positive,
)

PortPlan = tuple[tuple[int, ...], ...]
# A number for each user, or a list of them for a user with several paths.
ByUser = float | Sequence[float | Sequence[float]] | np.ndarray
# It takes a key's name and value. It raises for a value out of range, and returns the tidied one.
RangeCheck = Callable[[str, Any], Any]

# These counts hold where neither the user nor another key gives one.
DEFAULT_NUM_PORTS = 40
DEFAULT_NUM_CHAINS = 4
DEFAULT_NUM_USERS = 2


class Trait(Flag):
    """A fact about a key, by which other code finds all keys of a kind."""

    NONE = 0
    # The keyword's default is None, and other keys then settle the value.
    DERIVED = auto()
    # It places users, and is refused with a channel model whose `fields` do not list it.
    PLACEMENT = auto()
    # It is refused with a single subcarrier.
    OFDM = auto()
    # It departs from the ideal model, for which the bounds hold.
    IMPAIRMENT = auto()
    # It acts on each path, and is refused for channels given as matrices.
    PER_PATH = auto()
    # An impairment that leaves a common factor on the channel, which no receiver can know.
    COMMON_FACTOR = auto()
    # An impairment that makes the ports differ from each other.
    PORT_ERROR = auto()
    # A study stores it only where it is set. A new key needs this, so that no store changes.
    OPTIONAL = auto()
    # It takes lists or shows in another column, so the records have no open column for it.
    NO_COLUMN = auto()


class Key(NamedTuple):
    """One key of a scenario: its default, its words in reports, its range and its traits.

    `check` is None if the range depends on other keys. `accepts` is the type of the keyword, where
    that differs from the type of the checked field.
    """

    default: Any
    label: str = ""
    unit: str = ""
    check: RangeCheck | None = None
    traits: Trait = Trait.NONE
    accepts: Any = None

    def checked(self, name: str, value: Any) -> Any:
        """Return the tidied `value`, or raise a ValueError if it is out of range."""
        if self.check is None or value is self.default:
            return value
        return self.check(name, value)


def between(low: float, high: float = np.inf) -> RangeCheck:
    """Return the check for a finite number from `low` to `high`."""
    return partial(check_number, low=low, high=high)


def _check_grid(name: str, value: Any) -> tuple[int, ...]:
    if len(as_list(value)) != 2:
        raise ValueError(f"{name} must be [columns, rows], not {value!r}.")
    return tuple(check_count(name, side) for side in value)


def _check_radius(name: str, value: Any) -> float:
    return check_positive(f"{name}, the radius in wavelengths,", value)


def _check_modulation(name: str, value: Any) -> Any:
    """Return a modulation's name in lower case, or its points as (real, imaginary) pairs."""
    points = alphabet(value)
    if isinstance(value, str):
        return value.lower()
    if points is None:
        return value
    if abs(mean_power(points) - 1) > 1e-2:  # Typed points are rounded.
        raise ValueError(
            f"the points of {name} have a mean power of {mean_power(points):.4g}. "
            "The simulator needs 1: divide them by its root."
        )
    return tuple((point.real, point.imag) for point in points.tolist())


def _check_power_range(name: str, value: Any) -> tuple[float, ...]:
    powers = tuple(check_positive(name, power) for power in as_list(value))
    if len(powers) != 2 or powers[0] > powers[1]:
        raise ValueError(f"{name} must be [low, high], not {value!r}.")
    return powers


def _check_adc_bits(name: str, value: Any) -> int:
    bits = check_count(name, value)
    check_number(name, bits, 1, 8)
    return bits


def _key(
    default: Any,
    label: str,
    unit: str = "",
    check: RangeCheck | None = None,
    traits: Trait = Trait.NONE,
    accepts: Any = None,
) -> Any:
    """Return a dataclass field that carries the `Key` of these arguments."""
    key = Key(default, label, unit, check, traits, accepts)
    return field(default=default, metadata={"key": key})


@dataclass(frozen=True, kw_only=True, init=False)
class ScenarioFields:
    """The part of a `Scenario` that depends on no channel model.

    Each entry gives a key's default, label, unit, range and traits, as `Key` describes them.
    """

    # fmt: off
    # The array.
    num_ports: int = _key(None, "Number of ports", "", check_count, Trait.DERIVED)
    spacing: float = _key(0.5, "Port spacing", "wavelengths", check_positive)
    aperture: float | None = _key(None, "Aperture", "wavelengths", check_positive)
    positions: Any = _key(
        None, "Port positions", "wavelengths", None, Trait.NO_COLUMN, accepts=ArrayLike)
    grid: Any = _key(None, "Grid of ports", "", _check_grid, Trait.NO_COLUMN, accepts=Sequence[int])
    circle: float | None = _key(None, "Radius of the circle", "wavelengths", _check_radius)
    transmit: Any = _key(
        None, "Transmitter", "", None, Trait.NO_COLUMN | Trait.OPTIONAL, accepts=Mapping[str, Any])

    # The frame.
    num_chains: int = _key(None, "Number of RF chains", "", check_count, Trait.DERIVED)
    ports: Any = _key(
        "ula", "Ports", "", None, Trait.DERIVED | Trait.NO_COLUMN, accepts=str | ArrayLike)
    num_blocks: int | None = _key(None, "Number of blocks", "", check_count)
    num_snapshots: int = _key(2000, "Number of data symbols", "", None, Trait.DERIVED)
    num_pilots: int = _key(40, "Number of pilots", "", check_count, Trait.DERIVED)
    modulation: Any = _key("qpsk", "Modulation", "", _check_modulation, accepts=str | ArrayLike)
    power_range: Any = _key(
        (1.0, 10.0), "Range of the users' powers", "", _check_power_range, Trait.NO_COLUMN,
        accepts=Sequence[float])
    num_subcarriers: int = _key(1, "Number of subcarriers", "", check_count)
    subcarrier_spacing: float = _key(30e3, "Subcarrier spacing", "Hz", check_positive, Trait.OFDM)
    pilot_spacing: int = _key(4, "Pilot spacing", "subcarriers", check_count, Trait.OFDM)

    # The users and their paths.
    channel: str = _key("paths", "Channel model")
    num_users: int = _key(None, "Number of users", "", check_count, Trait.DERIVED)
    angles_deg: Any = _key(
        None, "Angles", "°", None, Trait.PLACEMENT | Trait.NO_COLUMN, accepts=ByUser)
    path_weights: Any = _key(
        None, "Path weights", "", None, Trait.PLACEMENT | Trait.NO_COLUMN, accepts=ByUser)
    perturbation_deg: float = _key(0.0, "Angle perturbation", "°", between(0, 180), Trait.PLACEMENT)
    separation_deg: float | None = _key(None, "Separation", "°", check_positive, Trait.PLACEMENT)
    center_deg: float = _key(0.0, "Central angle", "°", between(-180, 180), Trait.PLACEMENT)
    paths_per_user: int = _key(1, "Paths per user", "", check_count, Trait.PLACEMENT)
    angle_range_deg: Any = _key(
        (-60.0, 60.0), "Range of angles", "°", None, Trait.PLACEMENT | Trait.NO_COLUMN,
        accepts=Sequence[float])
    min_separation_deg: float = _key(0.0, "Least separation", "°", between(0, 180), Trait.PLACEMENT)
    elevations_deg: Any = _key(
        None, "Elevations", "°", None, Trait.PLACEMENT | Trait.NO_COLUMN, accepts=ByUser)
    elevation_range_deg: Any = _key(
        (-30.0, 30.0), "Range of elevations", "°", check_angle_range,
        Trait.PLACEMENT | Trait.NO_COLUMN, accepts=Sequence[float])
    path_table: Any = _key(
        None, "Path table", "", None, Trait.PLACEMENT | Trait.NO_COLUMN, accepts=str | Path)
    delays: Any = _key(
        None, "Path delays", "s", None, Trait.PLACEMENT | Trait.OFDM | Trait.NO_COLUMN,
        accepts=ByUser)
    delay_spread: float = _key(100e-9, "Delay spread", "s", between(0), Trait.OFDM)

    # The sequence of frames.
    num_frames: int = _key(1, "Number of frames", "", check_count, Trait.OPTIONAL)
    num_data_frames: int | None = _key(
        None, "Number of frames with data", "", check_count, Trait.OPTIONAL)
    angle_drift_deg: float = _key(
        0.0, "RMS step of a direction per frame", "°", between(0, 180),
        Trait.PER_PATH | Trait.OPTIONAL)

    # The impairments.
    gain_error_db: float = _key(
        0.0, "RMS gain error", "dB", between(0, 40), Trait.IMPAIRMENT | Trait.COMMON_FACTOR)
    phase_error_deg: float = _key(
        0.0, "RMS phase error", "°", between(0, 360), Trait.IMPAIRMENT | Trait.COMMON_FACTOR)
    position_error: float = _key(
        0.0, "RMS position error", "wavelengths", between(0, 10), Trait.IMPAIRMENT | Trait.PER_PATH)
    coupling: float = _key(
        0.0, "Coupling at half a wavelength", "", between(0, 1), Trait.IMPAIRMENT)
    noise_correlation: float = _key(
        0.0, "Noise correlation of neighbouring chains", "", between(0, 0.9999), Trait.IMPAIRMENT)
    adc_bits: int | None = _key(None, "ADC resolution", "bits", _check_adc_bits, Trait.IMPAIRMENT)
    distance: float | None = _key(
        None, "Distance", "wavelengths", check_positive, Trait.IMPAIRMENT | Trait.PER_PATH)
    doppler: float = _key(
        0.0, "Largest Doppler shift", "cycles/symbol", between(0, 0.5),
        Trait.IMPAIRMENT | Trait.PER_PATH)
    frequency_offset: float = _key(
        0.0, "Largest frequency offset", "cycles/symbol", between(0, 0.5), Trait.IMPAIRMENT)
    block_phase_deg: float = _key(
        0.0, "RMS phase jitter of a block", "°", between(0, 360),
        Trait.IMPAIRMENT | Trait.COMMON_FACTOR)
    block_gain_db: float = _key(
        0.0, "RMS gain of a block", "dB", between(0, 40), Trait.IMPAIRMENT | Trait.COMMON_FACTOR)
    phase_noise_deg: float = _key(
        0.0, "RMS phase step per symbol", "°", between(0, 360),
        Trait.IMPAIRMENT | Trait.COMMON_FACTOR)
    block_delay: float = _key(
        0.0, "Timing error of a block", "s", between(0), Trait.IMPAIRMENT | Trait.OFDM)
    port_gain_db: float = _key(
        0.0, "RMS gain of a port", "dB", between(0, 40),
        Trait.IMPAIRMENT | Trait.PORT_ERROR | Trait.OPTIONAL)
    port_phase_deg: float = _key(
        0.0, "RMS phase of a port", "°", between(0, 360),
        Trait.IMPAIRMENT | Trait.PORT_ERROR | Trait.OPTIONAL)
    taper_db: float = _key(
        0.0, "Fall in power along the array", "dB", between(0, 100),
        Trait.IMPAIRMENT | Trait.PORT_ERROR | Trait.OPTIONAL)
    # fmt: on

    # The channel model's keys, as pairs. Being a field, they survive `dataclasses.replace`.
    model_keys: Any = ()

    @property
    def dimensions(self) -> int:
        """Return the array's dimensions: 1 for a line, 2 for a plane and 3 in space."""
        return dimensions_of(vars(self))

    @property
    def is_planar(self) -> bool:
        return self.dimensions == 2

    @property
    def widest_azimuth(self) -> float:
        """Return the largest azimuth in degrees. In space, a range may run from 90° to 270°."""
        return 360 if self.dimensions == 3 else 90

    @property
    def is_wideband(self) -> bool:
        return self.num_subcarriers != 1

    @property
    def num_columns(self) -> int:
        """Return how many columns the channel has: one for each user, or each transmit port."""
        return self.num_users if self.transmit is None else len(self.transmit.array)

    @property
    def num_streams(self) -> int:
        """Return how many antennas send at once: the users, or the transmitter's chains."""
        return self.num_users if self.transmit is None else self.transmit.num_chains

    @property
    def has_port_errors(self) -> bool:
        return any(getattr(self, name) for name in PORT_ERRORS)

    @property
    def frequencies(self) -> np.ndarray | None:
        """Return the subcarriers' frequencies in Hz from the carrier, or None if narrowband."""
        return subcarrier_frequencies(self) if self.is_wideband else None

    @property
    def pitch(self) -> float:
        """Return the distance between neighbouring ports, unless `positions` are given."""
        if self.aperture is None:
            return self.spacing
        ports_on_longer_side = max(self.grid) if self.grid else self.num_ports
        return self.aperture / (ports_on_longer_side - 1)

    @property
    def array(self) -> Array:
        if self.circle is not None:
            return SpatialArray.circle(self.num_ports, self.circle)
        return _cached_array(self.positions, self.grid, self.num_ports, self.pitch)

    @property
    def ports_vary(self) -> bool:
        """Return whether each trial has ports of its own."""
        return self.ports == "random"

    @property
    def port_plan(self) -> PortPlan:
        """Return the ports of each block of the frame."""
        if self.ports_vary:
            raise ValueError(
                f"{self.ports} ports differ from trial to trial: see a trial's blocks."
            )
        if isinstance(self.ports, str):
            return _cached_plan(self.array, self.num_chains, self.ports, self.num_blocks)
        return self.ports

    @property
    def num_port_sets(self) -> int:
        """Return how many blocks the frame has with the chosen `ports`."""
        if self.ports_vary:
            return count_blocks(self.num_ports, self.num_chains, self.num_blocks)
        return len(self.port_plan)


KEYS: dict[str, Key] = {
    entry.name: entry.metadata["key"] for entry in fields(ScenarioFields) if entry.metadata
}


@lru_cache
def keys_with(trait: Trait) -> tuple[str, ...]:
    """Return the names of the keys that have the `trait`, in the table's order."""
    return tuple(name for name, key in KEYS.items() if trait in key.traits)


PORT_ERRORS = keys_with(Trait.PORT_ERROR)
# The impairments of any frame that have a level, which is 0 for an ideal link.
IMPAIRMENT_LEVELS = tuple(
    name
    for name in keys_with(Trait.IMPAIRMENT)
    if KEYS[name].default == 0 and Trait.OFDM not in KEYS[name].traits
)
# A message names the first of these that is set, and studies store such messages.
IMPAIRMENTS = tuple(dict.fromkeys([*IMPAIRMENT_LEVELS, *keys_with(Trait.IMPAIRMENT)]))


def check_ranges(scenario: ScenarioFields, names: Iterable[str]) -> dict[str, Any]:
    """Check the named keys against their ranges in the table, and return their tidied values."""
    return {name: KEYS[name].checked(name, getattr(scenario, name)) for name in names}


def settled_count(
    scenario: ScenarioFields, name: str, implied: int | None, source: str, default: int
) -> int:
    """Return the count `name`: as given, else as `implied` by the key `source`, else `default`."""
    count = getattr(scenario, name)
    if count is None:
        count = implied or default
    count = check_count(name, count)
    if implied is not None and count != implied:
        raise ValueError(f"{name} is {count}, but {source} lists {implied}. Drop {name}.")
    return count


def given_num_ports(scenario: ScenarioFields) -> int | None:
    """Return the number of ports that the unchecked keys give, or None if they leave it open."""
    if scenario.grid is not None:
        return math.prod(check_count("grid", side) for side in as_list(scenario.grid))
    if scenario.positions is not None:
        return len(scenario.positions)
    return scenario.num_ports


def is_file_name(value: Any) -> bool:
    """Tell whether a key's `value` names a file, which it shows by an ending."""
    return isinstance(value, str | Path) and bool(Path(value).suffix)


def refuse_unused(scenario: ScenarioFields, names: Iterable[str], reason: str) -> None:
    """Raise a ValueError if one of the named keys, which have no effect, is not at its default."""
    for name in names:
        value = getattr(scenario, name)
        default = KEYS[name].default
        if value is default:
            continue
        if default is None or as_list(value) != as_list(default):
            raise ValueError(f"{name} has no effect {reason}. Drop one of them.")


class DefaultPorts(str):
    """A plan that the user did not name, so that a method may take its own in its place."""


def default_ports(keywords: dict[str, Any]) -> DefaultPorts:
    """Return the port plan of a scenario with these `keywords`, if it names none."""
    has_two_ends = keywords.get("transmit") is not None
    if has_two_ends or keywords["num_blocks"] is not None or dimensions_of(keywords) > 1:
        return DefaultPorts("even")
    return DefaultPorts("ula")


def dimensions_of(keywords: dict[str, Any]) -> int:
    """Return the dimensions of the array that a scenario's `keywords` give, even unchecked."""
    if keywords.get("circle") is not None:
        return 3
    positions = as_list(keywords.get("positions"))
    has_position = len(positions) > 0 and positions[0] is not None
    position_shape = np.shape(positions[0]) if has_position else ()
    if position_shape == (3,):
        return 3
    if keywords.get("grid") is not None or position_shape != ():
        return 2
    return 1


def subcarrier_frequencies(scenario: ScenarioFields) -> np.ndarray:
    """Return the frequencies in Hz from the carrier. A narrowband link has the single one 0."""
    count = scenario.num_subcarriers
    return (np.arange(count) - count // 2) * scenario.subcarrier_spacing


@lru_cache(maxsize=64)
def _cached_array(
    positions: Any, grid: tuple[int, int] | None, num_ports: int, pitch: float
) -> Array:
    if positions is not None:
        return array_of(positions)
    return PlanarArray.uniform(*grid, pitch) if grid else LinearArray.uniform(num_ports, pitch)


@lru_cache(maxsize=256)
def _cached_plan(array: Array, num_chains: int, name: str, num_blocks: int | None) -> PortPlan:
    return tuple(map(tuple, port_plan(array, num_chains, name, num_blocks)))
