"""Time and memory of `flexlib doa` on recordings of 2 GB."""

import json
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

from benchmarks.measuring import run_script
from flexlib import Scenario, simulate

_LENGTH, _REPEATS = 2**16, 1024


def main() -> None:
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
