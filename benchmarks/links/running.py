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
from benchmarks.links.limit import known_symbol_limit
from flexlib import Simulation, nmse
from flexlib.metrics.aligned import nmse_aligned

Estimator = Callable[[dict[str, Any]], dict[str, Any] | None]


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
    for index, link in enumerate(links):
        truth = link.simulate(num_trials)
        limit = known_symbol_limit(truth, "channel" not in link.keys)
        for version, estimator in estimators.items():
            if (found := estimator(request_for(link, truth, method))) is not None:
                columns = {"version": version, "link": index, "limit": limit}
                tables.append(pd.DataFrame(columns | scores(link, truth, method, found)))
    return pd.concat(tables, ignore_index=True)


def request_for(link: Link, truth: Simulation, method: str) -> dict[str, Any]:
    """Only data-aided is told anything: the modulation."""
    return {
        "positions": truth.array.positions,
        "blocks": [vars(block) for block in truth.blocks],
        "method": method,
        "options": {"modulation": link.keys["modulation"]} if method == "data-aided" else {},
    }


def scores(link: Link, truth: Simulation, method: str, found: dict[str, Any]) -> dict[str, Any]:
    is_aligned = "phase_error_deg" in link.keys or link.has_block_gains
    estimate = SimpleNamespace(**found)
    return {
        "nmse": nmse_aligned(estimate, truth)
        if is_aligned
        else nmse(estimate.channel, truth.channel),
        "forecast": np.nan if estimate.expected_nmse is None else estimate.expected_nmse,
        "warning": "" if estimate.warnings is None else estimate.warnings,
        "seconds": estimate.seconds / len(truth.channel),
        "can_hide": link.can_hide_its_radio,
        "is_modelled": _is_modelled(link, method),
    }


def _is_modelled(link: Link, method: str) -> bool:
    if method.startswith("foc") and link.keys["modulation"] in ("bpsk", "gaussian"):
        return False
    return set(link.effects) <= set(MODELLED if method == "data-aided" else ())
