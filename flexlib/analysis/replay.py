"""Any stored trial, made again."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from flexlib.simulation.trials import Frame, Simulation
from flexlib.store.errors import StoreError
from flexlib.store.loading import list_cells, open_store
from flexlib.store.records import KEY_COLUMNS, read_cell, read_metadata
from flexlib.study.plan import Algorithm, scenario_from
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
    scenario, cell = scenario_from(metadata["parameters"], store.root), metadata["keys"]
    with_data = not Algorithm(**metadata["algorithm"]).sweeps
    batch = Frame(scenario, cell["seed"], range(trial, trial + 1), with_data).observe(
        cell["snr_db"]
    )
    stored = np.array(read_cell(matches[0], ["true_angles_deg"])[0][trial].as_py())
    angles = batch.angles_deg[0]
    if stored.shape != angles.shape or not np.allclose(stored, angles, atol=1e-9, equal_nan=True):
        raise StoreError(
            f"{matches[0]}: trial {trial} no longer comes out as stored, because the simulator or "
            f"the path table has changed. It was made by flexlib {metadata['machine']['flexlib']}; "
            "go back to that, or run the study again."
        )
    per_trial = ("channel", "angles_deg", "gains", "symbols", "noise_variance")
    first = {name: getattr(batch, name)[0] for name in per_trial}
    return replace(batch, blocks=[block[0] for block in batch.blocks], **first)
