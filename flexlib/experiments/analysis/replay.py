"""Simulating a stored trial again, from its cell's parameters and seed."""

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

_TRIAL_KEYS = [*KEY_COLUMNS, "fingerprint", "trial"]
# Another machine may round the same trial differently, by far less than this.
_TOLERANCE = 1e-9


def rebuild_trial(
    path: str | os.PathLike[str], record: Mapping[str, Any] | None = None, **keys: Any
) -> Simulation:
    """Return what an algorithm saw in one stored trial, and the truth, without a trial axis.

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
        check_name("key", key, _TRIAL_KEYS)
    if record is not None:
        record_keys = {key: record[key] for key in _TRIAL_KEYS if key in record}
        keys = record_keys | keys
    trial = check_count("trial", keys.pop("trial", None), minimum=0)
    store = open_store(path)
    file = _find_cell(store, keys)
    metadata = read_metadata(file)
    if trial >= metadata["num_trials"]:
        raise ValueError(
            f"trial is {trial}, and the cell has trials 0 to {metadata['num_trials'] - 1}."
        )
    simulation = _simulate_trial(store, metadata, trial)
    if not _matches_record(simulation, file, trial):
        raise StoreError(
            f"{file}: trial {trial} no longer comes out as stored, because the simulator or "
            f"a file that it reads has changed. It was made by flexlib "
            f"{metadata['machine']['flexlib']}; go back to that, or run the study again."
        )
    return simulation


def _find_cell(store: Store, keys: dict[str, Any]) -> Path:
    """Return the file of the one cell that has these `keys`. A fingerprint finds retired ones."""
    matches = []
    for file, cell_keys, _ in list_cells(store, include_retired="fingerprint" in keys):
        fingerprint = file.name.split(".")[-2]
        all_keys = {**cell_keys, "fingerprint": fingerprint}
        if keys.items() <= all_keys.items():
            matches.append(file)
    if len(matches) != 1:
        raise ValueError(
            f"{len(matches)} cells of {store.root} match {keys}, and one must. Pass a row of "
            f"load_trials, or the keys {', '.join(KEY_COLUMNS)}."
        )
    return matches[0]


def _simulate_trial(store: Store, metadata: dict[str, Any], trial: int) -> Simulation:
    """Simulate one `trial` of the cell that has this `metadata`."""
    parameters = _with_located_files(store, metadata["parameters"])
    scenario = scenario_of(parameters, store.root)
    seed = metadata["keys"]["seed"]
    snr_db = metadata["keys"]["snr_db"]
    algorithm = upgraded_algorithm(metadata["algorithm"])
    batch = TrialBatch(scenario, seed, [trial], with_data=algorithm["uses_data"])
    simulation = one_trial(batch.observe_sequence(snr_db), 0)
    if algorithm["kind"] == "adaptive":
        # Such a method gets no blocks, and asks the probe for them.
        return replace(simulation, blocks=[], probe=Probe(batch, snr_db))
    return simulation


def _matches_record(simulation: Simulation, file: Path, trial: int) -> bool:
    """Return whether a `simulation` has the true angles and power that `file` holds for `trial`."""
    truth = {"true_angles_deg": simulation.angles_deg, "channel_power": channel_power(simulation)}
    record = read_cell(file, list(truth)).slice(trial, 1).to_pylist()[0]
    return all(stored is None or _is_close(stored, truth[name]) for name, stored in record.items())


def _is_close(stored: Any, simulated: np.ndarray) -> bool:
    if np.shape(stored) != simulated.shape:
        return False
    return np.allclose(stored, simulated, rtol=_TOLERANCE, atol=_TOLERANCE, equal_nan=True)


def _with_located_files(store: Store, parameters: dict[str, Any]) -> dict[str, Any]:
    """Return a cell's `parameters`, with each file replaced by one that exists on this machine."""
    digests = store.read_plan().sources if store.manifest.exists() else {}
    located = dict(parameters)
    for key in file_keys(parameters):
        name = parameters[key]
        file = _find_data_file(store, name, digests.get(name))
        if file is None:
            raise StoreError(
                f"{store.root} was made with the {key} {Path(name).name}, which is gone or has "
                f"changed. Put a copy of it, as it was, into {store.root}."
            )
        located[key] = str(file.resolve())
    channel = parameters.get("channel", "")
    if names_a_file(channel):
        located["channel"] = _locate_channel_function(store, channel)
    return located


def _find_data_file(store: Store, name: str, expected_digest: str | None) -> Path | None:
    """Return the data file that a plan calls `name`, or None if none has the expected content.

    Stores of format 1 kept no copies. So the file is also looked for in the store, the two folders
    above it, the working folder and among the shipped configs' files.
    """
    base_name = Path(name).name
    nearby_folders = [store.root, *store.root.resolve().parents[:2], Path()]
    candidates = [
        locate(store.root, name),
        *(folder / base_name for folder in nearby_folders),
        *(ROOT / "config").glob(f"*/{glob.escape(base_name)}"),
    ]
    for file in candidates:
        if file.is_file() and (expected_digest is None or text_digest(file) == expected_digest):
            return file
    return None


def _locate_channel_function(store: Store, reference: str) -> str:
    """Return a user's channel FILE:FUNCTION, with the store's copy if the file itself is gone."""
    file, function = split_reference(reference)
    if locate(store.root, file).is_file():
        return reference
    copies_by_source = {source: copy for copy, source in store.read_plan().copies.items()}
    return f"{copies_by_source.get(file, file)}:{function}"
