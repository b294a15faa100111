"""Snakemake's standard error, cut down to progress, notices and errors."""

import re
import sys
from collections import deque
from pathlib import Path

from flexlib.experiments.running.progress import Progress
from flexlib.experiments.snakemake.announcement import read_announcement
from flexlib.experiments.snakemake.failures import Failures

_GREETING = re.compile(r"Using .*profile|Assuming unrestricted|Building DAG|host: ")
_NOTICE = re.compile(r"(warning|note|error): |Finished cells are kept", re.IGNORECASE)
_CLUSTER_ERROR = re.compile(r"\s*message: (?!None)(.*)|(SLURM (?:sbatch|job submission) failed.*)")
_FAILED_LOG = re.compile(r"\s+log: .*?logs/((?:trials/)?[\w.+-]+\.log).*check log file")
_OWN_ERROR = re.compile(r"\w*(Error|Exception)\b|Traceback")


class Console:
    def __init__(self, full_output: bool) -> None:
        self.root: Path | None = None  # The store, once it is known that jobs will run.
        self.shown: deque[str] = deque(maxlen=50)
        self._full = full_output
        self._progress: Progress | None = None
        self._failures: Failures | None = None
        self._held: deque[str] = deque(maxlen=40)
        self._kinds: set[str] = set()
        self._last = ""
        self._in_log = self._in_notice = self._explained = False

    def read(self, line: str) -> None:
        if news := read_announcement(line):
            self.root = Path(news.root)
            if not (self._full or news.talkative):
                self._failures = Failures(self.root / "logs")
                self._progress = Progress(self.root, news.num_cells, news.missing)
        elif self._failures is not None:
            self._sift(line, self._failures)
            self._last = line
        elif self._full or not _GREETING.match(line):
            self._show(line)

    def tick(self) -> None:
        if self._progress is not None:
            self._progress.update()

    def close(self, failed: bool) -> None:
        if self._progress is not None:
            self._progress.close()
        if failed and self._failures is not None:
            for failure in self._failures.remaining_news():
                self._explain(failure)
            if not self._explained:  # No job says why, so Snakemake must.
                held = list(self._held)
                first = next((i for i, line in enumerate(held) if _OWN_ERROR.match(line)), 0)
                self._show("\n".join(held[first:]))

    def _sift(self, line: str, failures: Failures) -> None:
        self._in_notice = self._in_notice and line.startswith(" ")
        if re.fullmatch("={8,}", line):  # Snakemake frames the logs that it quotes.
            self._in_log = not self._in_log and self._last.startswith("Logfile ")
        elif self._in_log:
            self._held.append(line)
        elif self._in_notice or _NOTICE.match(line):
            self._in_notice = True
            self._explained |= line.startswith("error: ")
            self._show(line)
        else:
            self._held.append(line)
            if match := _FAILED_LOG.match(line):
                if failure := failures.news_in(failures.logs / match[1]):
                    self._explain(failure)
            elif match := _CLUSTER_ERROR.match(line):
                message = match[1] or match[2]
                if (kind := re.sub(r"\d+", "", message)) not in self._kinds:
                    self._kinds.add(kind)
                    self._show(f"warning: {message}")

    def _explain(self, failure: str) -> None:
        self._explained = True
        self._show(failure)

    def _show(self, text: str) -> None:
        self.shown.append(text)
        if self._progress is None:
            print(text, file=sys.stderr, flush=True)
        else:
            self._progress.write(text)
