"""A trial job: the missing cells of one series and seed, from one draw."""

import sys
import traceback
from contextlib import ExitStack

import numpy as np

from flexlib.running.scoring import run_trials
from flexlib.simulation.trials import Frame
from flexlib.store.errors import StoreError, exit_on_error
from flexlib.store.fingerprints import file_digest, trial_code
from flexlib.store.folder import Store
from flexlib.store.records import CellWriter
from flexlib.study.plan import Cell, Plan, Series, locate, scenario_from

_SAMPLES_PER_BATCH = 2**21
_MAX_BATCH = 1024


def batch_size(series: Series) -> int:
    """Set by the scenario alone, so that no record depends on how the work was split."""
    return min(max(_SAMPLES_PER_BATCH // series.samples_per_trial, 1), _MAX_BATCH)


def run_cells(store: Store, plan: Plan, cells: list[Cell]) -> list[str]:
    """Write those of `cells` that are missing. Returns a message for each one that failed."""
    series, seed = cells[0].series, cells[0].seed
    _check_unchanged(store, series, plan.sources)
    scenario = scenario_from(series.parameters, store.root)
    failures: list[str] = []
    with ExitStack() as cleanup:
        writers = []
        for cell in cells:
            if not store.path_of(cell).exists():
                writers.append((cell, CellWriter(cell, store.path_of(cell))))
                cleanup.callback(writers[-1][1].discard)
        size = batch_size(series)
        for first in range(0, series.num_trials, size):
            if not writers:
                break
            trials = range(first, min(first + size, series.num_trials))
            frame = Frame(scenario, seed, trials, with_data=not series.algorithm.sweeps)
            for cell, writer in list(writers):
                try:
                    columns = run_trials(
                        series.algorithm, scenario, frame.observe(cell.snr_db), store.root
                    )
                except (Exception, SystemExit) as error:  # The other cells go on.
                    writers.remove((cell, writer))
                    failures.append(_describe(error, cell, trials, with_trace=not failures))
                else:
                    writer.add({"trial": np.array(trials), **columns})
            del frame  # Before the next one is drawn, which would double the peak memory.
        _check_unchanged(store, series, plan.sources)
        for _, writer in writers:
            writer.commit()
    return failures


def _describe(error: BaseException, cell: Cell, trials: range, with_trace: bool) -> str:
    trace = "".join(traceback.format_exception(error)) if with_trace else ""
    index = getattr(error, "flexlib_trial", None)
    where = (
        f"among trials {trials[0]} to {trials[-1]}"
        if index is None
        else f"at trial {trials[index]}"
    )
    return (
        f"{trace}error: method {cell.series.algorithm.method!r} failed in the cell [{cell}], "
        f"{where}: {type(error).__name__}: {error}"
    )


def _check_unchanged(store: Store, series: Series, digests: dict[str, str]) -> None:
    """A cell's name promises the files as they were planned."""
    for name in series.files:
        file = locate(store.root, name)
        if not file.is_file() or file_digest(file) != digests[name]:
            raise StoreError(f"{file} has changed since the job was planned. Run the study again.")


def _find_job(plan: Plan, name: str) -> list[Cell]:
    candidates = (series for series in plan.series if name.endswith(series.fingerprint))
    cells = {key: cells for series in candidates for key, cells in plan.jobs_of(series)}.get(name)
    if cells is None or plan.trial_code != trial_code():
        raise StoreError(
            f"the study or flexlib's code has changed since job {name} was planned. Run the study "
            "again."
        )
    return cells


def run_job(root: str, name: str) -> None:
    """Run a job of the store's plan, and exit with a message if it fails."""
    store = Store(root)
    with exit_on_error():
        plan = store.read_plan()
        failures = run_cells(store, plan, _find_job(plan, name))
    if failures:
        sys.exit("\n".join(failures))
