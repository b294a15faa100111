"""Everything that defines a simulated link, apart from the SNR and the seed."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from inspect import Parameter, Signature
from typing import Any

import numpy as np

from flexlib.arrays.port_plans import PORT_PLANS, count_blocks
from flexlib.arrays.port_sets import check_chains
from flexlib.io.user_code import names_a_file
from flexlib.simulation.array_keys import MAX_SAMPLES, check_array_keys, check_listed_ports
from flexlib.simulation.channel_models import CHANNEL_MODELS, ChannelModel, nominal_angles
from flexlib.simulation.frame_layout import check_delays, check_frame_length, check_subcarriers
from flexlib.simulation.keys import (
    DEFAULT_NUM_CHAINS,
    DEFAULT_NUM_USERS,
    IMPAIRMENT_LEVELS,
    KEYS,
    Key,
    PortPlan,
    ScenarioFields,
    Trait,
    check_ranges,
    default_ports,
    is_file_name,
    keys_with,
    refuse_unused,
    settled_count,
)
from flexlib.simulation.transmitter import (
    check_num_pairs,
    check_pair_frame_length,
    check_transmit,
    count_pair_sets,
    shared_pair_plan,
)
from flexlib.support.checks import check_name, format_bytes, unknown_name

_BYTES_PER_SAMPLE = 5 * 16
# More paths than this are summed in pieces.
RAYS_AT_ONCE = 128
# A key that names a file chooses its model by itself.
_IMPLIED_MODELS = {"path_table": "path-table", "channel_file": "file"}
_KEYWORD_DEFAULTS = {
    name: None if Trait.DERIVED in key.traits else key.default for name, key in KEYS.items()
}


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
    transmit
        A mapping of `num_chains` and the array's keys, for a transmitter whose antennas move too.
        docs/scenarios.md has its channels, plans and pilots.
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
    num_frames, angle_drift_deg
        A trial's frames, of which the last is scored. Between two of them, each path or cluster
        takes a normal step of this deviation, in azimuth and in elevation.
    num_data_frames
        Only the first so many frames carry data, and the others are as short as their pilots.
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
        `channel_variable`, `channel_axes` and `training_share` for a file, `channel_options` for a
        function, and `correlation`, `block_correlation` and `correlation_variable` for
        "correlated". "field-response", the default with `transmit`, has `path_variances`,
        `departure_angle_range_deg` and `departure_elevation_range_deg`.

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

    **Earlier frames** are drawn backwards from the last, in which the angles are as placed. A path
    keeps its magnitude and gets a new phase, and a ray of Gaussian gain is drawn anew. Symbols,
    noise, random ports, the blocks' errors and the phase noise are new too, and all else stays.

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
    outlast a symbol are refused, and so is a trial beyond the limits of docs/performance.md.

    Examples
    --------
    >>> Scenario(angles_deg=[[-45, 0], 40], ports="mra").port_plan
    ((0, 1, 4, 6),)
    """

    def __init__(self, **keywords: Any) -> None:
        values = {name: keywords.pop(name, default) for name, default in _KEYWORD_DEFAULTS.items()}
        if values["ports"] is None:
            values["ports"] = default_ports(values)
        # The other keywords are the channel model's. `dataclasses.replace` passes them as pairs.
        model_keys = dict(keywords.pop("model_keys", ())) | keywords
        self._update(values | {"model_keys": tuple(model_keys.items())})

        if self.transmit is not None:
            self._update(check_transmit(self))
        self._check_model_reads_keys()
        self._check_channel()
        self._update(check_array_keys(self))
        self._check_ports()
        self._check_frame()
        self._check_impairments()
        self._check_ranges(KEYS)  # So that a key with a range needs no step of its own.

    def __getattr__(self, name: str) -> Any:
        if "model_keys" in vars(self):  # Copying and unpickling ask before the fields are set.
            defaults = self.model.defaults
            if name in defaults:
                return dict(self.model_keys).get(name, defaults[name])
        raise AttributeError(f"a Scenario with this channel model has no {name!r}")

    @property
    def model_name(self) -> str:
        return model_name({**vars(self), **dict(self.model_keys)})

    @property
    def model(self) -> ChannelModel:
        return CHANNEL_MODELS.find(self.model_name)

    def keywords(self) -> dict[str, Any]:
        """Return the keys with their values, from which the same scenario is made again.

        Optional keys are left out unless they are set, so that they change no store without them.
        """
        unset = set(self.model.optional) - dict(self.model_keys).keys()
        for name in keys_with(Trait.OPTIONAL):
            if getattr(self, name) == KEYS[name].default:
                unset.add(name)
        values = {key: getattr(self, key) for key in [*KEYS, *self.model.keys] if key not in unset}
        return values if self.transmit is None else values | {"transmit": dict(self.transmit)}

    @property
    def port_plan(self) -> PortPlan:
        """Return the receiver's ports in each block of the frame."""
        if self.transmit is None or self.ports_vary:
            return super().port_plan
        return tuple(map(tuple, shared_pair_plan(self).ports.tolist()))

    @property
    def num_port_sets(self) -> int:
        """Return how many blocks the frame has with the chosen `ports`."""
        return super().num_port_sets if self.transmit is None else count_pair_sets(self)

    @property
    def path_users(self) -> np.ndarray:
        """Return each path's user. Where paths are too many to find, one a user is counted."""
        return np.repeat(np.arange(self.num_users), self.model.paths_by_user(self))

    @property
    def num_paths(self) -> int:
        return len(self.path_users)

    @property
    def nominal_angles_deg(self) -> np.ndarray | None:
        """Return each path's angle before perturbation, or None if the angles are random."""
        return nominal_angles(vars(self), self.num_paths)

    @property
    def samples_per_trial(self) -> int:
        """Return the size of a trial's largest array."""
        num_rays = self.model.num_rays(self)
        frame_size = max(self.num_chains, self.num_streams) * (self.num_snapshots + self.num_pilots)
        channel_size = self.num_ports * self.num_columns
        steering_size = self.num_ports * min(num_rays, RAYS_AT_ONCE)
        if self.transmit is not None:
            steering_size = max(self.num_ports, self.num_columns, num_rays) * num_rays
        num_taps = self.model.num_taps(self) if self.is_wideband else 1
        return max(
            steering_size,
            self.num_subcarriers * max(frame_size, channel_size),
            num_taps * max(num_rays, channel_size),
        )

    def _update(self, values: Mapping[str, Any]) -> None:
        """Set fields, which are frozen to all but the constructor."""
        vars(self).update(values)

    def _check_ranges(self, names: Iterable[str]) -> None:
        self._update(check_ranges(self, names))

    def _settle_count(self, name: str, implied: int | None, source: str, default: int) -> None:
        self._update({name: settled_count(self, name, implied, source, default)})

    def _check_model_reads_keys(self) -> None:
        """Refuse the keys that the chosen channel model does not read."""
        model = self.model
        name = self.model_name
        if self.channel not in (name, Scenario.channel) and name in _IMPLIED_MODELS.values():
            raise ValueError(f"channel is {self.channel!r}, but a file implies {name!r}. Drop one.")
        if self.transmit is not None and not model.has_departures:
            raise ValueError(
                f"channel: {name} has no directions of departure, which transmit needs. Use "
                "field-response, or a path_table."
            )
        for key, _ in self.model_keys:
            if key not in model.keys:
                raise ValueError(_foreign_key_message(key, name))
        implied_by = [key for key, implied in _IMPLIED_MODELS.items() if implied == name]
        reason = f"beside {implied_by[0]}" if implied_by else f"with channel: {name}"
        unread = [key for key in keys_with(Trait.PLACEMENT) if key not in model.fields]
        refuse_unused(self, unread, reason)
        self._update({key: KEYS[key].default for key in unread})

    def _check_channel(self) -> None:
        """Run the channel model's check, and then settle the users and the subcarriers."""
        model = self.model
        # The model's check may read these, and set the number of subcarriers.
        self._check_ranges(["power_range", "num_subcarriers", "subcarrier_spacing"])
        values = dict(self.model_keys) | model.check(self)
        model_keys = {}
        for name, key in model.key_table.items():
            value = key.checked(name, values.pop(name, key.default))
            if value != key.default:
                model_keys[name] = value
        self._update(values | {"model_keys": tuple(sorted(model_keys.items()))})
        self._settle_count("num_users", None, "", DEFAULT_NUM_USERS)
        self._update(check_subcarriers(self))
        if self.is_wideband:
            first, last = model.delay_range(self) if model.has_paths else (0.0, 0.0)
            check_delays(self, first, last)

    def _check_ports(self) -> None:
        """Check the port plan, and settle the numbers of RF chains and of blocks."""
        ports_per_set = None
        if self.transmit is not None:
            check_num_pairs(self)
        elif isinstance(self.ports, str):
            check_name("choice of ports", self.ports, PORT_PLANS)
        else:
            self._update({"ports": check_listed_ports(self.ports, self.num_ports)})
            ports_per_set = len(self.ports[0])
        self._settle_count("num_chains", ports_per_set, "ports", DEFAULT_NUM_CHAINS)
        check_chains(self.array, self.num_chains)
        if self.num_blocks is not None:
            num_blocks = count_blocks(self.num_ports, self.num_chains, self.num_blocks)
            self._update({"num_blocks": num_blocks})
            if ports_per_set and len(self.ports) > num_blocks:
                raise ValueError(f"ports lists more sets than the {num_blocks} of num_blocks.")

    def _check_frame(self) -> None:
        """Check the modulation and the frame's length, and that a trial fits in memory."""
        self._check_ranges(["modulation"])
        check_length = check_frame_length if self.transmit is None else check_pair_frame_length
        self._update(check_length(self))
        size = self.samples_per_trial
        if size <= MAX_SAMPLES:
            return
        if self.is_wideband:
            keys = "num_subcarriers, num_snapshots (which counts OFDM symbols), delay_spread"
            products = (
                "chains × symbols × subcarriers, for ports × users × subcarriers and for "
                "rays × delays"
            )
        else:
            keys = "num_snapshots"
            products = "chains × symbols and for ports × paths"
        raise ValueError(
            f"{keys} or num_ports is too large: a trial of {size:,} samples would need "
            f"{format_bytes(size * _BYTES_PER_SAMPLE)}. The limit is {MAX_SAMPLES:,} for "
            f"{products}."
        )

    def _check_impairments(self) -> None:
        """Check the impairments, and refuse those that cannot act on this channel or array."""
        self._check_ranges(IMPAIRMENT_LEVELS)
        if not self.model.has_paths:
            reason = "on channels that are given as matrices, which have no paths"
            frame_keys = () if self.model.draw_again else ("num_frames", "num_data_frames")
            refuse_unused(self, [*keys_with(Trait.PER_PATH), *frame_keys, "delay_spread"], reason)
        elif self.angle_drift_deg and self.model.clusters(self).max() < 0:
            refuse_unused(self, ["angle_drift_deg"], "on scattering that is the same all round")
        if self.num_ports == 1:
            refuse_unused(self, ["port_gain_db", "taper_db"], "with num_ports: 1")
        self._check_ranges(["adc_bits", "distance"])
        if self.distance is not None and self.distance <= self.array.diagonal / 2:
            raise ValueError(
                f"distance is {self.distance:g}, within the array's reach. It is in "
                f"wavelengths from the centre, and must exceed {self.array.diagonal / 2:g}."
            )


def _constructor_signature() -> Signature:
    """Return the signature that `help` shows: each key of the table, with its type and default."""
    types = {field.name: field.type for field in fields(Scenario)}
    parameters = [Parameter("self", Parameter.POSITIONAL_OR_KEYWORD)]
    for name, default in _KEYWORD_DEFAULTS.items():
        accepted = KEYS[name].accepts or types[name]
        if default is None:
            accepted = accepted | None  # type: ignore[operator]
        keyword = Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=accepted)
        parameters.append(keyword)
    parameters.append(Parameter("model_keys", Parameter.VAR_KEYWORD, annotation=Any))
    return Signature(parameters, return_annotation=None)


Scenario.__init__.__signature__ = _constructor_signature()  # type: ignore[attr-defined]


def model_name(keywords: dict[str, Any]) -> str:
    """Return the name of the channel model that a scenario's `keywords` choose."""
    channel = keywords.get("channel", Scenario.channel)
    if callable(channel):
        raise ValueError("channel: put the function in a file, and name it FILE.py:FUNCTION.")
    for key, implied_model in _IMPLIED_MODELS.items():
        if keywords.get(key) is not None:
            return implied_model
    if channel == Scenario.channel and keywords.get("transmit") is not None:
        return "field-response"
    if channel == "correlated" and is_file_name(keywords.get("correlation")):
        return "correlation-file"
    return "function" if names_a_file(str(channel)) else channel


def scenario_keys() -> dict[str, Key]:
    """Return all keys of a scenario by name, with those of every channel model."""
    keys = dict(KEYS)
    for model in CHANNEL_MODELS.values():
        keys |= model.key_table
    return keys


def _foreign_key_message(key: str, chosen_model: str) -> str:
    """Return the message for a `key` that belongs to another channel model, or to none."""
    owners = " and ".join(name for name, model in CHANNEL_MODELS.items() if key in model.keys)
    if owners:
        return f"{key} has no effect with channel: {chosen_model}. It is a key of {owners}."
    return unknown_name("key", key, scenario_keys())
