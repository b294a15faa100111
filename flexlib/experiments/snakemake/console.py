"""What `flexlib run` shows: the standard error of Snakemake's process, above a progress bar."""

import re
import sys
from collections import deque
from pathlib import Path

from flexlib.experiments.running.progress import CellProgress
from flexlib.experiments.snakemake.announcement import read_announcement

# A `RunError` repeats this many lines, enough for a traceback and the list of failed jobs.
_LINES_REMEMBERED = 100
# Two kinds of line pass no logger: Snakemake's note on its profiles, and the shell's on a job that
# a signal ended, which repeats the whole command. The job's failure is reported by itself.
_UNLOGGED_CHATTER = re.compile(r"Using .*profile|\S*sh: line \d+: +\d+ ")


class Console:
    """Passes on the lines of Snakemake's process, which the logger plugin has thinned out."""

    def __init__(self, full_output: bool) -> None:
        self._full_output = full_output
        self.root: Path | None = None  # The store, once it is known that jobs will run.
        self.last_lines: deque[str] = deque(maxlen=_LINES_REMEMBERED)
        self._progress: CellProgress | None = None

    def read(self, line: str) -> None:
        """Show a line, or start the progress bar if the line announces the jobs."""
        announcement = read_announcement(line)
        if announcement is not None:
            self.root = Path(announcement.root)
            if announcement.shows_progress:
                self._progress = CellProgress(
                    self.root, announcement.num_cells, announcement.missing, announcement.forced
                )
        elif self._full_output or not _UNLOGGED_CHATTER.match(line):
            self.show(line)

    def show(self, line: str) -> None:
        """Print a line, above the progress bar if there is one."""
        self.last_lines.append(line)
        if self._progress is None:
            print(line, file=sys.stderr, flush=True)
        else:
            self._progress.write(line)

    def update_progress(self) -> None:
        if self._progress is not None:
            self._progress.update()

    def close(self) -> None:
        if self._progress is not None:
            self._progress.close()
