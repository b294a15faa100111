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

_SAMPLES_PER_BATCH = 2**21
_MAX_BATCH = 1024


def batch_size(series: Series) -> int:
    """Set by the scenario alone, so that no record depends on how the work was split."""
    return min(max(_SAMPLES_PER_BATCH // series.samples_per_trial, 1), _MAX_BATCH)


def team_of(cells: list[Cell]) -> list[Series]:
    return list({cell.series.stem: cell.series for cell in cells}.values())


def by_seed(cells: list[Cell]) -> Iterator[list[Cell]]:
    """A job's cells, in the groups that come from one draw."""
    return (list(own) for _, own in groupby(cells, key=lambda cell: cell.seed))


def draw(cell: Cell, scorer: Scorer, trials: Sequence[int]) -> TrialBatch:
    return TrialBatch(scorer.scenario, cell.seed, trials, cell.series.algorithm.uses_data)


def score_cells(
    cells: list[Cell],
    scorers: Mapping[str, Scorer],
    scored: Callable[[Cell, Columns], None],
    failed: Callable[[Cell, str, BaseException], None],
) -> None:
    """Run `cells` of one team and seed. `scorers` are by the stem of their series.

    Each batch of a cell goes to `scored`. A cell that has `failed` is left, and the others go on.
    """
    by_snr: dict[float, list[Cell]] = {}
    for cell in cells:
        by_snr.setdefault(cell.snr_db, []).append(cell)
    for part in slices(cells[0].series.num_trials, batch_size(cells[0].series)) if cells else ():
        trials = range(part.start, part.stop)
        batch = None  # Dropped before the next is drawn, which would double the peak memory.
        for own in by_snr.values():
            with sharing() if len(own) > 1 else nullcontext():
                for cell in list(own):
                    scorer = scorers[cell.series.stem]
                    try:
                        batch = batch or draw(cell, scorer, trials)
                        columns = scorer.columns(batch, cell.snr_db)
                    except (Exception, SystemExit) as error:
                        own.remove(cell)
                        failed(cell, _describe(error, cell, trials), error)
                    else:
                        scored(cell, {"trial": np.array(trials), **columns})


def _describe(error: BaseException, cell: Cell, trials: range) -> str:
    index = getattr(error, "flexlib_trial", None)
    where = (
        f"among trials {trials[0]} to {trials[-1]}"
        if index is None
        else f"at trial {trials[index]}"
    )
    return (
        f"method {cell.series.algorithm.method!r} failed in the cell [{cell}], "
        f"{where}: {type(error).__name__}: {error}"
    )
