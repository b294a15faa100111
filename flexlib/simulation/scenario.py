"""Everything that defines a simulated link, apart from the SNR and the seed."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.arrays.linear import LinearArray, check_ports
from flexlib.arrays.port_sets import PORT_SETS, choose_ports, hopping_plan, sweep_plan
from flexlib.simulation.channels.path_table import read_path_table
from flexlib.support.checks import (
    check_angle_range,
    check_count,
    check_name,
    check_number,
    check_positive,
    format_bytes,
)
from flexlib.support.modulation import alphabet

PortPlan = tuple[tuple[int, ...], ...]

# A trial's symbols, signal, noise and their sum are held whole.
MAX_SAMPLES = 2**22
_BYTES_PER_SAMPLE = 5 * 16
# The largest level of each impairment that starts at 0.
_LEVELS = {
    "gain_error_db": 40,
    "phase_error_deg": 360,
    "position_error": 10,
    "coupling": 1,
    "noise_correlation": 0.9999,
    "doppler": 0.5,
    "frequency_offset": 0.5,
}
IMPAIRMENTS = (*_LEVELS, "adc_bits", "distance")
_PLANS = {"sweep": sweep_plan, "hopping": hopping_plan}


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A simulated uplink. The fields are the scenario keys of a config; see docs/studies.md.

    Users come from `path_table`, stand at `angles_deg`, or are spaced by `separation_deg`. With
    none of the three they are placed at random within `angle_range_deg`.

    Raises
    ------
    ValueError
        For a value out of range, or fields that contradict each other.

    Examples
    --------
    >>> Scenario(angles_deg=[[-45, 0], 40], ports="mra").port_plan
    ((0, 1, 4, 6),)
    """

    num_ports: int = None  # type: ignore[assignment]  # 40, or as many as `positions`.
    spacing: float = 0.5
    positions: Any = None
    num_chains: int = None  # type: ignore[assignment]  # 4, or as many as `ports` lists.
    ports: Any = "ula"
    num_snapshots: int = 2000
    num_pilots: int = 40
    modulation: str = "qpsk"
    power_range: Any = (1.0, 10.0)

    num_users: int = None  # type: ignore[assignment]  # 2, or as many as `angles_deg`.
    angles_deg: Any = None
    path_weights: Any = None
    perturbation_deg: float = 0.0
    separation_deg: float | None = None
    center_deg: float = 0.0
    paths_per_user: int = 1
    angle_range_deg: Any = (-60.0, 60.0)
    min_separation_deg: float = 0.0
    path_table: Any = None

    gain_error_db: float = 0.0
    phase_error_deg: float = 0.0
    position_error: float = 0.0
    coupling: float = 0.0
    noise_correlation: float = 0.0
    adc_bits: int | None = None
    distance: float | None = None
    doppler: float = 0.0
    frequency_offset: float = 0.0

    def __post_init__(self) -> None:
        self._check_receiver()
        self._check_users()
        self._check_frame()
        self._check_impairments()

    @property
    def array(self) -> LinearArray:
        if self.positions is None:
            return LinearArray.uniform(self.num_ports, self.spacing)
        return LinearArray(self.positions)

    @property
    def port_plan(self) -> PortPlan:
        """The ports of each block of the frame."""
        if isinstance(self.ports, str):
            return _named_plan(tuple(self.array.positions), self.num_chains, self.ports)
        return self.ports

    @property
    def path_users(self) -> np.ndarray:
        """The user who owns each path. Of a path table, one path a user is counted."""
        counts = [len(paths) for paths in self.angles_deg or ()] or self.paths_per_user
        return np.repeat(np.arange(self.num_users), counts)

    @property
    def num_paths(self) -> int:
        return len(self.path_users)

    @property
    def nominal_angles_deg(self) -> np.ndarray | None:
        """Each path's angle before perturbation; None if the angles are random."""
        if self.angles_deg is not None:
            return np.concatenate(self.angles_deg)
        if self.separation_deg is not None:
            steps = np.arange(self.num_paths) - (self.num_paths - 1) / 2
            return self.center_deg + self.separation_deg * steps
        return None

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _settle(self, name: str, implied: int | None, source: str, default: int) -> None:
        """Set a count that another field may imply."""
        given = getattr(self, name)
        count = check_count(name, (implied or default) if given is None else given)
        if implied is not None and count != implied:
            raise ValueError(f"{name} is {count}, but {source} lists {implied}. Drop {name}.")
        self._set(name, count)

    def _refuse_unused(self, names: list[str], reason: str) -> None:
        for name in names:
            value, default = getattr(self, name), getattr(Scenario, name)
            if value is not default and (default is None or value != default):
                raise ValueError(f"{name} has no effect {reason}. Drop one of them.")

    def _check_receiver(self) -> None:
        self._set("spacing", check_positive("spacing", self.spacing))
        if self.positions is not None:
            self._set("positions", tuple(LinearArray(self.positions).positions.tolist()))
            self._refuse_unused(["spacing"], "beside positions")
        self._settle("num_ports", self.positions and len(self.positions), "positions", 40)
        listed = None
        if isinstance(self.ports, str):
            check_name("choice of ports", self.ports, [*PORT_SETS, *_PLANS])
        else:
            sets = _as_list(self.ports)
            sets = sets if sets and all(np.ndim(ports) for ports in sets) else [self.ports]
            self._set("ports", tuple(check_ports(ports, self.num_ports) for ports in sets))
            listed = len(self.ports[0])
            if any(len(ports) != listed for ports in self.ports):
                raise ValueError("ports: every set needs the same length, one port an RF chain.")
        self._settle("num_chains", listed, "ports", 4)

    def _check_users(self) -> None:
        for name, low in [("perturbation_deg", 0), ("min_separation_deg", 0), ("center_deg", -90)]:
            self._set(name, check_number(name, getattr(self, name), low, 180))
        self._set("paths_per_user", check_count("paths_per_user", self.paths_per_user))
        self._set("angle_range_deg", check_angle_range("angle_range_deg", self.angle_range_deg))
        powers = tuple(check_positive("power_range", power) for power in _as_list(self.power_range))
        if len(powers) != 2 or powers[0] > powers[1]:
            raise ValueError(f"power_range must be [low, high], not {self.power_range!r}.")
        self._set("power_range", powers)

        random_only = ["angle_range_deg", "min_separation_deg"]
        fixed_only = ["separation_deg", "center_deg", "perturbation_deg"]
        if self.path_table is not None:
            unused = ["angles_deg", "path_weights", "paths_per_user", *fixed_only, *random_only]
            self._refuse_unused(unused, "beside path_table")
        elif self.angles_deg is not None:
            self._set("angles_deg", _by_user("angles_deg", self.angles_deg))
            unused = ["separation_deg", "center_deg", "paths_per_user", *random_only]
            self._refuse_unused(unused, "beside angles_deg")
        elif self.separation_deg is not None:
            self._set("separation_deg", check_positive("separation_deg", self.separation_deg))
            self._refuse_unused(random_only, "beside separation_deg")
        else:
            self._refuse_unused(fixed_only, "on random angles")
        self._settle("num_users", self.angles_deg and len(self.angles_deg), "angles_deg", 2)
        self._check_angles_fit()
        if self.path_table is not None:
            self._check_table()

        if self.path_weights is not None:
            self._set("path_weights", _by_user("path_weights", self.path_weights))
            counts = np.bincount(self.path_users).tolist()
            if [len(w) for w in self.path_weights] != counts or not all(
                map(all, self.path_weights)
            ):
                raise ValueError(
                    f"path_weights needs a number other than 0 for each path; the users have "
                    f"{counts} paths. Nest it like angles_deg."
                )

    def _check_table(self) -> None:
        if not isinstance(self.path_table, str | Path):
            raise ValueError(f"path_table must be the path of a CSV file, not {self.path_table!r}.")
        self._set("path_table", str(self.path_table))
        if (available := len(read_path_table(Path(self.path_table)).gains)) < self.num_users:
            raise ValueError(f"num_users is {self.num_users}, and path_table has only {available}.")

    def _check_angles_fit(self) -> None:
        nominal = self.nominal_angles_deg
        if nominal is None:
            width = self.angle_range_deg[1] - self.angle_range_deg[0]
            if (self.num_paths - 1) * self.min_separation_deg >= width:
                raise ValueError(
                    f"min_separation_deg: {self.num_paths} paths {self.min_separation_deg:g}° "
                    f"apart do not fit in the {width:g}° of angle_range_deg."
                )
        elif (reach := np.abs(nominal).max() + self.perturbation_deg) > 90:
            source = "angles_deg" if self.angles_deg else "separation_deg"
            raise ValueError(
                f"{source} and perturbation_deg put a path {reach:g}° from broadside. Angles run "
                "from -90° to 90°."
            )

    def _check_frame(self) -> None:
        alphabet(self.modulation)
        self._set("modulation", self.modulation.lower())
        num_blocks = len(self.port_plan)
        self._set("num_snapshots", check_count("num_snapshots", self.num_snapshots, num_blocks))
        self._set("num_pilots", check_count("num_pilots", self.num_pilots))
        if self.num_pilots < num_blocks * self.num_users:
            raise ValueError(
                f"num_pilots is {self.num_pilots}, too few pilots: {self.num_users} users on "
                f"{num_blocks} port set(s) need at least {num_blocks * self.num_users}."
            )
        if self.samples_per_trial > MAX_SAMPLES:
            raise ValueError(
                f"num_snapshots or num_ports is too large: a trial of {self.samples_per_trial:,} "
                f"samples would need {format_bytes(self.samples_per_trial * _BYTES_PER_SAMPLE)}. "
                f"The limit is {MAX_SAMPLES:,} for chains × symbols and for ports × paths."
            )

    def _check_impairments(self) -> None:
        for name, largest in _LEVELS.items():
            self._set(name, check_number(name, getattr(self, name), 0, largest))
        if self.adc_bits is not None:
            check_number("adc_bits", check_count("adc_bits", self.adc_bits), 1, 8)
        if self.distance is not None:
            self._set("distance", check_positive("distance", self.distance))
            if self.distance <= self.array.aperture / 2:
                raise ValueError(
                    f"distance is {self.distance:g}, within the array's reach. It is in "
                    f"wavelengths from the centre, and must exceed {self.array.aperture / 2:g}."
                )

    @property
    def samples_per_trial(self) -> int:
        """The size of a trial's largest array."""
        frame = max(self.num_chains, self.num_users) * (self.num_snapshots + self.num_pilots)
        depth = (
            1 if self.path_table is None else read_path_table(Path(self.path_table)).gains.shape[1]
        )
        return max(frame, self.num_ports * self.num_paths * depth)


@lru_cache(maxsize=256)
def _named_plan(positions: tuple[float, ...], num_chains: int, name: str) -> PortPlan:
    array = LinearArray(positions)
    if name in _PLANS:
        return tuple(map(tuple, _PLANS[name](array, num_chains)))
    return (tuple(choose_ports(array, num_chains, name)),)


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]


def _by_user(name: str, value: Any) -> tuple[tuple[float, ...], ...]:
    users = tuple(
        tuple(check_number(name, number) for number in _as_list(user)) for user in _as_list(value)
    )
    if not users or not all(users):
        raise ValueError(f"{name} needs a number, or a list of numbers, for each user.")
    return users
