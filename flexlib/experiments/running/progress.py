"""Work done and time left: a bar on a terminal or in a notebook, and in a log a rare line."""

import sys
import time
from pathlib import Path

from tqdm import tqdm

from flexlib.experiments.store.folder import Store, visible_files

_SECONDS_BETWEEN_REDRAWS = 0.1
_SECONDS_BETWEEN_COUNTS = 0.5
# Listing a large store is slow, and may take only this share of the time from the jobs.
_MAX_COUNTING_SHARE = 0.01
# A log's lines are at least this far apart, and at least this share of the time so far.
_SECONDS_BETWEEN_LINES = 30
_LINE_PAUSE_SHARE = 0.1
# Left to find the rows itself, tqdm hides the bar on a terminal that reports no size.
_SCREEN_ROWS = 2


def _is_interactive() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


class TrialProgress(tqdm):
    """Counts the trials that run in this process."""

    def __init__(self, num_trials: int, shown: bool) -> None:
        pause = _SECONDS_BETWEEN_REDRAWS if _is_interactive() else _SECONDS_BETWEEN_LINES
        super().__init__(
            total=num_trials,
            unit=" trials",
            disable=not shown,
            mininterval=pause,
            maxinterval=pause,
            miniters=1,
            smoothing=0,
            nrows=_SCREEN_ROWS,
        )
        self._num_finished = 0

    def finish(self, num_trials: int) -> None:
        """Count a finished batch, of whose trials `update` may have counted some already."""
        self._num_finished += num_trials
        self.update(self._num_finished - self.n)


class CellProgress:
    """Counts a study's cells as jobs in other processes put them in the store at `root`.

    `missing` holds the file names of the cells to come, which are among the `num_cells`. The
    `forced` ones exist, and are done once their modification time is no longer the given one.
    """

    def __init__(
        self, root: Path, num_cells: int, missing: list[str], forced: dict[str, int] | None = None
    ) -> None:
        self._trials_folder = Store(root).trials
        self._num_cells = num_cells
        self._old_times = forced or {}
        self._missing = {*missing, *self._old_times}
        self._num_done_at_start = self._num_done
        self._start_time = time.monotonic()
        self._last_line_time = self._start_time
        self._next_count_time = self._start_time
        self._bar = None
        if _is_interactive():
            self._bar = tqdm(
                desc=self._describe(),
                total=num_cells,
                initial=self._num_done,
                bar_format="{percentage:3.0f}%|{bar}| {desc}",
                nrows=_SCREEN_ROWS,
            )
        else:
            self.write(self._describe())

    def update(self) -> None:
        """Count the cells if it is time to, and redraw the bar or write a line to the log."""
        now = time.monotonic()
        if now < self._next_count_time:
            return
        self._count_cells()
        counting_seconds = time.monotonic() - now
        pause = max(_SECONDS_BETWEEN_COUNTS, counting_seconds / _MAX_COUNTING_SHARE)
        self._next_count_time = now + pause
        if self._bar is None and self._is_line_due(now):
            self._last_line_time = now
            self.write(self._describe())

    def write(self, text: str) -> None:
        """Print above the bar."""
        tqdm.write(text, file=sys.stderr)

    def close(self) -> None:
        """Show the final count and the time that the run took."""
        self._count_cells(has_ended=True)
        if self._bar is not None:
            self._bar.close()
        elif self._num_done > self._num_done_at_start:
            self.write(self._describe(has_ended=True))

    @property
    def _num_done(self) -> int:
        return self._num_cells - len(self._missing)

    def _is_line_due(self, now: float) -> bool:
        """Tell whether a log should get another line. They grow rarer as a run goes on."""
        pause = max(_SECONDS_BETWEEN_LINES, _LINE_PAUSE_SHARE * (now - self._start_time))
        return now - self._last_line_time > pause

    def _count_cells(self, has_ended: bool = False) -> None:
        """Strike off the cells that have appeared in the store, and redraw the bar."""
        if self._missing:
            files = visible_files(self._trials_folder)
            for name in self._missing & files.keys():
                if files[name].stat().st_mtime_ns != self._old_times.get(name):
                    self._missing.remove(name)
        if self._bar is not None:
            self._bar.n = self._num_done
            self._bar.set_description_str(self._describe(has_ended))

    def _describe(self, has_ended: bool = False) -> str:
        """Return the count of cells, with the time left or, at the end, the time taken."""
        count = f"{self._num_done} of {self._num_cells} cells done"
        elapsed_seconds = time.monotonic() - self._start_time
        num_computed = self._num_done - self._num_done_at_start
        if has_ended:
            return f"{count} in {tqdm.format_interval(elapsed_seconds)}"
        if num_computed == 0:
            return count
        if not self._missing:
            return f"{count}, finishing"
        seconds_left = elapsed_seconds * len(self._missing) / num_computed
        return f"{count}, about {tqdm.format_interval(seconds_left)} left"
