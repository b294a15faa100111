"""A trial job: the missing cells of a team of series. Those of one seed come from one draw."""

import sys
import traceback
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from functools import partial
from pathlib import Path

from flexlib.experiments.running.batches import by_seed, draw, score_cells, team_of
from flexlib.experiments.running.keeping import keep_if_unchanged
from flexlib.experiments.running.scoring import Columns, Scorer
from flexlib.experiments.store.errors import StoreError, exit_on_error
from flexlib.experiments.store.fingerprints import code_of
from flexlib.experiments.store.folder import Store
from flexlib.experiments.store.imports import restore_outlines
from flexlib.experiments.store.loaded import LoadedFiles, watching_job
from flexlib.experiments.store.records import CellWriter
from flexlib.experiments.store.watching import Watch
from flexlib.experiments.study.entries import scenario_of
from flexlib.experiments.study.own_code import OwnCode
from flexlib.experiments.study.plan import Cell, Plan, Series, locate


def run_cells(store: Store, plan: Plan, cells: list[Cell], rerun: bool = False) -> list[str]:
    """Write the missing `cells`, or all with `rerun`. Return a message for each failure."""
    team, scorers = team_of(cells), {}
    with watching_job(store.root, team) if team[0].files else nullcontext() as watch:
        vouch = partial(_vouch, store, team, watch)
        for series in team:
            _check_unchanged(store, series)
            scenario = scenario_of(series.parameters, store.root)
            scorers[series.stem] = Scorer(series, scenario, OwnCode(store.root), plan.seeds)
        seeds = by_seed(cells)
        return [
            text for own in seeds for text in _run_seed(store, plan, scorers, own, vouch, rerun)
        ]


def _vouch(store: Store, team: list[Series], watch: Watch | None) -> None:
    """Before a cell is published: check its code, and record what the job has loaded."""
    loaded = LoadedFiles(store.root)
    with watch.paused() if watch else nullcontext():
        for series in team:
            _check_unchanged(store, series)
            if watch and (changed := loaded.record(series, watch)):
                raise _changed(changed[0])


def _run_seed(
    store: Store,
    plan: Plan,
    scorers: dict[str, Scorer],
    cells: list[Cell],
    vouch: Callable[[], None],
    rerun: bool,
) -> list[str]:
    def is_kept(cell: Cell) -> bool:
        def rerun(trials: Sequence[int]) -> Columns:
            scorer = scorers[cell.series.stem]
            columns = scorer.columns(draw(cell, scorer, trials), cell.snr_db)
            vouch()
            return columns

        try:
            old = store.retired / plan.keep[cell.file_name]
            return keep_if_unchanged(plan, cell, old, store.path_of(cell), rerun)
        except Exception:  # The cell then runs in full, which reports any lasting fault.
            return False

    def is_there(cell: Cell) -> bool:
        return store.path_of(cell).exists() or (cell.file_name in plan.keep and is_kept(cell))

    def failed(cell: Cell, message: str, error: BaseException) -> None:
        trace = "" if failures else "".join(traceback.format_exception(error))
        failures.append(f"{trace}error: {message}")
        del writers[cell.place]

    failures: list[str] = []
    writers: dict[str, CellWriter] = {}
    missing = [cell for cell in cells if rerun or not is_there(cell)]
    with ExitStack() as cleanup:
        for cell in missing:
            writers[cell.place] = CellWriter(plan, cell, store.path_of(cell))
            cleanup.callback(writers[cell.place].discard)
        score_cells(missing, scorers, lambda cell, part: writers[cell.place].add(part), failed)
        vouch()
        for writer in writers.values():
            writer.commit()
    return failures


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


def run_job(root: str, name: str, rerun: bool = False) -> None:
    """Run a job of the store's plan, and exit with a message if it fails."""
    store = Store(root)
    with exit_on_error():
        plan = store.read_plan()
        restore_outlines(store.outlines)
        failures = run_cells(store, plan, _find_job(plan, name), rerun)
    if failures:
        sys.exit("\n".join(failures))
