"""The loop over trials: each batch is drawn once, and scored for every SNR and method."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from itertools import groupby

import numpy as np

from flexlib.experiments.running.scoring import Columns, Scorer
from flexlib.experiments.study.plan import Cell, Series
from flexlib.simulation.trials import TrialBatch
from flexlib.support.batching import slices
from flexlib.support.sharing import sharing

# These bound a batch's memory: its largest array has at most 32 MB.
_SAMPLES_PER_BATCH = 2**21
_MAX_BATCH = 1024


def batch_size(series: Series) -> int:
    """Return the number of trials that are drawn together.

    It follows from the scenario alone, so that no record depends on how the work was split.
    """
    size = _SAMPLES_PER_BATCH // series.samples_per_trial
    return min(max(size, 1), _MAX_BATCH)


def batches_of(series: Series) -> Iterator[range]:
    """Yield the trials of each batch of a cell of the `series`."""
    for part in slices(series.num_trials, batch_size(series)):
        yield range(part.start, part.stop)


def team_of(cells: list[Cell]) -> list[Series]:
    """Return the series that the `cells` belong to, each once."""
    return list({cell.series.stem: cell.series for cell in cells}.values())


def by_seed(cells: list[Cell]) -> Iterator[list[Cell]]:
    """Yield a job's cells in the groups that come from one draw."""
    for _, group in groupby(cells, key=lambda cell: cell.seed):
        yield list(group)


def draw(cell: Cell, scorer: Scorer, trials: Sequence[int]) -> TrialBatch:
    """Draw these `trials` of a cell."""
    return TrialBatch(scorer.scenario, cell.seed, trials, cell.series.algorithm.uses_data)


def score_cells(
    cells: list[Cell],
    scorers: Mapping[str, Scorer],
    scored: Callable[[Cell, Columns], None],
    failed: Callable[[Cell, str, BaseException], None],
    first_trials: Mapping[str, int] | None = None,
) -> None:
    """Run the trials of some `cells` of one team and one seed.

    Parameters
    ----------
    scorers
        By the stem of their series.
    scored
        Gets a cell with the columns of its next trials.
    failed
        Gets a cell with a message and the error. That cell then stops, and the others go on.
    first_trials
        By the cells' places: the trial at which each resumes. By default all start at 0.
    """
    if not cells:
        return
    run = _SeedRun(cells, scorers, scored, failed, first_trials or {})
    for trials in batches_of(cells[0].series):
        run.score_batch(trials)


class _SeedRun:
    """The state of `score_cells`: the cells that have not failed, and the current batch."""

    def __init__(
        self,
        cells: list[Cell],
        scorers: Mapping[str, Scorer],
        scored: Callable[[Cell, Columns], None],
        failed: Callable[[Cell, str, BaseException], None],
        first_trials: Mapping[str, int],
    ) -> None:
        self._scorers = scorers
        self._scored = scored
        self._failed = failed
        self._next_trials = {cell.place: first_trials.get(cell.place, 0) for cell in cells}
        self._batch: TrialBatch | None = None
        self._cells_by_snr: dict[float, list[Cell]] = {}
        for cell in cells:
            self._cells_by_snr.setdefault(cell.snr_db, []).append(cell)

    def score_batch(self, trials: range) -> None:
        """Score a batch for each cell that still lacks some of its `trials`."""
        self._batch = None  # Dropped before the next is drawn, which would double the peak memory.
        for cells in self._cells_by_snr.values():
            unfinished = [cell for cell in cells if self._next_trials[cell.place] < trials.stop]
            with sharing() if len(unfinished) > 1 else nullcontext():
                for cell in unfinished:
                    self._score_cell(cell, trials)

    def _score_cell(self, cell: Cell, trials: range) -> None:
        """Hand each piece of the batch to `scored`, or the method's error to `failed`."""
        pieces = self._pieces(cell, trials)
        while self._next_trials[cell.place] < trials.stop:
            try:
                columns = next(pieces)
            except (Exception, SystemExit) as error:
                self._cells_by_snr[cell.snr_db].remove(cell)
                self._failed(cell, _failure_message(error, cell, trials), error)
                return
            first = self._next_trials[cell.place]
            stop = first + len(columns["time_trial_s"])
            self._next_trials[cell.place] = stop
            self._scored(cell, {"trial": np.arange(first, stop), **columns})

    def _pieces(self, cell: Cell, trials: range) -> Iterator[Columns]:
        """Yield the columns of the `trials` that the cell lacks. The first cell draws the batch."""
        scorer = self._scorers[cell.series.stem]
        if self._batch is None:
            self._batch = draw(cell, scorer, trials)
        first_row = self._next_trials[cell.place] - trials.start
        yield from scorer.score_in_pieces(self._batch, cell.snr_db, first_row)


def _failure_message(error: BaseException, cell: Cell, trials: range) -> str:
    """Return a message that names the method, the cell and, if it is known, the trial."""
    row = getattr(error, "flexlib_trial", None)
    if row is None:
        where = f"among trials {trials[0]} to {trials[-1]}"
    else:
        where = f"at trial {trials[row]}"
    return (
        f"method {cell.series.algorithm.method!r} failed in the cell [{cell}], "
        f"{where}: {type(error).__name__}: {error}"
    )
