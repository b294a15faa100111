"""Placement: `place_antennas` against brute force, the greedy choice and a fixed array.

Unless a line says otherwise, the scattering is isotropic, the SNR is 10 dB, and the antennas are at
least half a wavelength apart. Rates are in bit/s/Hz.
"""

import argparse
import time
import warnings
from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from benchmarks.measuring import side_by_side
from flexlib import (
    LinearArray,
    ModelWarning,
    PlanarArray,
    Scenario,
    Simulation,
    estimate_channel,
    place_antennas,
    simulate,
)
from flexlib.link.combining import equalise, mmse_combiner, sinr
from flexlib.link.port_selection import choose_best_ports, on_ports
from flexlib.link.spacing import keeps_spacing

SNR_DB = 10
SPACING = 0.5
SMALL_CASES: dict[str, dict[str, Any]] = {
    "25 ports over 3": {"num_ports": 25, "aperture": 3, "num_chains": 4, "num_users": 3},
    "21 ports over 2": {"num_ports": 21, "aperture": 2, "num_chains": 4, "num_users": 4},
    "5 x 5 ports over 1 x 1": {
        "positions": PlanarArray.uniform(5, 5, 0.25).positions.tolist(),
        "num_chains": 4,
        "num_users": 3,
    },
}
# Ports, aperture, users and antennas.
GREEDY_CASES = ((256, 10, 1, 4), (256, 10, 4, 4), (25, 3, 3, 4))


def _draw(trials: int, seed: int, **keys: Any) -> Simulation:
    scenario = Scenario(channel="jakes", power_range=[1, 1], **keys)
    return simulate(scenario, SNR_DB, num_trials=trials, seed=seed)


def _in_noise_units(truth: Simulation) -> np.ndarray:
    return truth.channel / np.sqrt(truth.noise_variance)[:, None, None]


def _rate(channel: np.ndarray) -> np.ndarray:
    return np.log2(1 + sinr(equalise(mmse_combiner(channel), channel))).sum(axis=-1)


def _print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _print_head(*cells: str) -> None:
    print()
    _print_row(*cells)
    _print_row(*["---"] * len(cells))


def _mean(values: np.ndarray) -> str:
    return f"{values.mean():.2f} ± {values.std(ddof=1) / np.sqrt(len(values)):.2f}"


def against_brute_force(trials: int, seed: int) -> None:
    _print_head("Ports, antennas, users", "Brute force", "Mean loss", "Largest loss", "Exact")
    for name, keys in SMALL_CASES.items():
        truth = _draw(trials, seed, **keys)
        count = keys["num_chains"]
        every = np.array(list(combinations(range(len(truth.array)), count)))
        allowed = every[keeps_spacing(truth.array.coordinates[every], SPACING)]
        best = np.array([_rate(trial[allowed]).max() for trial in _in_noise_units(truth)])
        loss = best - place_antennas(truth, truth.array, count).value
        cells = (f"{loss.mean():z.3f}", f"{loss.max():.2f}", f"{np.mean(loss < 1e-9):.0%}")
        _print_row(f"{name}, {count}, {keys['num_users']}", _mean(best), *cells)


def against_greedy(trials: int, seed: int) -> None:
    _print_head("Ports, aperture, users, antennas", "Greedy", "Too near", "Placed", "Fixed")
    for case in GREEDY_CASES:
        num_ports, aperture, num_users, count = case
        truth = _draw(trials, seed, num_ports=num_ports, aperture=aperture, num_users=num_users)
        channel = _in_noise_units(truth)[:, None]
        greedy = choose_best_ports(channel, count)
        too_near = 1 - keeps_spacing(truth.array.coordinates[greedy], SPACING).mean()
        fixed = truth.at(positions=SPACING * np.arange(count))
        _print_row(
            ", ".join(map(str, case)),
            _mean(_rate(on_ports(channel, greedy)[:, 0])),
            f"{too_near:.0%}",
            _mean(place_antennas(truth, truth.array, count).value),
            _mean(_rate(fixed / np.sqrt(truth.noise_variance)[:, None, None])),
        )


def one_user_on_a_line(seed: int, trials: int = 4000) -> None:
    """Print the gain of 8 antennas on 48 points, in 9 paths (Mei et al., arXiv:2403.16886)."""
    generator = np.random.default_rng(seed)
    powers = generator.random((trials, 9, 1))
    powers /= powers.sum(axis=1, keepdims=True)
    gains = np.sqrt(powers / 2) * (generator.normal(size=(trials, 9, 1, 2)) @ [1, 1j])
    angles_deg = generator.uniform(-90, 90, (trials, 9))
    array = LinearArray(np.arange(1, 49) / 8)
    centred = LinearArray(3 + SPACING * (np.arange(8) - 3.5))
    channel = array.steering(angles_deg) @ gains
    placed = place_antennas(channel, array, 8, noise_variance=1, objective="lowest_sinr").value
    fixed = np.sum(abs(centred.steering(angles_deg) @ gains) ** 2, axis=(1, 2))
    print(
        f"\nOne user on a line gains {10 * np.log10(placed.mean() / fixed.mean()):.2f} dB of mean "
        f"SNR over a centred fixed array, in {trials} trials."
    )


def speed(seed: int, trials: int = 16) -> None:
    tasks = {}
    for num_ports in (256, 2560):
        truth = _draw(trials, seed, num_ports=num_ports, aperture=10, num_users=4)
        tasks[str(num_ports)] = partial(place_antennas, truth, truth.array, 4)
    _print_head("Ports, for 4 antennas and 4 users", "ms a trial")
    for name, seconds in side_by_side(dict(tasks), rounds=3).items():
        _print_row(name, f"{1e3 * seconds / trials:.1f}")


def from_an_estimate(trials: int, seed: int) -> None:
    print("\n4 antennas and 2 users, from `data-aided` on 32 of 64 ports over 4 wavelengths")
    truth = _draw(trials, seed, num_ports=64, aperture=4, ports="even", num_blocks=8)
    estimate = estimate_channel(truth.blocks, truth.array, "data-aided", modulation="qpsk")
    _print_head("Positions", "Perfect knowledge", "True rate of the choice", "Share", "ms a trial")
    for name, continuous in [("Ports", False), ("Continuous", True)]:
        perfect = place_antennas(truth, truth.array, 4, continuous=continuous).value
        start = time.process_time()
        chosen = place_antennas(estimate, truth.array, 4, continuous=continuous)
        milliseconds = 1e3 * (time.process_time() - start) / trials
        reached = chosen.value_on(truth)
        share = reached.mean() / perfect.mean()
        _print_row(name, _mean(perfect), _mean(reached), f"{share:.2%}", f"{milliseconds:.0f}")


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args(arguments)
    warnings.simplefilter("ignore", ModelWarning)

    against_brute_force(flags.trials, flags.seed)
    against_greedy(flags.trials, flags.seed)
    one_user_on_a_line(flags.seed)
    speed(flags.seed)
    from_an_estimate(flags.trials, flags.seed)
