"""OFDM: error and time on CDL channels beside Sionna's LMMSE, and the cost of more subcarriers.

``python -m benchmarks wideband --sionna PYTHON`` names a Python that has Sionna PHY. By default it
is that of `make test-cdl`, or else this one.
"""

import argparse
import importlib.util
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measuring import ROOT, run_script
from flexlib import ModelWarning, Scenario, Simulation, estimate_channel, simulate
from flexlib.simulation.training import channel_covariance
from flexlib.simulation.trials import one_trial

SNR_DB = 10
LINK: dict[str, Any] = {
    "num_ports": 32,
    "ports": "shuffled",
    "num_subcarriers": 64,
    "num_pilots": 8,
    "num_snapshots": 104,
    "power_range": [1, 1],
    "channel": "cdl",
    "num_users": 1,
}
DELAY_SPREADS = {"A": 100e-9, "C": 300e-9, "D": 100e-9}
SUBCARRIERS = (64, 256, 1024, 3276)
# The method, its options and the number of users.
ROWS: dict[str, tuple[str, dict[str, Any], int]] = {
    "data-aided": ("data-aided", {"modulation": "qpsk"}, 1),
    "data-aided, two users": ("data-aided", {"modulation": "qpsk"}, 2),
    "data-aided, pilots alone": ("data-aided", {"modulation": "qpsk", "use_data": False}, 1),
    "the same, two users": ("data-aided", {"modulation": "qpsk", "use_data": False}, 2),
    "sbl": ("sbl", {}, 1),
    "lmmse, told the ports' covariance": ("lmmse", {}, 1),
    "sweep-nomp": ("sweep-nomp", {}, 1),
    "ls-sweep": ("ls-sweep", {}, 1),
}
# In a process of its own, so that the peak of memory is this frame's.
_ONE_FRAME = """
import pathlib, pickle, sys, time
from flexlib import estimate_channel
file = pathlib.Path(sys.argv[1])
blocks, array, frequencies = pickle.loads(file.read_bytes())
for _ in range(2):  # The first round pays for the imports.
    start = time.process_time()
    channel = estimate_channel(blocks, array, "data-aided", modulation="qpsk").at(frequencies)
file.write_bytes(pickle.dumps((channel, time.process_time() - start)))
"""


def _scenario(**keys: Any) -> Scenario:
    return Scenario(**LINK | keys)


def _true_channels(truth: Simulation) -> np.ndarray:
    assert truth.frequencies is not None
    return truth.at(truth.frequencies)


def _cell(channels: Any, truth: Simulation, seconds: float) -> str:
    true = _true_channels(truth).reshape(len(truth.channel), -1)
    errors = np.sum(abs(np.reshape(channels, true.shape) - true) ** 2, axis=1)
    error_db = 10 * np.log10(np.mean(errors / np.sum(abs(true) ** 2, axis=1)))
    return f"{error_db:.1f} dB, {1e3 * seconds:,.0f} ms"


def _ours(scenario: Scenario, truth: Simulation, method: str, options: dict[str, Any]) -> str:
    """One frame at a time, as a receiver would."""
    if method == "lmmse":
        noise = float(truth.noise_variance[0])
        options = {"covariance": channel_covariance(scenario), "noise_variance": noise}
    assert truth.frequencies is not None
    channels, seconds = [], []
    for trial in range(len(truth.channel)):
        blocks, start = one_trial(truth, trial).blocks, time.process_time()
        estimate = estimate_channel(blocks, truth.array, method, **options)
        channels.append(estimate.at(truth.frequencies))
        seconds.append(time.process_time() - start)
    return _cell(channels, truth, float(np.median(seconds)))


def _sionna(python: str, scenario: Scenario, truth: Simulation, folder: Path) -> tuple[str, float]:
    """On the same frames, and told both covariances and the noise. With its peak megabytes."""
    frequencies, first = truth.frequencies, truth.blocks[0]
    assert frequencies is not None and truth.delays is not None
    comb = np.isin(frequencies, np.asarray(first.pilot_frequencies))
    pilots = np.zeros(len(frequencies), dtype=complex)
    pilots[comb] = first.pilots[0]
    received = np.zeros((*truth.channel.shape[:2], len(frequencies)), dtype=complex)
    for block in truth.blocks:
        received[:, np.array(block.ports)[:, None], comb] = block.received_pilots
    # A CDL channel's delays and powers are the same in every trial.
    waves = np.exp(-2j * np.pi * np.outer(frequencies, truth.delays[0])) * truth.gains[0]
    np.savez(
        source := folder / "frames.npz",
        received=received,
        pilots=pilots,
        spacing=scenario.subcarrier_spacing,
        noise=truth.noise_variance[0],
        over_frequency=waves @ waves.conj().T,
        over_space=channel_covariance(scenario),
    )
    script, target = Path(__file__).with_name("sionna_lmmse.py"), folder / "sionna.npz"
    subprocess.run([python, script, source, target], check=True)
    with np.load(target) as found:
        return _cell(found["channels"], truth, float(found["seconds"])), float(found["megabytes"])


def _print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _profiles(num_trials: int, python: str | None, folder: Path) -> None:
    print(f"NMSE over {num_trials} frames at {SNR_DB} dB, and the median CPU time of one\n")
    _print_row("", *(f"CDL-{name}, {1e9 * s:.0f} ns" for name, s in DELAY_SPREADS.items()))
    _print_row(*["---"] * (1 + len(DELAY_SPREADS)))
    cases: dict[int, list[tuple[Scenario, Simulation]]] = {1: [], 2: []}
    for num_users, own in cases.items():
        for profile, spread in DELAY_SPREADS.items():
            keys = {"num_users": num_users, "profile": profile, "delay_spread": spread}
            scenario = _scenario(**keys)
            own.append((scenario, simulate(scenario, SNR_DB, num_trials=num_trials)))
    for name, (method, options, num_users) in ROWS.items():
        _print_row(name, *(_ours(*case, method, options) for case in cases[num_users]))
    if python:
        cells = (_sionna(python, *case, folder)[0] for case in cases[1])
        _print_row("Sionna's LMMSE, told both covariances", *cells)


def _scaling(python: str | None, most_for_sionna: int, folder: Path) -> None:
    print("\nOne frame of CDL-A: NMSE, CPU time, and the peak memory of the whole process\n")
    _print_row("Subcarriers", "data-aided", "Sionna's LMMSE")
    _print_row(*["---"] * 3)
    script, file = folder / "one_frame.py", folder / "frame.pickle"
    script.write_text(_ONE_FRAME)
    for count in SUBCARRIERS:
        scenario = _scenario(num_subcarriers=count)
        truth = simulate(scenario, SNR_DB)
        file.write_bytes(pickle.dumps((truth.blocks, truth.array, truth.frequencies)))
        megabytes = run_script(script, file)[1]
        channel, seconds = pickle.loads(file.read_bytes())
        theirs = "not run"
        if python and count <= most_for_sionna:
            theirs = "{}, {:,.0f} MB".format(*_sionna(python, scenario, truth, folder))
        _print_row(count, f"{_cell(channel, truth, seconds)}, {megabytes:,.0f} MB", theirs)


def _python_with_sionna() -> str | None:
    if (ready := ROOT / ".venv-ray-tracers" / "phy" / ".ready").exists():
        return str(ready.parent / "bin" / "python")
    return sys.executable if importlib.util.find_spec("sionna") else None


def main(flags: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks wideband")
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--sionna", metavar="PYTHON", default=_python_with_sionna())
    parser.add_argument(
        "--sionna-up-to",
        type=int,
        default=1024,
        metavar="SUBCARRIERS",
        help="its memory grows with their square",
    )
    options = parser.parse_args(flags)
    warnings.simplefilter("ignore", ModelWarning)
    if options.sionna is None:
        print("Sionna is left out. Run `make test-cdl` to install it, or pass --sionna PYTHON.")
    with tempfile.TemporaryDirectory() as folder:
        _profiles(options.trials, options.sionna, Path(folder))
        _scaling(options.sionna, options.sionna_up_to, Path(folder))
