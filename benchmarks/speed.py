"""The paper's estimators against other code, on the same trials."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from doa_py.algorithm import music
from doa_py.arrays import UniformLinearArray
from scipy.signal import find_peaks

from benchmarks import plain_loop
from benchmarks.measuring import side_by_side
from flexlib import ModelWarning, Scenario, estimate_doa, simulate
from flexlib.arrays.geometry import Array

NUM_TRIALS = 500


def _trials(ports: str, num_chains: int, num_trials: int) -> tuple[np.ndarray, Array]:
    scenario = Scenario(
        angles_deg=[-25, -20], perturbation_deg=0.5, ports=ports, num_chains=num_chains
    )
    block = simulate(scenario, 20, num_trials=num_trials).blocks[0]
    assert block.data is not None
    return block.data, scenario.array.select(block.ports)


def _doa_py(trials: np.ndarray) -> np.ndarray:
    array, grid, found = UniformLinearArray(m=4, dd=0.5), np.linspace(-90, 90, 1801), []
    for y in trials:
        spectrum = music(y, 2, array, 3e8, grid)  # At 300 MHz its wavelength is 1 m.
        peaks = find_peaks(spectrum)[0]
        highest = peaks[np.argsort(spectrum[peaks])[-2:]]
        found.append(np.sort(-grid[highest]))  # Its sign is opposite.
    return np.array(found)


def main() -> None:
    warnings.simplefilter("ignore", ModelWarning)
    y, ula = _trials("ula", 4, NUM_TRIALS)
    z, mra = _trials("mra", 4, NUM_TRIALS)
    soc = partial(estimate_doa, y, ula, 2, "soc-newton-music")
    foc = partial(estimate_doa, z, mra, 2, "foc-newton-music")
    loop = partial(plain_loop.foc_newton_music, z, mra.positions, 2)
    # A race means something only if the runners arrive at the same place.
    np.testing.assert_allclose(_doa_py(y), soc().angles_deg, atol=0.08)
    np.testing.assert_allclose(loop(), foc().angles_deg, atol=1e-5)

    tasks: dict[str, Callable[[], object]] = {
        "soc": soc,
        "soc, one trial a call": lambda: [estimate_doa(trial, ula, 2) for trial in y],
        "soc, unchecked": lambda: [estimate_doa(trial, ula, 2, check=False) for trial in y],
        "doa-py": partial(_doa_py, y),
        "covariance": lambda: y @ y.conj().mT,
        "covariance by vecdot": lambda: np.vecdot(y[:, None], y[:, :, None]),
    }
    seconds = side_by_side({**tasks, "foc": foc, "loop": loop})
    micro = {name: 1e6 * spent / NUM_TRIALS for name, spent in seconds.items()}
    print(", ".join(f"{name} {spent:.0f} µs" for name, spent in micro.items()))
    for slow, fast, target in [
        ("soc", "doa-py", "0.05 or less"),
        ("soc, one trial a call", "doa-py", "about 1"),
        ("soc, unchecked", "doa-py", "0.4 or less"),
        ("soc", "covariance", "2 or less"),
        ("soc", "covariance by vecdot", "2 or less"),
        ("loop", "foc", "5 or more"),
    ]:
        print(f"{slow} / {fast}: {micro[slow] / micro[fast]:.3g} (target {target})")

    for order, data, array in [("soc", y, ula), ("foc", z, mra)]:
        methods = [f"{order}-newton-music", f"{order}-music"]
        rounds = [
            [estimate_doa(data, array, 2, m).seconds["extraction"] for m in methods]
            for _ in range(15)
        ]
        newton, grid = 1e6 * np.median(rounds, axis=0) / NUM_TRIALS
        print(
            f"{order} extraction, Newton / grid: {newton:.1f} / {grid:.1f} µs = {newton / grid:.2f}"
        )

    plane = simulate(
        Scenario(grid=[4, 4], num_chains=16, num_users=3, min_separation_deg=15), 10, num_trials=100
    )
    block = plane.blocks[0]
    assert block.data is not None
    spent = side_by_side(
        {"": partial(estimate_doa, block.data, plane.array.select(block.ports), 3)}
    )[""]
    print(f"soc-newton-music on 4 × 4 ports: {10 * spent:.2f} ms a trial (target 1)")

    for num_chains, count in [(8, 100), (16, 20), (32, 2)]:
        data, array = _trials("ula", num_chains, count)
        spent = side_by_side({"": partial(estimate_doa, data, array, 2, "foc-newton-music")}, 3)[""]
        print(f"foc-newton-music at M={num_chains}: {1e3 * spent / count:.1f} ms a trial")
