"""A trial job: the missing cells of one series and seed, from one draw."""

import sys
import traceback
from contextlib import ExitStack

import numpy as np

from flexlib.simulation.trials import Frame
from flexlib.study.plan import Cell, Series, locate
from flexlib.study.provenance import file_digest, trial_code
from flexlib.study.records import CellWriter, StoreError
from flexlib.study.store import Store, exit_on_error
from flexlib.study.trials import run_trials

_SAMPLES_PER_BATCH = 2**20
_MAX_BATCH = 1024


def batch_size(series: Series) -> int:
    """Set by the scenario alone, so that no record depends on how the work was split."""
    return min(max(_SAMPLES_PER_BATCH // series.samples_per_trial, 1), _MAX_BATCH)


def run_cells(store: Store, cells: list[Cell]) -> list[str]:
    """Write those of `cells` that are missing. Returns a message for each one that failed."""
    series, seed = cells[0].series, cells[0].seed
    scenario = series.build_scenario(store.root)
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
                    columns = run_trials(series.algorithm, scenario, frame.observe(cell.snr_db))
                except Exception as error:  # Whatever a method raises, the other cells go on.
                    writers.remove((cell, writer))
                    failures.append(_describe(error, cell, trials, with_trace=not failures))
                else:
                    writer.add({"trial": np.array(trials), **columns})
            del frame  # Before the next one is drawn, which would double the peak memory.
        for _, writer in writers:
            writer.commit()
    return failures


def _describe(error: Exception, cell: Cell, trials: range, with_trace: bool) -> str:
    trace = "".join(traceback.format_exception(error)) if with_trace else ""
    return (
        f"{trace}method {cell.series.algorithm.method!r} failed in the cell [{cell}], among trials "
        f"{trials[0]} to {trials[-1]}: {type(error).__name__}: {error}"
    )


def _find_job(store: Store, name: str) -> list[Cell]:
    """The job's cells, if what it would run is still what their names promise."""
    plan = store.read_plan()
    candidates = (series for series in plan.series if name.endswith(series.fingerprint))
    cells = {key: cells for series in candidates for key, cells in plan.jobs_of(series)}.get(name)
    if cells is None or plan.trial_code != trial_code():
        changed = "the study or flexlib's code"
    else:
        files = {locate(store.root, file): plan.sources[file] for file in cells[0].series.files}
        edited = (
            str(f) for f, known in files.items() if not f.is_file() or file_digest(f) != known
        )
        if not (changed := ", ".join(edited)):
            return cells
    raise StoreError(f"{changed} has changed since job {name} was planned. Run the study again.")


def run_job(root: str, name: str) -> None:
    """Run a job of the store's plan, and exit with a message if it fails."""
    store = Store(root)
    with exit_on_error():
        failures = run_cells(store, _find_job(store, name))
    if failures:
        sys.exit("\n".join(failures))
