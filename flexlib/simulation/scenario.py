"""Everything that defines a simulated link, apart from the SNR and the seed."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import check_ports
from flexlib.arrays.planar import array_of
from flexlib.arrays.port_plans import PORT_PLANS, count_blocks
from flexlib.arrays.port_sets import check_chains
from flexlib.frame.modulation import alphabet, mean_power
from flexlib.io.user_code import names_a_file
from flexlib.simulation.channel_models import CHANNEL_MODELS, ChannelModel, nominal_angles
from flexlib.simulation.fields import (
    PORT_ERRORS,
    ScenarioFields,
    default_ports,
    refuse_unused,
    settled_count,
)
from flexlib.simulation.subcarriers import (
    check_delays,
    check_subcarriers,
    default_frame,
    least_pilots,
)
from flexlib.support.checks import (
    as_list,
    check_count,
    check_name,
    check_number,
    check_positive,
    format_bytes,
    unknown_name,
)

# A number for each user, or a list of them for a user with several paths.
ByUser = float | Sequence[float | Sequence[float]] | np.ndarray

# A trial's symbols, signal, noise and their sum are held whole.
MAX_SAMPLES = 2**22
_BYTES_PER_SAMPLE = 5 * 16
# More paths than this are summed in pieces.
RAYS_AT_ONCE = 128
# The largest level of each impairment that starts at 0.
_LEVELS = {
    "gain_error_db": 40,
    "phase_error_deg": 360,
    "position_error": 10,
    "coupling": 1,
    "noise_correlation": 0.9999,
    "doppler": 0.5,
    "frequency_offset": 0.5,
    "block_phase_deg": 360,
    "block_gain_db": 40,
    "phase_noise_deg": 360,
    "port_gain_db": 40,
    "port_phase_deg": 360,
    "taper_db": 100,
}
IMPAIRMENTS = (*_LEVELS, "adc_bits", "distance", "block_delay")
# A key that names a file chooses its model by itself.
_IMPLIED_MODELS = {"path_table": "path-table", "channel_file": "file"}
# Fields that only some channel models read.
_PLACEMENT = (
    *("angles_deg", "path_weights", "perturbation_deg", "separation_deg", "center_deg"),
    *("paths_per_user", "angle_range_deg", "min_separation_deg", "path_table"),
    *("elevations_deg", "elevation_range_deg", "delays"),
)


@dataclass(frozen=True, kw_only=True, init=False)
class Scenario(ScenarioFields):
    """A simulated uplink. Its keywords are the scenario keys of a config.

    docs/scenarios.md introduces them, and the exact models follow here. Lengths are in wavelengths.

    Parameters
    ----------
    num_ports, num_chains, num_users
        40, 4 and 2, unless other keys settle them.
    spacing, aperture, positions, grid, circle
        The array. A `grid` is (columns, rows), numbered along each row, and its `aperture` is that
        of its longer side. A `circle` is horizontal, and has this radius.
    ports, num_blocks
        A kind of `port_plan`, one list of ports, or a list for each block. The default is "ula", or
        "even" off a line or with `num_blocks`. That is by default enough to visit every port.
    num_snapshots, num_pilots
        2000 and 40 in the frame. With `num_subcarriers` above 1 they count OFDM symbols, and are 13
        and 1 for each of `num_blocks`, whichever `ports` are chosen.
    modulation
        Points of unit mean power, in a config as [real, imaginary] pairs; or a name. "bpsk" is ±1,
        "qpsk" (±1 ± j)/√2, and "8psk" exp(2j·π·k/8). "16qam", "64qam" and "256qam" are a + jb for
        odd a and b, over √10, √42 and √170. "gaussian" is complex normal.
    angles_deg, separation_deg, center_deg, angle_range_deg, min_separation_deg, path_table
        Users come from `path_table`, stand at `angles_deg`, or are spaced by `separation_deg`. With
        none of the three, their paths are uniform within `angle_range_deg`. In space, azimuths may
        go all round, and a mirror image that the ports cannot tell apart counts as no error.
    elevations_deg, elevation_range_deg
        Off a line. Without `elevations_deg`, fixed or evenly spaced users have the elevation 0, and
        random ones are uniform within the range.
    perturbation_deg
        Each trial moves each fixed angle and elevation uniformly within ± this.
    path_weights, delays
        Nested like `angles_deg`: a factor on each path's gain, and its delay in seconds, which may
        be negative.
    gain_error_db, phase_error_deg
        The deviations of each RF chain's normal errors, which stay with it on every port.
    block_gain_db, block_phase_deg, block_delay
        The deviations of the receiver's normal errors in each block, so 360° means any phase. The
        gain and the phase multiply the noise too. The delay is for OFDM, in seconds.
    phase_noise_deg
        The deviation of a normal step of the receiver's phase at each symbol. The phase is 0 in the
        middle of the frame.
    port_gain_db, port_phase_deg
        The deviations of each port's normal errors, so 360° means any phase. They multiply the true
        channel of every user at every frequency, and not the noise.
    taper_db
        Each user's true channel loses this much power from one end of the array to the other,
        linearly in dB. Each user has a direction of its own, which is uniform: either way along a
        line, or any in a plane or in space. The ends are the first and the last port along it.
    position_error
        The deviation of a normal error in each port's position, along each axis.
    frequency_offset
        Each user's phase advances at a rate that is uniform within ± this, in cycles a symbol.
    doppler
        Each path's phase advances by ``doppler·cos φ`` cycles a symbol, with φ uniform.
    coupling
        Active ports at a distance d leak into each other by
        ``coupling·(0.5/d)·exp(−2j·π·(d − 0.5))``. Idle ports do not couple.
    noise_correlation
        The noise of chains i and j has the correlation ``noise_correlation**abs(i − j)``.
    adc_bits
        A uniform quantiser on I and Q, with the best step for a Gaussian of the chain's mean power.
    distance
        From the array's centre. The waves are then spherical in both phase and amplitude.
    channel, **model_keys
        The channel model and its own keys: `num_clusters`, `rays_per_cluster` and `ray_spread_deg`
        for "clustered", `k_factor_db` for "rician", `profile` for "cdl", `channel_file`,
        `channel_variable`, `channel_axes` and `training_share` for a file, and `channel_options`
        for a function.

    Raises
    ------
    ValueError
        For a value out of range, or fields that contradict each other.

    Notes
    -----
    **Pilots.** User u sends ``exp(2j·π·u·t/L)`` as pilot t of a block's L, counting from 0. Pilots
    lie in the middle of their block, and time 0 is the middle of the frame. A sweep of an
    impairment's level scales the same random errors.

    **Ports that differ.** The product of a port's error and a user's taper is scaled to a mean
    power of 1 over the ports, in each trial. So the SNR is the mean over the ports. Coupling and
    the chains' errors act after it.

    **Channel models.** "jakes" is Gaussian. Ports at a distance d have the correlation
    ``J0(2π·d)`` on a line, and ``sin(2π·d)/(2π·d)`` otherwise, as waves then come from all of
    space. "rician" adds one path, placed as above, with `k_factor_db` times the power of the rest.
    "clustered" has clusters that are uniform on the circle, or off a line on the sphere, and rays
    of Gaussian gain.

    "cdl" follows section 7.7.1 of 3GPP TR 38.901, and also works on one subcarrier. A cluster has
    20 rays of equal power and random phase, whose azimuths and zeniths are paired at random. The
    profiles D and E add a line of sight. The ports take the tables' angles of departure, and are
    isotropic with one polarisation. A line is the y axis, and a plane is y-z. All users share the
    angles and delays, and differ in their phases.

    **Path tables.** Each user gets a random phase, and a mean power over the ports and subcarriers
    from `power_range`. Gains include the carrier's phase. Angles lie within ±90°, except for
    azimuths in space. DOA methods are told one path for each user unless `num_sources` says
    otherwise, and their angles are not scored, as many paths are too weak or too close to find.
    Other columns are ignored. With a warning, so are a row of totals and elevations on a line, and
    names that differ only in letter case or Unicode form are one user. The file may be in any of
    the text formats that `open_recording` reads.

    **Files of channels.** From (channels, N), a trial draws `num_users` different rows; from
    (draws, N, U), one draw. The array's keys give the ports' positions. `channel_axes` is one text
    of "draws", "ports" and perhaps "users" and "frequencies", and axes of length 1 may be left out.
    Without it, there is a warning if the values are much smoother along another axis than along the
    ports. Uncorrelated ports cannot show that, so read the run's note on how it read the file. A
    study also warns if its trials outnumber the distinct draws. `training_share` takes the last
    rows. An axis of frequencies sets `num_subcarriers`; they must ascend in steps of
    `subcarrier_spacing`, and the truth is known only at them. Each user of a file or a function is
    multiplied by the root of a power from `power_range`.

    **OFDM.** Subcarrier k of K lies ``k − K//2`` spacings from the carrier. In a pilot symbol, user
    u sends fixed pseudo-random QPSK on the subcarriers u, u + `pilot_spacing` and so on, where the
    others are silent. Subcarriers on no user's comb carry data. If there are more users than combs,
    those who share one send rows of a DFT matrix over the block's pilot symbols, and the default
    `num_pilots` grows to allow that. Phases are constant during a symbol, so subcarriers do not
    leak into each other. The ADC quantises the symbol's K samples in time.

    A delay τ multiplies a path by ``exp(−2j·π·f·τ)``. Each path of "paths" and each cluster of
    "clustered" has an exponential delay of mean `delay_spread`. In "jakes", frequencies Δf apart
    have the correlation ``1/(1 + 2j·π·Δf·delay_spread)``, and "rician" adds its path at delay 0;
    the truth of these two lists no delays. "cdl" multiplies its profile's delays by `delay_spread`.
    The channel at frequency 0 is the narrowband one of the same seed, apart from a path table's
    scale.

    To the pilots, delays repeat every ``1/(pilot_spacing·subcarrier_spacing)``. There is a warning
    if they span more than that, or if their middle is not between −0.4 and 0.5 of it. Delays that
    outlast a symbol are refused, and so are more than 4,194,304 chains × symbols × subcarriers.

    Examples
    --------
    >>> Scenario(angles_deg=[[-45, 0], 40], ports="mra").port_plan
    ((0, 1, 4, 6),)
    """

    def __init__(
        self,
        *,
        num_ports: int | None = None,
        spacing: float = 0.5,
        aperture: float | None = None,
        positions: ArrayLike | None = None,
        grid: Sequence[int] | None = None,
        circle: float | None = None,
        num_chains: int | None = None,
        ports: str | ArrayLike | None = None,
        num_blocks: int | None = None,
        num_snapshots: int | None = None,
        num_pilots: int | None = None,
        modulation: str | ArrayLike = "qpsk",
        power_range: Sequence[float] = (1.0, 10.0),
        num_subcarriers: int = 1,
        subcarrier_spacing: float = 30e3,
        pilot_spacing: int = 4,
        channel: str = "paths",
        num_users: int | None = None,
        angles_deg: ByUser | None = None,
        path_weights: ByUser | None = None,
        perturbation_deg: float = 0.0,
        separation_deg: float | None = None,
        center_deg: float = 0.0,
        paths_per_user: int = 1,
        angle_range_deg: Sequence[float] = (-60.0, 60.0),
        min_separation_deg: float = 0.0,
        elevations_deg: ByUser | None = None,
        elevation_range_deg: Sequence[float] = (-30.0, 30.0),
        path_table: str | Path | None = None,
        delays: ByUser | None = None,
        delay_spread: float = 100e-9,
        gain_error_db: float = 0.0,
        phase_error_deg: float = 0.0,
        position_error: float = 0.0,
        coupling: float = 0.0,
        noise_correlation: float = 0.0,
        adc_bits: int | None = None,
        distance: float | None = None,
        doppler: float = 0.0,
        frequency_offset: float = 0.0,
        block_phase_deg: float = 0.0,
        block_gain_db: float = 0.0,
        phase_noise_deg: float = 0.0,
        block_delay: float = 0.0,
        port_gain_db: float = 0.0,
        port_phase_deg: float = 0.0,
        taper_db: float = 0.0,
        **model_keys: Any,
    ) -> None:
        given = dict(locals())
        if ports is None:
            given["ports"] = default_ports(given)
        given["model_keys"] = tuple((dict(model_keys.pop("model_keys", ())) | model_keys).items())
        for field in fields(self):
            self._set(field.name, given[field.name])
        self._check_channel()
        self._check_array()
        self._check_ports()
        self._check_frame()
        self._check_impairments()

    def __getattr__(self, name: str) -> Any:
        if "model_keys" in vars(self) and name in self.model.keys:
            return dict(self.model_keys).get(name, self.model.keys[name])
        raise AttributeError(f"a Scenario with this channel model has no {name!r}")

    @property
    def model_name(self) -> str:
        return model_name({**vars(self), **dict(self.model_keys)})

    @property
    def model(self) -> ChannelModel:
        return CHANNEL_MODELS.find(self.model_name)

    def keywords(self) -> dict[str, Any]:
        """The keys with their values, from which the same scenario is made again.

        Optional keys are left out unless they are set, so that they change no store without them.
        """
        names = [field.name for field in fields(self) if field.name != "model_keys"]
        unset = set(self.model.optional) - dict(self.model_keys).keys()
        unset |= {key for key in PORT_ERRORS if not getattr(self, key)}
        return {key: getattr(self, key) for key in [*names, *self.model.keys] if key not in unset}

    @property
    def path_users(self) -> np.ndarray:
        """The user who owns each path. Where paths are too many to find, one a user is counted."""
        return np.repeat(np.arange(self.num_users), self.model.paths_by_user(self))

    @property
    def num_paths(self) -> int:
        return len(self.path_users)

    @property
    def nominal_angles_deg(self) -> np.ndarray | None:
        return nominal_angles(vars(self), self.num_paths)

    @property
    def samples_per_trial(self) -> int:
        """The size of a trial's largest array."""
        frame = max(self.num_chains, self.num_users) * (self.num_snapshots + self.num_pilots)
        rays = self.model.num_rays(self)
        size = max(frame, rays, self.num_ports * max(min(rays, RAYS_AT_ONCE), self.num_users))
        if not self.is_wideband:
            return size
        channel, taps = self.num_ports * self.num_users, self.model.num_taps(self)
        return max(size, self.num_subcarriers * max(frame, channel), taps * max(rays, channel))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check_channel(self) -> None:
        model, name = self.model, self.model_name
        if self.channel not in (name, Scenario.channel) and name != "function":
            raise ValueError(f"channel is {self.channel!r}, but a file implies {name!r}. Drop one.")
        for key, _ in self.model_keys:
            if key not in model.keys:
                raise ValueError(_foreign_key(key, name))
        implied_by = [key for key, implied in _IMPLIED_MODELS.items() if implied == name]
        reason = f"beside {implied_by[0]}" if implied_by else f"with channel: {name}"
        for key in (key for key in _PLACEMENT if key not in model.fields):
            refuse_unused(self, [key], reason)
            self._set(key, getattr(Scenario, key))
        powers = tuple(check_positive("power_range", power) for power in as_list(self.power_range))
        if len(powers) != 2 or powers[0] > powers[1]:
            raise ValueError(f"power_range must be [low, high], not {self.power_range!r}.")
        self._set("power_range", powers)
        # The model's check may read these two, and set the first.
        self._set("num_subcarriers", check_count("num_subcarriers", self.num_subcarriers))
        check_positive("subcarrier_spacing", self.subcarrier_spacing)
        own = {}
        for key, value in {**dict(self.model_keys), **model.check(self)}.items():
            if key not in model.keys:
                self._set(key, value)
            elif value != model.keys[key]:
                own[key] = value
        self._set("model_keys", tuple(sorted(own.items())))
        self._set("num_users", settled_count(self, "num_users", None, "", 2))
        for key, value in check_subcarriers(self).items():
            self._set(key, value)
        if self.is_wideband:
            check_delays(self, *(model.delay_range(self) if model.has_paths else (0.0, 0.0)))

    def _check_array(self) -> None:
        self._set("spacing", check_positive("spacing", self.spacing))
        count, source = None, "positions"
        if self.positions is not None:
            listed = array_of(self.positions).positions.tolist()
            self._set("positions", tuple(map(tuple, listed) if self.dimensions > 1 else listed))
            refuse_unused(self, ["spacing", "aperture", "grid", "circle"], "beside positions")
            count = len(listed)
        elif self.circle is not None:
            self._set("circle", check_positive("circle, the radius in wavelengths,", self.circle))
            refuse_unused(self, ["spacing", "aperture", "grid"], "beside circle")
        elif self.grid is not None:
            if len(as_list(self.grid)) != 2:
                raise ValueError(f"grid must be [columns, rows], not {self.grid!r}.")
            self._set("grid", tuple(check_count("grid", side) for side in self.grid))
            count, source = self.grid[0] * self.grid[1], "grid"
        self._set("num_ports", settled_count(self, "num_ports", count, source, 40))
        if self.aperture is not None:
            self._set("aperture", check_positive("aperture", self.aperture))
            refuse_unused(self, ["spacing"], "beside aperture")
            check_count("num_ports, with an aperture,", self.num_ports, minimum=2)
        if self.num_ports > MAX_SAMPLES:
            raise ValueError(f"num_ports is too large: the limit is {MAX_SAMPLES:,}.")

    def _check_ports(self) -> None:
        listed = None
        if isinstance(self.ports, str):
            check_name("choice of ports", self.ports, PORT_PLANS)
        else:
            sets = as_list(self.ports)
            sets = sets if sets and all(np.ndim(ports) for ports in sets) else [self.ports]
            self._set("ports", tuple(check_ports(ports, self.num_ports) for ports in sets))
            listed = len(self.ports[0])
            if any(len(ports) != listed for ports in self.ports):
                raise ValueError("ports: every set needs the same length, one port an RF chain.")
        self._set("num_chains", settled_count(self, "num_chains", listed, "ports", 4))
        check_chains(self.array, self.num_chains)
        if self.num_blocks is not None:
            self._set("num_blocks", count_blocks(self.num_ports, self.num_chains, self.num_blocks))
            if listed and len(self.ports) > self.num_blocks:
                raise ValueError(f"ports lists more sets than the {self.num_blocks} of num_blocks.")

    def _check_frame(self) -> None:
        points = alphabet(self.modulation)
        if isinstance(self.modulation, str):
            self._set("modulation", self.modulation.lower())
        elif points is not None:
            if abs(mean_power(points) - 1) > 1e-2:
                raise ValueError(
                    f"the points of modulation have a mean power of {mean_power(points):.4g}. "
                    "The simulator needs 1: divide them by its root."
                )
            self._set("modulation", tuple((p.real, p.imag) for p in points.tolist()))
        for key, value in default_frame(self).items():
            if getattr(self, key) is None:
                self._set(key, value)
        num_blocks = self.num_port_sets
        self._set("num_snapshots", check_count("num_snapshots", self.num_snapshots, num_blocks))
        self._set("num_pilots", check_count("num_pilots", self.num_pilots))
        if self.num_pilots < (least := num_blocks * least_pilots(self)):
            raise ValueError(
                f"num_pilots is {self.num_pilots}, too few pilots: {self.num_users} users on "
                f"{num_blocks} port set(s) need at least {least}."
            )
        if (size := self.samples_per_trial) > MAX_SAMPLES:
            keys, products = "num_snapshots", "chains × symbols and for ports × paths"
            if self.is_wideband:
                keys = "num_subcarriers, num_snapshots (which counts OFDM symbols), delay_spread"
                products = (
                    "chains × symbols × subcarriers, for ports × users × subcarriers and for "
                    "rays × delays"
                )
            raise ValueError(
                f"{keys} or num_ports is too large: a trial of {size:,} samples would need "
                f"{format_bytes(size * _BYTES_PER_SAMPLE)}. The limit is {MAX_SAMPLES:,} for "
                f"{products}."
            )

    def _check_impairments(self) -> None:
        for name, largest in _LEVELS.items():
            self._set(name, check_number(name, getattr(self, name), 0, largest))
        if not self.model.has_paths:
            reason = "on channels that are given as matrices, which have no paths"
            refuse_unused(self, ["position_error", "distance", "doppler", "delay_spread"], reason)
        if self.num_ports == 1:
            refuse_unused(self, ["port_gain_db", "taper_db"], "with num_ports: 1")
        if self.adc_bits is not None:
            self._set("adc_bits", check_count("adc_bits", self.adc_bits))
            check_number("adc_bits", self.adc_bits, 1, 8)
        if self.distance is not None:
            self._set("distance", check_positive("distance", self.distance))
            if self.distance <= self.array.diagonal / 2:
                raise ValueError(
                    f"distance is {self.distance:g}, within the array's reach. It is in "
                    f"wavelengths from the centre, and must exceed {self.array.diagonal / 2:g}."
                )


def model_name(keywords: dict[str, Any]) -> str:
    implied = (name for key, name in _IMPLIED_MODELS.items() if keywords.get(key) is not None)
    channel = keywords.get("channel", Scenario.channel)
    if callable(channel):
        raise ValueError("channel: put the function in a file, and name it FILE.py:FUNCTION.")
    return next(implied, "function" if names_a_file(str(channel)) else channel)


def scenario_keys() -> list[str]:
    """Those of every channel model too."""
    own = [field.name for field in fields(Scenario) if field.name != "model_keys"]
    return list(
        dict.fromkeys([*own, *(k for model in CHANNEL_MODELS.values() for k in model.keys)])
    )


def _foreign_key(key: str, chosen: str) -> str:
    if owners := [name for name, model in CHANNEL_MODELS.items() if key in model.keys]:
        return f"{key} has no effect with channel: {chosen}. It is a key of {' and '.join(owners)}."
    return unknown_name("key", key, scenario_keys())
