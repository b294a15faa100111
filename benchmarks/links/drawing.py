"""Random links: every kind of array, channel, frame and radio that the manual promises."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from flexlib import Scenario, Simulation, simulate
from flexlib.simulation.keys import PORT_ERRORS

Keys = dict[str, Any]

_CONFIG = Path(__file__).parents[2] / "config"
_ALPHABETS = {"qpsk": 10, "bpsk": 2, "8psk": 1.5, "16qam": 3, "64qam": 1, "gaussian": 1}
# What data-aided models, and what it can only bear or warn of.
BLOCK_GAINS = ("block_phase_deg", "block_gain_db", "phase_noise_deg")
MODELLED = (
    *("frequency_offset", "phase_error_deg", "distance", "doppler", "position_error"),
    *BLOCK_GAINS,
    *PORT_ERRORS,
)
UNMODELLED = ("coupling", "noise_correlation", "adc_bits")
# "plain" links are narrowband with equal ports, and "ports" stands for port errors.
KINDS = ("plain", "ports", "ofdm", "ofdm-ports")


@dataclass(frozen=True)
class Link:
    keys: Keys
    snr_db: float
    seed: int
    index: int

    @property
    def kind(self) -> str:
        has_port_errors = any(name in self.keys for name in PORT_ERRORS)
        if "num_subcarriers" in self.keys:
            return "ofdm-ports" if has_port_errors else "ofdm"
        return "ports" if has_port_errors else "plain"

    @property
    def effects(self) -> list[str]:
        return [name for name in (*MODELLED, *UNMODELLED) if name in self.keys]

    @property
    def has_block_gains(self) -> bool:
        return any(name in self.keys for name in BLOCK_GAINS)

    @property
    def can_hide_its_radio(self) -> bool:
        """Whether it is one of the cases that the manual says cannot be noticed.

        Those are unequal chains or coupling in rich scattering on ports half a wavelength apart,
        and coupling on the plan `sweep`; and block gains in such scattering with no anchor, or with
        one chain.
        """
        is_rich = "channel" in self.keys and not {"aperture", "grid", "positions"} & set(self.keys)
        has_coupling = "coupling" in self.keys
        mimics_waves = is_rich and (has_coupling or "phase_error_deg" in self.keys)
        is_unanchored = is_rich and self.keys["ports"] != "anchored"
        mimics_waves |= self.has_block_gains and (is_unanchored or self.keys["num_chains"] == 1)
        return mimics_waves or (has_coupling and self.keys["ports"] == "sweep")

    def num_trials(self, of_narrowband: int) -> int:
        """Give OFDM a quarter of the trials, since even a small frame is several times slower."""
        return math.ceil(of_narrowband / 4) if "num_subcarriers" in self.keys else of_narrowband

    def simulate(self, num_trials: int) -> Simulation:
        return simulate(Scenario(**self.keys), self.snr_db, num_trials=num_trials, seed=self.seed)

    def __str__(self) -> str:
        def short(value: Any) -> str:
            if isinstance(value, list) and len(value) > 2:
                return f"[{len(value)} up to {max(value):.3g}]"
            return f"{value:.2g}" if isinstance(value, float) else getattr(value, "name", value)

        return f"{self.snr_db:g} dB " + " ".join(f"{k}={short(v)}" for k, v in self.keys.items())


def draw_link(
    seed: int, index: int, block_share: float = 0.2, port_share: float = 0, ofdm_share: float = 0
) -> Link:
    """Draw a link from the seed and the index alone.

    The shares are the chances of block gains, of port errors and of OFDM. Each has a stream of its
    own, so a share changes only the links that it picks.
    """
    rng = np.random.default_rng([seed, index])
    of_blocks, of_ports, of_ofdm = (np.random.default_rng([seed, index, k]) for k in (1, 2, 3))
    has_block_gains = of_blocks.random() < block_share
    is_ofdm = of_ofdm.random() < ofdm_share
    if is_ofdm:
        keys = _small_array(rng)
        keys |= _wideband_channel(rng, "grid" in keys)
    else:
        keys = _array(rng)
        keys |= _channel(rng, "grid" in keys)
    keys |= _ports(rng, keys)
    can_anchor = keys["ports"] == "shuffled" and keys["num_chains"] > 1
    if has_block_gains and can_anchor and of_blocks.random() < 0.5:
        keys["ports"] = "anchored"
    keys |= _ofdm_frame(rng, keys) if is_ofdm else _frame(rng, keys)
    keys |= _effects(rng, keys)
    keys |= _block_gains(of_blocks, keys) if has_block_gains else {}
    keys |= _port_errors(of_ports) if of_ports.random() < port_share else {}
    return Link(keys, float(rng.integers(-5, 31)), int(rng.integers(2**31)), index)


def _so_far(keys: Keys) -> Scenario:
    enough_pilots: Keys = {} if "num_subcarriers" in keys else {"num_pilots": 4096}
    return Scenario(**enough_pilots | keys)


def _pick(rng: np.random.Generator, odds: dict[Any, float]) -> Any:
    weights = np.array(list(odds.values()))
    return list(odds)[rng.choice(len(odds), p=weights / weights.sum())]


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _array(rng: np.random.Generator) -> Keys:
    kind = _pick(rng, {"line": 8, "dense": 6, "uneven": 1, "plane": 4})
    if kind == "line":
        return {"num_ports": int(rng.integers(16, 65))}
    if kind == "dense":
        return {"num_ports": int(rng.integers(64, 257)), "aperture": rng.uniform(2, 12)}
    if kind == "uneven":
        return {"positions": rng.uniform(0.1, 0.6, rng.integers(20, 49)).cumsum().tolist()}
    return {"grid": rng.integers(5, 17, 2).tolist(), "spacing": rng.uniform(0.12, 0.4)}


def _channel(rng: np.random.Generator, is_planar: bool) -> Keys:
    kind = _pick(rng, {"paths": 9, "clustered": 4, "jakes": 3, "rician": 1, "traced": 3})
    if kind == "paths":
        return {"paths_per_user": _pick(rng, {1: 4, 2: 2, 3: 2, 5: 1}), "min_separation_deg": 2}
    if kind == "traced":
        return {
            "path_table": _CONFIG / ("traced/paths.csv" if is_planar else "munich/paths_28ghz.csv")
        }
    if kind == "clustered":
        clusters = {"num_clusters": _pick(rng, {1: 1, 2: 2, 4: 1, 9: 1}), "rays_per_cluster": 20}
        return {"channel": kind, **clusters, "ray_spread_deg": rng.uniform(1, 6)}
    return {"channel": kind}


def _small_array(rng: np.random.Generator) -> Keys:
    """Draw an array for OFDM, where trials run one at a time and each port costs more."""
    kind = _pick(rng, {"line": 4, "dense": 1, "plane": 2})
    if kind == "line":
        return {"num_ports": int(rng.integers(12, 25))}
    if kind == "dense":
        return {"num_ports": int(rng.integers(16, 33)), "aperture": rng.uniform(2, 5)}
    return {"grid": rng.integers(4, 6, 2).tolist(), "spacing": rng.uniform(0.2, 0.5)}


def _wideband_channel(rng: np.random.Generator, is_planar: bool) -> Keys:
    """Draw a channel whose rays have one delay each, as the limit needs."""
    keys = _channel(rng, is_planar)
    if keys.get("channel") in ("jakes", "rician"):
        keys = {"channel": "cdl", "profile": _pick(rng, dict.fromkeys("ABCDE", 1))}
    if "path_table" not in keys:
        keys["delay_spread"] = _log_uniform(rng, 30e-9, 350e-9)
    return keys | {"num_subcarriers": _pick(rng, {24: 2, 36: 2, 48: 1})}


def _ports(rng: np.random.Generator, keys: Keys) -> Keys:
    chains = _pick(rng, {1: 1, 2: 2, 3: 1, 4: 6, 5: 0.5, 6: 1, 7: 0.5, 8: 2})
    size = _so_far(keys).num_ports
    can_stay = "grid" not in keys and size <= 64 and 3 * keys.get("paths_per_user", 9) < 2 * chains
    if can_stay and rng.random() < 0.4:
        fits_mra = "positions" not in keys and size > chains**2 / 2
        return {
            "num_chains": chains,
            "ports": _pick(rng, {"mra": 2 * fits_mra, "ula": 1, "optimal": 1}),
        }
    if size <= 64 and rng.random() < 0.75:
        return {
            "num_chains": chains,
            "ports": _pick(rng, {"shuffled": 5, "hopping": 2, "sweep": 1}),
        }
    visited = int(rng.integers(size // 2, size) if size <= 64 else rng.integers(20, 57))
    plan = _pick(rng, {"even": 6, "greedy": 1, "random": 1})
    return {"num_chains": chains, "ports": plan, "num_blocks": max(visited // chains, 2)}


def _frame(rng: np.random.Generator, keys: Keys) -> Keys:
    users = min(_pick(rng, {1: 6, 2: 8, 3: 3, 4: 2, 5: 0.5, 6: 1}), keys["num_chains"] + 1)
    blocks = _so_far(keys).num_port_sets
    pilots = users * _pick(rng, {1: 3, 2: 5, 4: 2}) * (1 if blocks > 1 else 5)
    length = round(_log_uniform(rng, 12, 300)) * (1 if blocks > 1 else 8)
    return {
        "num_users": users,
        "num_pilots": pilots * blocks,
        "num_snapshots": length * blocks,
        "modulation": _pick(rng, _ALPHABETS),
    }


def _ofdm_frame(rng: np.random.Generator, keys: Keys) -> Keys:
    """Draw blocks of up to a slot, in which each user has a comb of its own."""
    users = min(_pick(rng, {1: 5, 2: 4, 3: 1}), keys["num_chains"] + 1)
    blocks = _so_far(keys).num_port_sets
    return {
        "num_users": users,
        "pilot_spacing": max(_pick(rng, {2: 1, 4: 3}), users),
        "num_pilots": _pick(rng, {1: 3, 2: 1}) * blocks,
        "num_snapshots": int(rng.integers(3, 13)) * blocks,
        "modulation": _pick(rng, _ALPHABETS),
    }


def _effects(rng: np.random.Generator, keys: Keys) -> Keys:
    """None, one, or several together."""
    span, diagonal = keys["num_snapshots"] + keys["num_pilots"], _so_far(keys).array.diagonal
    levels: list[tuple[float, Keys]] = [
        (5, {"frequency_offset": _log_uniform(rng, 1e-5, 1e-2)}),
        (4, {"phase_error_deg": _log_uniform(rng, 1, 90), "gain_error_db": rng.uniform(0, 1.5)}),
        (2, {"distance": diagonal * _log_uniform(rng, 1.5, 50)}),
        (2, {"doppler": _log_uniform(rng, 0.01, 0.3) / span}),
        (1, {"position_error": _log_uniform(rng, 1e-3, 0.03)}),
        (0.5, {"coupling": _log_uniform(rng, 0.01, 0.1)}),
        (0.5, {"noise_correlation": rng.uniform(0.1, 0.6)}),
        (0.5, {"adc_bits": int(rng.integers(3, 9))}),
    ]
    odds = np.array([weight for weight, _ in levels])
    count = _pick(rng, {0: 8, 1: 7, 2: 3, 3: 1, 5: 1})
    chosen = rng.choice(len(levels), count, replace=False, p=odds / odds.sum())
    return {key: value for index in sorted(chosen) for key, value in levels[index][1].items()}


def _block_gains(rng: np.random.Generator, keys: Keys) -> Keys:
    """Jitter, packets, a gain control, or an oscillator that wanders by 1° to 60° in the frame."""
    span = keys["num_snapshots"] + keys["num_pilots"]
    kinds: list[Keys] = [
        {"block_phase_deg": _log_uniform(rng, 1, 45)},
        {"block_phase_deg": 360, "block_gain_db": rng.uniform(0, 2)},
        {"block_gain_db": _log_uniform(rng, 0.2, 6)},
        {"phase_noise_deg": _log_uniform(rng, 1, 60) / span**0.5},
    ]
    return kinds[rng.integers(len(kinds))]


def _port_errors(rng: np.random.Generator) -> Keys:
    """Draw a rough calibration, none at all, a near user's taper, or a taper with either."""
    rough = {"port_gain_db": _log_uniform(rng, 0.1, 2), "port_phase_deg": _log_uniform(rng, 1, 45)}
    uncalibrated = {"port_gain_db": rng.uniform(0.5, 3), "port_phase_deg": 360}
    taper = {"taper_db": rng.uniform(3, 25)}
    kinds = [rough, uncalibrated, taper, rough | taper, uncalibrated | taper]
    return kinds[_pick(rng, {0: 3, 1: 2, 2: 2, 3: 1, 4: 1})]
