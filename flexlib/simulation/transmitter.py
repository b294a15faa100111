"""The scenario key `transmit`, and what it asks of the other keys."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

from flexlib.arrays.pair_plans import PAIR_PLANS, LinkEnd, PairPlan, count_pair_blocks, pair_plan
from flexlib.arrays.port_sets import check_chains
from flexlib.simulation.array_keys import MAX_SAMPLES, check_array_keys
from flexlib.simulation.keys import IMPAIRMENTS, KEYS, ScenarioFields
from flexlib.support.checks import check_count, unknown_name

TRANSMIT_KEYS = ("num_ports", "spacing", "aperture", "positions", "grid", "num_chains")
_ONE_ENDED_KEYS = ("num_subcarriers", "num_frames", "num_data_frames", "angle_drift_deg")

_cached_pair_plan = lru_cache(maxsize=64)(pair_plan)


class Transmitter(Mapping[str, Any]):
    """The checked entries of `transmit`, with the `array` and the `num_chains` that they give."""

    def __init__(self, entries: Any) -> None:
        if not isinstance(entries, Mapping):
            raise ValueError(
                "transmit must be a mapping of the transmitter's keys, such as "
                f"{{grid: [8, 8], num_chains: 1}}, not {entries!r}."
            )
        try:
            keys = _checked_keys(entries)
        except ValueError as error:
            raise ValueError(f"transmit: {error}") from None
        self.array = keys.array
        self.pitch = keys.pitch
        self.num_chains = keys.num_chains
        self._entries = {name: getattr(keys, name) for name in TRANSMIT_KEYS}

    def __getitem__(self, name: str) -> Any:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __hash__(self) -> int:
        return hash(tuple(self._entries.values()))

    def __repr__(self) -> str:
        return repr(self._entries)


def _checked_keys(entries: Mapping[str, Any]) -> ScenarioFields:
    """Check the transmitter's `entries` as those of the receiver are, and settle its counts."""
    for name in entries:
        if name not in TRANSMIT_KEYS:
            raise ValueError(unknown_name("key", name, TRANSMIT_KEYS))
    keys = ScenarioFields()
    vars(keys).update(entries)
    vars(keys).update(check_array_keys(keys))
    if keys.dimensions > 2:
        raise ValueError("positions must lie on a line or a plane. Give one or two coordinates.")
    num_chains = 1 if keys.num_chains is None else keys.num_chains
    vars(keys).update(num_chains=check_chains(keys.array, num_chains))
    return keys


def check_transmit(scenario: ScenarioFields) -> dict[str, Any]:
    """Refuse what a link with two ends cannot have, and return `transmit` and `num_users`."""
    transmitter = Transmitter(scenario.transmit)
    if scenario.num_users not in (None, 1):
        raise ValueError(
            f"num_users is {scenario.num_users!r}, and transmit describes a single transmitter. "
            "Drop num_users; for several antennas, give transmit num_chains."
        )
    if scenario.dimensions > 2:
        raise ValueError("with transmit, the ports must lie on a line or a plane, not in space.")
    for name in (*_ONE_ENDED_KEYS, *IMPAIRMENTS):
        if getattr(scenario, name) != KEYS[name].default:
            raise ValueError(
                f"{name} does not work with transmit: a link with two ends is simulated as one "
                "narrowband frame, without impairments. Drop one of them."
            )
    if not isinstance(scenario.ports, str) or scenario.ports not in PAIR_PLANS:
        raise ValueError(
            f"with transmit, ports must name a plan for both ends: {', '.join(PAIR_PLANS)}. It is "
            f"{scenario.ports!r}."
        )
    return {"transmit": transmitter, "num_users": 1}


def check_num_pairs(scenario: ScenarioFields) -> None:
    """Refuse more pairs of ports than a job can hold the channel of."""
    num_transmit_ports = len(scenario.transmit.array)
    num_pairs = scenario.num_ports * num_transmit_ports
    if num_pairs > MAX_SAMPLES:
        raise ValueError(
            f"{scenario.num_ports:,} ports and {num_transmit_ports:,} of transmit make "
            f"{num_pairs:,} pairs, and the limit is {MAX_SAMPLES:,}. Use fewer ports: `at` gives "
            "the channel between them."
        )


def check_pair_frame_length(scenario: ScenarioFields) -> dict[str, int]:
    """Return `num_snapshots` and `num_pilots`: by default no data, and a pilot a chain a block."""
    num_blocks = count_pair_sets(scenario)
    min_pilots = num_blocks * scenario.transmit.num_chains
    num_pilots = min_pilots if scenario.num_pilots is None else scenario.num_pilots
    if check_count("num_pilots", num_pilots) < min_pilots:
        raise ValueError(
            f"num_pilots is {num_pilots}, too few pilots: {scenario.transmit.num_chains} transmit "
            f"chain(s) in {num_blocks} block(s) need at least {min_pilots}."
        )
    num_snapshots = 0 if scenario.num_snapshots is None else scenario.num_snapshots
    if 0 < check_count("num_snapshots", num_snapshots, minimum=0) < num_blocks:
        raise ValueError(
            f"num_snapshots is {num_snapshots}. It must be 0, or at least the {num_blocks} blocks."
        )
    return {"num_snapshots": int(num_snapshots), "num_pilots": int(num_pilots)}


def link_ends(scenario: ScenarioFields) -> tuple[LinkEnd, LinkEnd]:
    """Return the receiver and the transmitter."""
    receiver = LinkEnd(scenario.array, scenario.num_chains)
    return receiver, LinkEnd(scenario.transmit.array, scenario.transmit.num_chains)


def shared_pair_plan(scenario: ScenarioFields) -> PairPlan:
    """Return the plan of a scenario whose ports are the same in all trials."""
    return _cached_pair_plan(*link_ends(scenario), scenario.ports, scenario.num_blocks)


def count_pair_sets(scenario: ScenarioFields) -> int:
    """Return how many blocks the frame has."""
    if scenario.ports_vary:
        return count_pair_blocks(*link_ends(scenario), scenario.num_blocks)
    return len(shared_pair_plan(scenario).ports)
