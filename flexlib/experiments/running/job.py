"""A trial job, which writes the cells of a team of series. A seed's cells share their trials."""

import sys
import time
import traceback
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from pathlib import Path

from flexlib.experiments.running.batches import batches_of, by_seed, draw, score_cells, team_of
from flexlib.experiments.running.checkpoints import ResumableCell, load_model, save_model
from flexlib.experiments.running.keeping import keep_if_unchanged, records_agree
from flexlib.experiments.running.scoring import Columns, Scorer
from flexlib.experiments.store.errors import StoreError, exit_on_error
from flexlib.experiments.store.fingerprints import code_of
from flexlib.experiments.store.folder import Store
from flexlib.experiments.store.imports import restore_outlines
from flexlib.experiments.store.loaded import LoadedFiles, watching_job
from flexlib.experiments.store.watching import Watch
from flexlib.experiments.study.entries import scenario_of
from flexlib.experiments.study.own_code import OwnCode
from flexlib.experiments.study.plan import Cell, Plan, Series, locate

# A job saves its progress this often, so a shorter one never does.
_SECONDS_BETWEEN_SAVES = 120.0


def run_job(root: str, name: str, rerun: bool = False) -> None:
    """Run a job of the store's plan, and exit with a message if it fails.

    With `rerun`, it also computes the cells that exist or could be kept.
    """
    store = Store(root)
    with exit_on_error():
        plan = store.read_plan()
        restore_outlines(store.outlines)
        failures = run_cells(store, plan, _find_job(plan, name), rerun)
    if failures:
        sys.exit("\n".join(failures))


def _find_job(plan: Plan, name: str) -> list[Cell]:
    """Return the cells of the job with this `name`."""
    for team in plan.teams():
        if name.endswith(team[0].fingerprint):
            jobs = dict(plan.jobs_of(team))
            if name in jobs:
                return jobs[name]
    raise StoreError(f"the study has changed since job {name} was planned. Run it again.")


def run_cells(store: Store, plan: Plan, cells: list[Cell], rerun: bool = False) -> list[str]:
    """Write the missing `cells`, or all with `rerun`. Return a message for each that failed.

    An old cell stays until its successor is whole.
    """
    team = team_of(cells)
    has_user_code = bool(team[0].files)
    with watching_job(store.root, team) if has_user_code else nullcontext() as watch:
        return _Job(store, plan, cells, watch).run(rerun)


class _Job:
    """One attempt at the `cells` of a job. `watch` sees the files that a user's code reads."""

    def __init__(self, store: Store, plan: Plan, cells: list[Cell], watch: Watch | None) -> None:
        self._store = store
        self._plan = plan
        self._cells = cells
        self._team = team_of(cells)
        self._watch = watch
        self._last_save = time.monotonic()
        self._failures: list[str] = []
        # The cells of the current seed that have not failed, by their places.
        self._writers: dict[str, ResumableCell] = {}
        # The cell whose checkpoint is still to get the trained model.
        self._cell_for_model: Cell | None = None
        self._scorers: dict[str, Scorer] = {}
        for series in self._team:
            _check_unchanged(store, series)
            scenario = scenario_of(series.parameters, store.root)
            self._scorers[series.stem] = Scorer(series, scenario, OwnCode(store.root), plan.seeds)

    def run(self, rerun: bool) -> list[str]:
        """Write the missing cells, or all with `rerun`. Return a message for each that failed."""
        is_trained = self._team[0].algorithm.train is not None
        trains_new_model = is_trained and not self._restore_model()
        cells = self._cells if rerun else self._missing_cells()
        if cells and trains_new_model:
            self._drop_trials_of_other_models(cells)
            self._cell_for_model = cells[-1]  # It is the last to be published.
        for cells_of_seed in by_seed(cells):
            self._run_seed(cells_of_seed)
        return self._failures

    def _missing_cells(self) -> list[Cell]:
        """Take over the cells of older code that can be kept, and return those still missing."""
        missing = []
        for cell in self._cells:
            if self._store.path_of(cell).exists() or self._keep(cell):
                self._store.remove_checkpoint(cell.file_name)
            else:
                missing.append(cell)
        return missing

    def _keep(self, cell: Cell) -> bool:
        """Take over the older cell that the plan offers, if it agrees. Return whether it did."""
        if cell.file_name not in self._plan.keep:
            return False
        scorer = self._scorers[cell.series.stem]

        def recompute(trials: Sequence[int]) -> Columns:
            columns = scorer.columns(draw(cell, scorer, trials), cell.snr_db)
            self._check_and_record_code()
            return columns

        old = self._store.retired / self._plan.keep[cell.file_name]
        try:
            return keep_if_unchanged(self._plan, cell, old, self._store.path_of(cell), recompute)
        except Exception:  # The cell then runs in full, which reports any lasting fault.
            return False

    def _run_seed(self, cells: list[Cell]) -> None:
        """Run the `cells` of one seed from where they were saved, and publish them."""
        self._writers = {}
        with ExitStack() as cleanup:
            for cell in cells:
                writer = ResumableCell(self._store, self._plan, cell)
                cleanup.callback(writer.discard)
                self._writers[cell.place] = writer
            first_trials = {place: writer.num_trials for place, writer in self._writers.items()}
            score_cells(cells, self._scorers, self._add_trials, self._note_failure, first_trials)
            self._check_and_record_code()
            with self._unwatched():
                for writer in self._writers.values():
                    writer.commit()

    def _add_trials(self, cell: Cell, columns: Columns) -> None:
        """Append the next trials of a cell, and save the job's progress if that is due."""
        self._writers[cell.place].add(columns)
        if time.monotonic() - self._last_save >= _SECONDS_BETWEEN_SAVES:
            self._save_progress()

    def _note_failure(self, cell: Cell, message: str, error: BaseException) -> None:
        """Give a cell up. Only the first failure gets a traceback, as the others tend to repeat."""
        trace = "" if self._failures else "".join(traceback.format_exception(error))
        self._failures.append(f"{trace}error: {message}")
        del self._writers[cell.place]

    def _save_progress(self) -> None:
        """Save the trained model, once, and the new trials of each cell."""
        self._check_and_record_code()
        with self._unwatched():
            cell = self._cell_for_model
            if cell is not None:
                trained = self._scorers[cell.series.stem].trained_models[cell.snr_db]
                save_model(self._store, cell, trained)
                self._cell_for_model = None
            for writer in self._writers.values():
                writer.save()
        self._last_save = time.monotonic()

    def _restore_model(self) -> bool:
        """Take up the model that an earlier attempt saved, and return whether there was one.

        The job of a trained method has one series and one SNR.
        """
        with self._unwatched():
            trained = load_model(self._store, self._cells)
        if trained is None:
            return False
        cell = self._cells[0]
        self._scorers[cell.series.stem].trained_models[cell.snr_db] = trained
        return True

    def _drop_trials_of_other_models(self, cells: list[Cell]) -> None:
        """Delete the saved trials that the new model does not repeat, in all `cells` at once.

        This comes before the new model is saved, as a later attempt trusts all that is beside it.
        """
        for cell in cells:
            writer = ResumableCell(self._store, self._plan, cell)
            try:
                if not self._repeats_saved_trials(writer):
                    writer.start_over()
            finally:
                writer.discard()

    def _repeats_saved_trials(self, writer: ResumableCell) -> bool:
        """Tell whether a model that was trained again gives a cell's first few saved trials.

        Training may be random, and a cell must not mix the trials of two models.
        """
        if not writer.num_trials:
            return False
        cell = writer.cell
        scorer = self._scorers[cell.series.stem]
        try:
            batch = draw(cell, scorer, next(batches_of(cell.series)))
            fresh = next(scorer.score_in_pieces(batch, cell.snr_db))
        except Exception:  # The cell then runs in full, which reports any lasting fault.
            return False
        rows = list(range(len(fresh["time_trial_s"])))
        return records_agree(next(writer.saved_records()), rows, fresh)

    def _check_and_record_code(self) -> None:
        """Check that the code is as planned, and record the files that a user's code has loaded.

        This comes before any trials are saved or published under the planned fingerprint.
        """
        loaded = LoadedFiles(self._store.root)
        with self._unwatched():
            for series in self._team:
                _check_unchanged(self._store, series)
                changed_files = loaded.record(series, self._watch) if self._watch else []
                if changed_files:
                    raise _changed_file_error(changed_files[0])

    def _unwatched(self) -> AbstractContextManager[None]:
        """Return a context in which the job's own files are not taken for the user's inputs."""
        return self._watch.paused() if self._watch else nullcontext()


def _check_unchanged(store: Store, series: Series) -> None:
    """Refuse to go on with other code than was planned, since a cell's name promises that code."""
    try:
        code = code_of(series, store.root)
    except ValueError as error:
        raise StoreError(f"{error}. Mend it, and run the study again.") from None
    for name, planned_digest in series.files.items():
        if code.files.get(name) != planned_digest:
            raise _changed_file_error(locate(store.root, name))
    if code.library != series.code:
        raise StoreError(
            "flexlib's code has changed since the job was planned. Run the study again."
        )


def _changed_file_error(file: Path) -> StoreError:
    return StoreError(f"{file} has changed since the job was planned. Run the study again.")
