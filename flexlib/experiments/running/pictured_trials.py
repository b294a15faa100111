"""The channels that the figures of the kinds angle_delay and placement show.

Records hold scores and no channels. So a job of the workflow estimates the first trial of a
pictured scenario once more, and saves the channels in figure_data/. The file names the cell behind
each estimate. A cell's name holds its fingerprint, so an outdated file is never taken as current.
"""

import zipfile
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from flexlib.channel.result import ChannelEstimate
from flexlib.experiments.running.scoring import Scorer
from flexlib.experiments.store.errors import StoreError
from flexlib.experiments.store.fingerprints import code_of
from flexlib.experiments.store.folder import Store
from flexlib.experiments.study.entries import receiver_options, scenario_of
from flexlib.experiments.study.figure_specs import OF_A_TRIAL, pictured_series
from flexlib.experiments.study.own_code import OwnCode
from flexlib.experiments.study.plan import Cell, Plan
from flexlib.experiments.study.report_files import pictured_trial_file, reference_snr
from flexlib.frame.blocks import visited_mask
from flexlib.io.atomic_files import writing
from flexlib.metrics.band import over_band
from flexlib.metrics.errors import nmse
from flexlib.metrics.receiver import Receiver
from flexlib.simulation.trials import Simulation, TrialBatch
from flexlib.support.batching import abs2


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


class PlacedTrial(NamedTuple):
    """One trial on a plane of N ports, with the ports that K metrics choose in each of C cells.

    The powers are those of the first user, averaged over the subcarriers.
    """

    cell_names: np.ndarray  # (C,), the names of the cells' files
    powers: np.ndarray  # (C, N), as estimated
    is_visited: np.ndarray  # (C, N)
    is_chosen: np.ndarray  # (C, K, N)
    true_power: np.ndarray  # (N,)
    is_best: np.ndarray  # (K, N), the choice with perfect knowledge
    metrics: np.ndarray  # (K,), the names of the metrics' columns
    coordinates: np.ndarray  # (N, 2), in wavelengths


def pictured_cells(plan: Plan, spec: dict[str, Any]) -> list[Cell]:
    """Return the cells whose first trial the figure `spec` shows."""
    shown_series = pictured_series(spec["kind"], spec["scenario"], spec["hide"], plan.series)
    return [Cell(series, reference_snr(series.snr_db), plan.seeds[0]) for series in shown_series]


def write_pictured_trials(store: Store) -> None:
    """Estimate and save the trial of each scenario that has a figure of one trial."""
    plan = store.read_plan()
    # Figures of one scenario share a file, though they may hide different methods.
    cells_by_scenario: dict[tuple[str, str], dict[str, Cell]] = {}
    for spec in plan.figures.values():
        if spec["kind"] in OF_A_TRIAL:
            cells = cells_by_scenario.setdefault((spec["scenario"], spec["kind"]), {})
            cells.update({cell.file_name: cell for cell in pictured_cells(plan, spec)})

    for (scenario, kind), cells in cells_by_scenario.items():
        run = _place_in_first_trial if kind == "placement" else _estimate_first_trial
        trial = run(store, list(cells.values()))
        path = store.root / pictured_trial_file(scenario)
        with writing(path) as partial, partial.open("wb") as file:
            np.savez(file, **trial._asdict())


def read_pictured_trial(store: Store, cells: Sequence[Cell]) -> PicturedTrial | None:
    """Return the saved trial with the estimates of just these `cells`, in their order.

    Returns None if the file is missing or damaged, or was made for other versions of the cells.
    """
    arrays = _read_arrays(store, cells, PicturedTrial._fields, ("estimates", "nmse"))
    return None if arrays is None else PicturedTrial(**arrays)


def read_placed_trial(store: Store, cells: Sequence[Cell]) -> PlacedTrial | None:
    """Return the saved trial of a placement figure, as `read_pictured_trial` does."""
    arrays = _read_arrays(store, cells, PlacedTrial._fields, ("powers", "is_visited", "is_chosen"))
    return None if arrays is None else PlacedTrial(**arrays)


def has_pictured_trial(store: Store, plan: Plan, spec: dict[str, Any]) -> bool:
    """Tell whether the store holds the current trial of the figure `spec`."""
    read = read_placed_trial if spec["kind"] == "placement" else read_pictured_trial
    return read(store, pictured_cells(plan, spec)) is not None


def _read_arrays(
    store: Store, cells: Sequence[Cell], names: Sequence[str], by_cell: Sequence[str]
) -> dict[str, np.ndarray] | None:
    """Return the saved arrays of these `names`, with just the `cells`' rows of those `by_cell`."""
    path = store.root / pictured_trial_file(cells[0].series.scenario)
    try:
        with path.open("rb") as file, np.load(file) as saved:
            arrays = {name: saved[name] for name in names}
    except (FileNotFoundError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
        return None

    saved_names = arrays["cell_names"].tolist()
    if any(cell.file_name not in saved_names for cell in cells):
        return None
    rows = [saved_names.index(cell.file_name) for cell in cells]
    return arrays | {name: arrays[name][rows] for name in ("cell_names", *by_cell)}


def _place_in_first_trial(store: Store, cells: Sequence[Cell]) -> PlacedTrial:
    """Run each cell's method on its first trial, and choose ports as each of the metrics does."""
    receivers = receiver_options(cells[0].series)
    runs = [_run_method(store, cell) for cell in cells]
    truth = runs[0][0]
    num_ports = len(truth.array)

    def power(source: Any) -> np.ndarray:
        return abs2(over_band(source, truth)[0, ..., 0]).mean(axis=0)

    def chosen_mask(source: Any, link: Simulation) -> list[np.ndarray]:
        choices = [Receiver(source, link, **one).choose_ports() for one in receivers.values()]
        return [np.isin(np.arange(num_ports), ports) for ports in choices]

    return PlacedTrial(
        cell_names=np.array([cell.file_name for cell in cells]),
        powers=np.array([power(estimate) for _, estimate in runs]),
        is_visited=np.array([visited_mask(link.blocks, 1, num_ports)[0] for link, _ in runs]),
        is_chosen=np.array([chosen_mask(estimate, link) for link, estimate in runs]),
        true_power=power(truth),
        is_best=np.array(chosen_mask(truth, truth)),
        metrics=np.array(list(receivers)),
        coordinates=truth.array.positions,
    )


def _estimate_first_trial(store: Store, cells: Sequence[Cell]) -> PicturedTrial:
    """Run each cell's method on its first trial. Cells of one setting share the true channel."""
    estimates = []
    errors = []
    for cell in cells:
        truth, estimate = _run_method(store, cell)
        estimated_channel = over_band(estimate, truth)[0]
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


def _run_method(store: Store, cell: Cell) -> tuple[Simulation, ChannelEstimate]:
    """Return the truth of the cell's first trial, and the method's estimate."""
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
    return truth, scorer.estimate(batch, cell.snr_db)
