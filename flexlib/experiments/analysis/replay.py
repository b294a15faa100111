"""Any stored trial, made again."""

import glob
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.experiments.store.columns import KEY_COLUMNS
from flexlib.experiments.store.errors import StoreError
from flexlib.experiments.store.folder import Store
from flexlib.experiments.store.format_1 import upgraded_algorithm
from flexlib.experiments.store.loading import list_cells, open_store
from flexlib.experiments.store.records import read_cell, read_metadata
from flexlib.experiments.study.bundle import ROOT
from flexlib.experiments.study.entries import file_keys, scenario_of
from flexlib.experiments.study.plan import locate
from flexlib.io.digests import text_digest
from flexlib.io.user_code import names_a_file, split_reference
from flexlib.metrics.band import channel_power
from flexlib.simulation.trials import Probe, Simulation, TrialBatch, one_trial
from flexlib.support.checks import check_count, check_name

_KEYS = [*KEY_COLUMNS, "fingerprint", "trial"]


def rebuild_trial(
    path: str | os.PathLike[str], record: Mapping[str, Any] | None = None, **keys: Any
) -> Simulation:
    """What an algorithm saw in one stored trial, and the truth, without a trial axis.

    Parameters
    ----------
    path : path-like
        The study's folder.
    record : row of `load_trials`, optional
    **keys
        In place of a record: ``trial``, and as many of ``scenario``, ``setting``, ``algorithm``,
        ``snr_db`` and ``seed`` as it takes to name one cell.

    Raises
    ------
    ValueError
        If the keys match no cell or several, or if the trial no longer comes out as stored.
    """
    for key in keys:
        check_name("key", key, _KEYS)
    given = {} if record is None else {key: record[key] for key in _KEYS if key in record}
    given |= keys
    trial = check_count("trial", given.pop("trial", None), minimum=0)
    store = open_store(path)
    matches = [
        file
        for file, cell, _ in list_cells(store, include_retired="fingerprint" in given)
        if given.items() <= {**cell, "fingerprint": file.name.split(".")[-2]}.items()
    ]
    if len(matches) != 1:
        raise ValueError(
            f"{len(matches)} cells of {store.root} match {given}, and one must. Pass a row of "
            f"load_trials, or the keys {', '.join(KEY_COLUMNS)}."
        )
    metadata = read_metadata(matches[0])
    if trial >= metadata["num_trials"]:
        raise ValueError(
            f"trial is {trial}, and the cell has trials 0 to {metadata['num_trials'] - 1}."
        )
    parameters, cell = _with_files(store, metadata["parameters"]), metadata["keys"]
    with_data = upgraded_algorithm(metadata["algorithm"])["uses_data"]
    batch = TrialBatch(scenario_of(parameters, store.root), cell["seed"], [trial], with_data)
    rebuilt = one_trial(batch.observe(cell["snr_db"]), 0)
    if metadata["algorithm"]["kind"] == "adaptive":
        rebuilt = replace(rebuilt, blocks=[], probe=Probe(batch, cell["snr_db"]))
    truth = {"true_angles_deg": rebuilt.angles_deg, "channel_power": channel_power(rebuilt)}
    stored = read_cell(matches[0], list(truth)).slice(trial, 1).to_pylist()[0]
    if not all(value is None or _same(value, truth[name]) for name, value in stored.items()):
        raise StoreError(
            f"{matches[0]}: trial {trial} no longer comes out as stored, because the simulator or "
            f"a file that it reads has changed. It was made by flexlib "
            f"{metadata['machine']['flexlib']}; go back to that, or run the study again."
        )
    return rebuilt


def _same(stored: Any, rebuilt: np.ndarray) -> bool:
    return np.shape(stored) == rebuilt.shape and np.allclose(
        stored, rebuilt, rtol=1e-9, atol=1e-9, equal_nan=True
    )


def _with_files(store: Store, parameters: dict[str, Any]) -> dict[str, Any]:
    """Format 1 kept no copies, so its files are looked for, and known by their content."""
    digests = store.read_plan().sources if store.manifest.exists() else {}
    found = dict(parameters)
    for key in file_keys(parameters):
        name, expected = Path(parameters[key]).name, digests.get(parameters[key])
        near = [store.root, *store.root.resolve().parents[:2], Path()]
        places = [locate(store.root, parameters[key]), *(folder / name for folder in near)]
        files = (
            file
            for file in [*places, *(ROOT / "config").glob(f"*/{glob.escape(name)}")]
            if file.is_file()
        )
        file = next((f for f in files if expected is None or text_digest(f) == expected), None)
        if file is None:
            raise StoreError(
                f"{store.root} was made with the {key} {name}, which is gone or has changed. Put "
                f"a copy of it, as it was, into {store.root}."
            )
        found[key] = str(file.resolve())
    if names_a_file(channel := parameters.get("channel", "")):
        name, function = split_reference(channel)
        if not locate(store.root, name).is_file():
            copies = {source: copy for copy, source in store.read_plan().copies.items()}
            found["channel"] = f"{copies.get(name, name)}:{function}"
    return found
