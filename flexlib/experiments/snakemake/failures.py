"""What failed jobs wrote in their logs, each kind of failure once."""

import re
from collections import Counter
from pathlib import Path

_METHOD_FAILED = re.compile(r"error: method (.*?) failed in the cell .*?trials? [\d to]+: (\w+)")
_ERROR = re.compile(r"^(error: |Traceback )", re.MULTILINE)
_MAX_LINES = 40


class Failures:
    def __init__(self, logs: Path) -> None:
        self.logs = logs
        self._read = {log: log.stat().st_mtime_ns for log in logs.rglob("*.log")}
        self._counted: set[Path] = set()
        self._kinds: Counter[str] = Counter()

    def news_in(self, log: Path) -> str | None:
        """The failure that this run wrote to `log`, unless one of its kind was given before."""
        try:
            written, text = log.stat().st_mtime_ns, log.read_text("utf-8", errors="replace")
        except OSError:  # A retry has removed it.
            return None
        start = _ERROR.search(text)
        if start is None or self._read.get(log) == written or log in self._counted:
            return None
        self._counted.add(log)
        lines = text[start.start() :].splitlines()
        # A job has a line for each of its cells. Messages may differ in their numbers alone.
        kinds: dict[str, int] = {}
        for index, line in enumerate(lines):
            if match := _METHOD_FAILED.match(line):
                kinds.setdefault(f"{match[1]} {match[2]}", index)
        if kinds:
            first = min(kinds.values())
            places = [line for line in lines[:first] if line.startswith("  File ")]
            kind = " ".join([*kinds, *places[-1:]])
            lines = [*lines[:first], *(lines[index] for index in kinds.values())]
        else:
            kind = re.sub(r"job \S+|\d+", "", lines[-1])
        self._kinds[kind] += 1
        return "\n".join(lines[-_MAX_LINES:]) if self._kinds[kind] == 1 else None

    def remaining_news(self) -> list[str]:
        news = list(filter(None, map(self.news_in, sorted(self.logs.rglob("*.log")))))
        if repeats := self._kinds.total() - len(self._kinds):
            jobs = "job" if repeats == 1 else "jobs"
            news.append(f"error: {repeats} more {jobs} failed likewise. See {self.logs}.")
        return news
