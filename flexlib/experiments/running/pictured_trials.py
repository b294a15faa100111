"""The channels that the figures of the kind angle_delay show.

Records hold scores and no channels. So a job of the workflow estimates the first trial of a
pictured scenario once more, and saves the channels in figure_data/. The file names the cell behind
each estimate. A cell's name holds its fingerprint, so an outdated file is never taken as current.
"""

import zipfile
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from flexlib.experiments.running.scoring import Scorer
from flexlib.experiments.store.errors import StoreError
from flexlib.experiments.store.fingerprints import code_of
from flexlib.experiments.store.folder import Store
from flexlib.experiments.study.entries import scenario_of
from flexlib.experiments.study.figure_specs import pictured_series
from flexlib.experiments.study.own_code import OwnCode
from flexlib.experiments.study.plan import Cell, Plan
from flexlib.experiments.study.report_files import pictured_trial_file, reference_snr
from flexlib.io.atomic_files import writing
from flexlib.metrics.band import over_band
from flexlib.metrics.errors import nmse
from flexlib.simulation.trials import Simulation, TrialBatch


class PicturedTrial(NamedTuple):
    """One trial's channel on F subcarriers and N ports, with its estimates in C cells.

    The channels are those of the first user. The NMSE is that of all users, as in the records.
    """

    cell_names: np.ndarray  # (C,), the names of the cells' files
    estimates: np.ndarray  # (C, F, N)
    nmse: np.ndarray  # (C,)
    true_channel: np.ndarray  # (F, N)
    frequencies: np.ndarray  # (F,), in Hz
    positions: np.ndarray  # (N,), in wavelengths


def pictured_cells(plan: Plan, spec: dict[str, Any]) -> list[Cell]:
    """Return the cells whose first trial the angle_delay figure `spec` shows."""
    shown_series = pictured_series(spec["scenario"], spec["hide"], plan.series)
    return [Cell(series, reference_snr(series.snr_db), plan.seeds[0]) for series in shown_series]


def write_pictured_trials(store: Store) -> None:
    """Estimate and save the trial of each scenario that has an angle_delay figure."""
    plan = store.read_plan()
    # Figures of one scenario share a file, though they may hide different methods.
    cells_by_scenario: dict[str, dict[str, Cell]] = {}
    for spec in plan.figures.values():
        if spec["kind"] == "angle_delay":
            cells = cells_by_scenario.setdefault(spec["scenario"], {})
            cells.update({cell.file_name: cell for cell in pictured_cells(plan, spec)})

    for scenario, cells in cells_by_scenario.items():
        trial = _estimate_first_trial(store, list(cells.values()))
        path = store.root / pictured_trial_file(scenario)
        with writing(path) as partial, partial.open("wb") as file:
            np.savez(file, **trial._asdict())


def read_pictured_trial(store: Store, cells: Sequence[Cell]) -> PicturedTrial | None:
    """Return the saved trial with the estimates of just these `cells`, in their order.

    Returns None if the file is missing or damaged, or was made for other versions of the cells.
    """
    path = store.root / pictured_trial_file(cells[0].series.scenario)
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            trial = PicturedTrial(*(arrays[name] for name in PicturedTrial._fields))
    except (FileNotFoundError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
        return None

    saved_names = trial.cell_names.tolist()
    if any(cell.file_name not in saved_names for cell in cells):
        return None
    rows = [saved_names.index(cell.file_name) for cell in cells]
    return trial._replace(
        cell_names=trial.cell_names[rows], estimates=trial.estimates[rows], nmse=trial.nmse[rows]
    )


def _estimate_first_trial(store: Store, cells: Sequence[Cell]) -> PicturedTrial:
    """Run each cell's method on its first trial. Cells of one setting share the true channel."""
    estimates = []
    errors = []
    for cell in cells:
        truth, estimated_channel = _run_method(store, cell)
        true_channel = over_band(truth, truth)[0]
        estimates.append(estimated_channel[..., 0])
        errors.append(nmse(estimated_channel, true_channel, wideband=True))

    assert truth.frequencies is not None
    return PicturedTrial(
        cell_names=np.array([cell.file_name for cell in cells]),
        estimates=np.stack(estimates),
        nmse=np.array(errors),
        true_channel=true_channel[..., 0],
        frequencies=truth.frequencies,
        positions=truth.array.positions,
    )


def _run_method(store: Store, cell: Cell) -> tuple[Simulation, np.ndarray]:
    """Return the truth of the cell's first trial, and the method's channel (F, N, users)."""
    series = cell.series
    if code_of(series, store.root).library != series.code:
        raise StoreError(
            "flexlib's code has changed since the job was planned. Run the study again."
        )
    scenario = scenario_of(series.parameters, store.root)
    batch = TrialBatch(scenario, cell.seed, [0], series.algorithm.uses_data)
    truth = batch.observe(cell.snr_db)
    # Without the metrics, no file of the user's is loaded.
    scorer = Scorer(replace(series, metrics={}), scenario, OwnCode(store.root))
    estimate = scorer.estimate(batch, cell.snr_db)
    return truth, over_band(estimate, truth)[0]
