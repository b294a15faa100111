"""False warnings on clean captures, and the time and memory of `flexlib doa` on 2 GB."""

import json
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import scipy.signal

from benchmarks.measuring import run_script
from flexlib import LinearArray, Scenario, estimate_doa, open_recording, simulate

_LENGTH, _REPEATS = 2**16, 1024
# Words from each warning about a capture as a whole.
_KINDS = (
    *("does not hold", "out of step", "hardly correlate", "another order"),
    *("take turns", "never change", "wrapped around"),
)


def main() -> None:
    counts = false_warnings(4000)
    print(f"clean captures with a warning: {counts.total() / 4000:.2%} (target 1%) {dict(counts)}")
    data = simulate(Scenario(angles_deg=[-20, 30], num_snapshots=_LENGTH), 10).blocks[0].data
    assert data is not None
    for name, write in {"a.npy": _npy, "a.sigmf-meta": _sigmf, "a.mat": _matlab}.items():
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, name)
            write(path, data[0].astype("<c8"))
            for method in ("soc-newton-music", "foc-newton-music"):
                flags = ["doa", path, "--sources", 2, "--method", method]
                seconds, megabytes = run_script(Path(sys.executable).with_name("flexlib"), *flags)
                print(f"{path.suffix}, {method}: {seconds:.1f} s, {megabytes:.0f} MB (target 150)")


def false_warnings(num_draws: int, seed: int = 0) -> Counter[str]:
    """How many clean captures, as streams, packets and raw files, get each warning first."""
    counts: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        for draw in range(num_draws):
            rng = np.random.default_rng([seed, draw])
            y, array, count = clean_capture(rng)
            path, form = Path(scratch, "y.npy"), rng.choice(["stream", "packets", "raw", "codes"])
            if form == "stream":
                np.save(path, y)
            elif form == "packets":
                np.save(path, y.reshape(len(y), rng.choice([2, 8, 32]), -1))
            elif form == "raw":
                y.T.astype("<c8").tofile(path)
            else:
                parts = y.T.copy().view(float)
                (parts * rng.uniform(30, 32767) / abs(parts).max()).round().astype("<i2").tofile(
                    path
                )
            raw = {"raw": "cf32", "codes": "ci16"}.get(form)
            with warnings.catch_warnings(record=True, action="always") as caught:
                opened = open_recording(
                    path, antennas=None if raw else 0, num_antennas=len(y), raw=raw
                )
                is_counted = y.shape[1] >= 2 * len(y) and rng.random() < 0.2
                estimate_doa(opened, array, "auto" if is_counted else count)
            said = " ".join(str(one.message) for one in caught)
            counts.update([kind for kind in _KINDS if kind in said][:1])
    return counts


def clean_capture(rng: np.random.Generator) -> tuple[np.ndarray, LinearArray, int]:
    """Up to four sources at -10 to 40 dB, of any bandwidth, some intermittent and some echoes."""
    size, length = rng.choice([2, 3, 4, 4, 6, 8, 16]), 32 * int(2 ** rng.uniform(0, 10))
    array, count = LinearArray.uniform(size), int(rng.integers(1, min(size, 5)))
    times, snr_db = np.arange(length), rng.uniform(-10, 40)

    def gaussian(rows: int, oversampling: int) -> np.ndarray:
        white = rng.normal(size=(rows, max(length // oversampling, 4), 2)) @ [1, 1j] / 2**0.5
        return scipy.signal.resample(white, length, axis=1)

    signals = np.empty((count, length), dtype=complex)
    for k in range(count):
        kind, width = rng.choice(["noise", "symbols", "tone", "echo"]), rng.choice([1, 1, 2, 8, 32])
        if kind == "echo" and k:
            signals[k] = np.roll(signals[0], rng.integers(4))
            continue
        symbols = 1j ** rng.integers(4, size=length)[times // width]
        signals[k] = {"symbols": symbols, "tone": 1}.get(kind, gaussian(1, width)[0])
        signals[k] *= np.exp(2j * np.pi * rng.uniform(-0.4, 0.4) * times)
        if rng.random() < 0.35:
            period = length / rng.choice([1, 3, 20])
            signals[k] *= (times / period + rng.random()) % 1 < rng.uniform(0.1, 0.7)
    gains = 10 ** ((snr_db - rng.uniform(0, 10, count) * (np.arange(count) > 0)) / 20)
    gains = gains * np.exp(2j * np.pi * rng.random(count))
    noise = gaussian(size, rng.choice([1, 1, 1, 2, 4, 8])) * 10 ** rng.normal(0, 0.025, (size, 1))
    return array.steering(rng.uniform(-70, 70, count)) * gains @ signals + noise, array, count


def _npy(path: Path, piece: np.ndarray) -> None:
    mapped = np.lib.format.open_memmap(path, "w+", piece.dtype, (4, _LENGTH * _REPEATS))
    mapped.reshape(4, _REPEATS, _LENGTH)[:] = piece[:, None]
    mapped.flush()


def _sigmf(path: Path, piece: np.ndarray) -> None:
    with path.with_suffix(".sigmf-data").open("wb") as file:
        file.writelines([piece.T.tobytes()] * _REPEATS)
    header = {"core:datatype": "cf32_le", "core:num_channels": 4, "core:version": "1.2.0"}
    path.write_text(json.dumps({"global": header, "captures": [], "annotations": []}))


def _matlab(path: Path, piece: np.ndarray) -> None:
    records = piece.T.copy().view([("real", "<f4"), ("imag", "<f4")])
    with h5py.File(path, "w", userblock_size=512) as file:
        samples = file.create_dataset("y", (_LENGTH * _REPEATS, 4), records.dtype)
        samples.attrs["MATLAB_class"] = np.bytes_("single")
        for start in range(0, len(samples), _LENGTH):
            samples[start : start + _LENGTH] = records
