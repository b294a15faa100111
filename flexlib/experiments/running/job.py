"""A trial job: the missing cells of a team of series. Those of one seed come from one draw."""

import itertools
import sys
import traceback
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from functools import partial
from pathlib import Path

import numpy as np

from flexlib.experiments.running.keeping import keep_if_unchanged
from flexlib.experiments.running.scoring import Columns, Scorer
from flexlib.experiments.store.errors import StoreError, exit_on_error
from flexlib.experiments.store.fingerprints import code_of
from flexlib.experiments.store.folder import Store
from flexlib.experiments.store.imports import restore_outlines
from flexlib.experiments.store.loaded import LoadedFiles, watching_job
from flexlib.experiments.store.records import CellWriter
from flexlib.experiments.study.entries import scenario_of
from flexlib.experiments.study.plan import Cell, Plan, Series, locate
from flexlib.simulation.trials import Frame
from flexlib.support.batching import slices
from flexlib.support.sharing import sharing
from flexlib.support.watching import Watch

_SAMPLES_PER_BATCH = 2**21
_MAX_BATCH = 1024


def batch_size(series: Series) -> int:
    """Set by the scenario alone, so that no record depends on how the work was split."""
    return min(max(_SAMPLES_PER_BATCH // series.samples_per_trial, 1), _MAX_BATCH)


def run_cells(store: Store, plan: Plan, cells: list[Cell]) -> list[str]:
    """Write those of `cells` that are missing. Returns a message for each one that failed."""
    team, scorers = _team_of(cells), {}
    with watching_job(store.root, team) if team[0].files else nullcontext() as watch:
        vouch = partial(_vouch, store, team, watch)
        for series in team:
            _check_unchanged(store, series)
            scenario = scenario_of(series.parameters, store.root)
            scorers[series.stem] = Scorer(series, scenario, store.root, plan.seeds)
        by_seed = (list(own) for _, own in itertools.groupby(cells, key=lambda cell: cell.seed))
        return [text for own in by_seed for text in _run_seed(store, plan, scorers, own, vouch)]


def _vouch(store: Store, team: list[Series], watch: Watch | None) -> None:
    """Before a cell is published: check its code, and record what the job has loaded."""
    loaded = LoadedFiles(store.root)
    with watch.paused() if watch else nullcontext():
        for series in team:
            _check_unchanged(store, series)
            if watch and (changed := loaded.record(series, watch)):
                raise _changed(changed[0])


def _team_of(cells: list[Cell]) -> list[Series]:
    return list({cell.series.stem: cell.series for cell in cells}.values())


def _run_seed(
    store: Store,
    plan: Plan,
    scorers: dict[str, Scorer],
    cells: list[Cell],
    vouch: Callable[[], None],
) -> list[str]:
    series, seed = cells[0].series, cells[0].seed

    def draw(trials: Sequence[int]) -> Frame:
        return Frame(scorers[series.stem].scenario, seed, trials, series.algorithm.uses_data)

    def is_kept(cell: Cell) -> bool:
        def rerun(trials: Sequence[int]) -> Columns:
            columns = scorers[cell.series.stem].columns(draw(trials), cell.snr_db)
            vouch()
            return columns

        try:
            old = store.retired / plan.keep[cell.file_name]
            return keep_if_unchanged(plan, cell, old, store.path_of(cell), rerun)
        except Exception:  # The cell then runs in full, which reports any lasting fault.
            return False

    failures: list[str] = []
    with ExitStack() as cleanup:
        writers: dict[float, list[tuple[Cell, CellWriter]]] = {}
        for cell in cells:
            if not (
                store.path_of(cell).exists() or (cell.file_name in plan.keep and is_kept(cell))
            ):
                writer = CellWriter(plan, cell, store.path_of(cell))
                cleanup.callback(writer.discard)
                writers.setdefault(cell.snr_db, []).append((cell, writer))
        for part in slices(series.num_trials, batch_size(series)):
            trials = range(part.start, part.stop)
            frame = None  # Dropped before the next is drawn, which would double the peak memory.
            for own in writers.values():
                with sharing() if len(own) > 1 else nullcontext():
                    for cell, writer in list(own):
                        try:
                            frame = frame or draw(trials)
                            columns = scorers[cell.series.stem].columns(frame, cell.snr_db)
                        except (Exception, SystemExit) as error:  # The other cells go on.
                            own.remove((cell, writer))
                            failures.append(_describe(error, cell, trials, with_trace=not failures))
                        else:
                            writer.add({"trial": np.array(trials), **columns})
        vouch()
        for _, writer in itertools.chain(*writers.values()):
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


def _check_unchanged(store: Store, series: Series) -> None:
    """A cell's name promises the code as it was planned."""
    try:
        now = code_of(series, store.root)
    except ValueError as error:
        raise StoreError(f"{error}. Mend it, and run the study again.") from None
    for name, planned in series.files.items():
        if now.files.get(name) != planned:
            raise _changed(locate(store.root, name))
    if now.library != series.code:
        raise StoreError(
            "flexlib's code has changed since the job was planned. Run the study again."
        )


def _changed(file: Path) -> StoreError:
    return StoreError(f"{file} has changed since the job was planned. Run the study again.")


def _find_job(plan: Plan, name: str) -> list[Cell]:
    candidates = (team for team in plan.teams() if name.endswith(team[0].fingerprint))
    cells = {key: cells for team in candidates for key, cells in plan.jobs_of(team)}.get(name)
    if cells is None:
        raise StoreError(f"the study has changed since job {name} was planned. Run it again.")
    return cells


def run_job(root: str, name: str) -> None:
    """Run a job of the store's plan, and exit with a message if it fails."""
    store = Store(root)
    with exit_on_error():
        plan = store.read_plan()
        restore_outlines(store.outlines)
        failures = run_cells(store, plan, _find_job(plan, name))
    if failures:
        sys.exit("\n".join(failures))
