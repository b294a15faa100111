"""One method on the random links, as this checkout has it and as another commit does."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.links import worker
from benchmarks.links.drawing import MODELLED, Link
from benchmarks.links.least_squares import least_squares
from benchmarks.links.limit import known_symbol_limit
from benchmarks.links.saved import describe
from flexlib import Simulation, nmse
from flexlib.metrics.aligned import nmse_aligned
from flexlib.metrics.band import on_visited, over_band

Estimator = Callable[[dict[str, Any]], dict[str, Any] | None]
# What the Block of every version takes.
_BLOCK_FIELDS = (
    *("ports", "data", "pilots", "received_pilots"),
    *("pilot_times", "data_times", "pilot_frequencies", "data_frequencies"),
)


@contextmanager
def estimator_at(commit: str) -> Iterator[Estimator]:
    with tempfile.TemporaryDirectory() as folder:
        root = Path(__file__).parents[2]
        archive = subprocess.check_output(["git", "archive", commit, "flexlib"], cwd=root)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        with subprocess.Popen(
            [sys.executable, worker.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": folder},
        ) as process:

            def ask(request: dict[str, Any]) -> dict[str, Any] | None:
                assert process.stdin and process.stdout
                pickle.dump(request, process.stdin)
                process.stdin.flush()
                return pickle.load(process.stdout)

            yield ask


def run_links(
    links: list[Link], num_trials: int, method: str, estimators: dict[str, Estimator]
) -> pd.DataFrame:
    """A row for each trial and version. Versions take turns, so a slow spell hits them alike."""
    tables = []
    for link in links:
        truth = link.simulate(link.num_trials(num_trials))
        of_link = {
            "link": link.index,
            "kind": link.kind,
            "description": describe(link, num_trials, method),
            "limit": known_symbol_limit(truth, "channel" not in link.keys),
            "ls_nmse_visited": _nmse_visited(link, least_squares(truth), truth),
        }
        for version, estimator in estimators.items():
            if (found := estimator(request_for(link, truth, method))) is not None:
                columns = {"version": version} | of_link | scores(link, truth, method, found)
                tables.append(pd.DataFrame(columns))
    if not tables:
        raise SystemExit(f"{method} refused every link. Check its name, or choose another --kind.")
    return pd.concat(tables, ignore_index=True)


def request_for(link: Link, truth: Simulation, method: str) -> dict[str, Any]:
    """Only data-aided is told anything: the modulation."""
    return {
        "positions": truth.array.positions,
        "blocks": [
            {name: value for name in _BLOCK_FIELDS if (value := getattr(block, name)) is not None}
            for block in truth.blocks
        ],
        "frequencies": truth.frequencies,
        "method": method,
        "options": {"modulation": link.keys["modulation"]} if method == "data-aided" else {},
    }


def scores(link: Link, truth: Simulation, method: str, found: dict[str, Any]) -> dict[str, Any]:
    estimate = SimpleNamespace(**found)
    return {
        "nmse": _nmse(link, estimate.channel, over_band(truth, truth)),
        "nmse_visited": _nmse_visited(link, estimate.channel, truth),
        "forecast": np.nan if estimate.expected_nmse is None else estimate.expected_nmse,
        "warning": "" if estimate.warnings is None else estimate.warnings,
        "unchecked": "" if estimate.unchecked is None else estimate.unchecked,
        "seconds": estimate.seconds / len(truth.channel),
        "can_hide": link.can_hide_its_radio,
        "is_modelled": _is_modelled(link, method),
    }


def _nmse(link: Link, estimated: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Score channels (trials, subcarriers, ports, users), aligned if the radio hides a factor."""
    if "phase_error_deg" not in link.keys and not link.has_block_gains:
        return nmse(estimated, true, wideband=True)
    # The subcarriers count as further ports.
    shape = (len(true), -1, true.shape[-1])
    truth = SimpleNamespace(channel=true.reshape(shape), frequencies=None)
    return nmse_aligned(SimpleNamespace(channel=estimated.reshape(shape)), truth)


def _nmse_visited(link: Link, estimated: np.ndarray, truth: Simulation) -> np.ndarray:
    true = on_visited(over_band(truth, truth), truth.blocks)
    return _nmse(link, on_visited(estimated, truth.blocks), true)


def _is_modelled(link: Link, method: str) -> bool:
    if method.startswith("foc") and link.keys["modulation"] in ("bpsk", "gaussian"):
        return False
    return set(link.effects) <= set(MODELLED if method == "data-aided" else ())
