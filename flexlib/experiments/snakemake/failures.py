"""Which jobs failed and why, from the events that Snakemake logs.

`FailureReporter` listens inside Snakemake's process, so it serves plain `snakemake` too. Unlike a
logger plugin, which gets its events from a queue, it reads a job's log before a retry deletes it.
"""

import logging
import re
import shlex
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from snakemake_interface_logger_plugins.common import LogEvent

from flexlib.experiments.snakemake.internals import snakemake_logger

# No event holds a job's exit status. These are Python's words for it, in CalledProcessError.
_EXIT_STATUS = re.compile(r"returned non-zero exit status (\d+)")
_FATAL_SIGNAL = re.compile(r"died with <Signals\.\w+: (\d+)>")
# A shell reports a command that a signal ended as this plus the signal's number.
SHELL_SIGNAL_OFFSET = 128

# What flexlib's jobs write in their logs.
_ERROR_START = re.compile(r"^(error: |Traceback |Fatal Python error)", re.MULTILINE)
_METHOD_FAILED = re.compile(
    r"error: method (?P<method>.*?) failed in the cell .*?trials? [\d to]+: (?P<exception>\w+)"
)

_MAX_LOG_LINES = 40
# More names would push the causes off the screen. A file then names them all.
_MAX_JOBS_FOR_A_CAUSE = 10

_MORE_MEMORY = "Run fewer jobs at once with --cores, or on a cluster raise the resource mem_mb"
_SIGNAL_CAUSES = {
    "SIGSEGV": "a segmentation fault (SIGSEGV), which is a crash in compiled code",
    "SIGBUS": "a bus error (SIGBUS), as when a mapped file shrinks or its disk is full",
    "SIGABRT": "an abort in compiled code (SIGABRT)",
    "SIGKILL": f"killed (SIGKILL), probably at the memory limit. {_MORE_MEMORY}",
    "SIGTERM": "stopped from outside (SIGTERM), by a user or at a time limit",
    "SIGXCPU": "the limit on CPU time (SIGXCPU). Raise `ulimit -t`",
}
_SLURM_CAUSES = {
    "TIMEOUT": "SLURM's time limit. Raise the resource runtime with --set-resources",
    "OUT_OF_MEMORY": "SLURM's memory limit. Raise the resource mem_mb with --set-resources",
    "CANCELLED": "cancelled on SLURM",
    "NODE_FAIL": "its SLURM node failed",
}


class FailedJob(NamedTuple):
    """A job whose last attempt failed."""

    name: str  # The rule and its wildcards.
    log: Path | None
    cause: str  # One line, which jobs that failed alike have in common.
    log_excerpt: list[str]


class FailureReporter(logging.Handler):
    """Collects the failed jobs, and lists them by cause when Snakemake ends.

    `root` is the store. With `reports_at_once`, the first job that fails of each cause is also
    shown when it fails, with the error in its log.
    """

    def __init__(self, root: Path, reports_at_once: bool) -> None:
        super().__init__()
        self._root = root
        self._reports_at_once = reports_at_once
        self._names: dict[int, str] = {}  # By job id, as are the failed jobs.
        self._failed_jobs: dict[int, FailedJob] = {}
        self._log_times_at_start: dict[str, int | None] = {}
        self._exceptions_by_thread: dict[int | None, str] = {}
        self._shown_causes: set[str] = set()
        self._full_list = root / "logs" / "failed_jobs.txt"
        self._full_list.unlink(missing_ok=True)

    def emit(self, record: logging.LogRecord) -> None:
        """Take note of an event. An exception from here would hang Snakemake's scheduler."""
        try:
            self._read_event(record)
        except Exception:
            self.handleError(record)

    def close(self) -> None:
        """List the failed jobs. Snakemake closes its log handlers last, however it ends."""
        jobs = sorted(self._failed_jobs.values(), key=lambda job: job.name)
        self._failed_jobs = {}
        if jobs:
            _show(self._summarize(jobs))
        super().close()

    def _read_event(self, record: Any) -> None:
        """Follow the jobs from start to end. The fields of `record` depend on its event."""
        event = getattr(record, "event", None)
        if event == LogEvent.JOB_INFO:
            self._names[record.jobid] = _job_name(record.rule_name, record.wildcards)
            for log in record.log:
                self._log_times_at_start[log] = _modification_time(log)
        elif event == LogEvent.ERROR:
            # A local job's thread logs the exit status first, and the job's error next.
            self._exceptions_by_thread[record.thread] = record.getMessage()
        elif event == LogEvent.JOB_ERROR:
            self._add_failure(record)
        elif event == LogEvent.JOB_FINISHED:
            self._failed_jobs.pop(record.job_id, None)  # A retry may have succeeded.

    def _add_failure(self, record: Any) -> None:
        """Find the cause of a JOB_ERROR event, and show it if it is the first of its kind."""
        # The rule's log comes first. A cluster adds one that holds the exit status.
        job_logs = record.log[:1]
        cluster_logs = record.log[1:]
        exception = self._exceptions_by_thread.pop(record.thread, "")
        exit_status = _find_exit_status("\n".join([exception, *map(self._read_log, cluster_logs)]))
        if exit_status == SHELL_SIGNAL_OFFSET + signal.SIGINT:  # Ctrl-C is no failure.
            return
        log_excerpt = _error_excerpt("".join(map(self._read_log, job_logs)))
        job = FailedJob(
            name=self._names.get(record.jobid, record.rule_name),
            log=Path(job_logs[0]) if job_logs else None,
            cause=_find_cause(exit_status, record.rule_msg or "", log_excerpt, exception),
            log_excerpt=log_excerpt,
        )
        self._failed_jobs[record.jobid] = job
        if self._reports_at_once and _without_numbers(job.cause) not in self._shown_causes:
            self._shown_causes.add(_without_numbers(job.cause))
            _show([*log_excerpt, f"error: the job {job.name} failed: {job.cause}."])

    def _read_log(self, log: str) -> str:
        """Return a log's text, or "" if it is missing or was left by an earlier attempt."""
        if _modification_time(log) == self._log_times_at_start.get(log):
            return ""
        try:
            return Path(log).read_text(encoding="utf-8", errors="replace")
        except OSError:
            return ""

    def _summarize(self, jobs: list[FailedJob]) -> list[str]:
        """Return the lines that end a run in which `jobs` failed."""
        count = "1 job" if len(jobs) == 1 else f"{len(jobs)} jobs"
        lines = [f"error: {count} failed.", *_list_by_cause(jobs, _MAX_JOBS_FOR_A_CAUSE)]
        with suppress(OSError):  # The disk may be full.
            self._full_list.parent.mkdir(exist_ok=True)
            full_list = "\n".join(_list_by_cause(jobs, len(jobs)))
            self._full_list.write_text(f"{full_list}\n", encoding="utf-8", errors="replace")
            lines.append(f"{self._full_list} lists them all.")
        lines.append(f"`flexlib report {shlex.quote(str(self._root))}` shows what finished.")
        return lines


def report_failed_jobs(root: Path, at_once: bool) -> None:
    """Have the Snakemake of this process name each job that fails, with its cause."""
    snakemake_logger().addHandler(FailureReporter(root, at_once))


def describe_signal(number: int) -> str:
    """Return what it means that a process died of this signal."""
    names = {member.value: member.name for member in signal.Signals}
    name = names.get(number, str(number))
    return _SIGNAL_CAUSES.get(name, f"ended by the signal {name}")


def _job_name(rule: str, wildcards: dict[str, str] | None) -> str:
    """Return a name such as "run_trials (scenario=pair, algorithm=music, seed=0)"."""
    if not wildcards:
        return rule
    values = ", ".join(f"{name}={value}" for name, value in wildcards.items())
    return f"{rule} ({values})"


def _modification_time(file: str) -> int | None:
    try:
        return Path(file).stat().st_mtime_ns
    except OSError:
        return None


def _find_exit_status(text: str) -> int | None:
    """Return the exit status that an exception's text names, as a shell would report it."""
    if match := _FATAL_SIGNAL.search(text):
        return SHELL_SIGNAL_OFFSET + int(match[1])
    if match := _EXIT_STATUS.search(text):
        return int(match[1])
    return None


def _error_excerpt(log_text: str) -> list[str]:
    """Return a log's lines from its first error on, with one for each way that a method failed."""
    start = _ERROR_START.search(log_text)
    if start is None:
        return []
    lines = []
    method_failures = set()
    is_repeat = False
    for line in log_text[start.start() :].strip().splitlines():
        # A job has a message for each of its cells, and a message may have several lines.
        if match := _METHOD_FAILED.match(line):
            is_repeat = match.groups() in method_failures
            method_failures.add(match.groups())
        if not is_repeat:
            lines.append(line)
    return lines[-_MAX_LOG_LINES:]


def _find_cause(
    exit_status: int | None, cluster_message: str, log_excerpt: list[str], exception: str
) -> str:
    """Return one line on why a job failed, from the most telling source that there is."""
    for state, cause in _SLURM_CAUSES.items():
        if f"'{state}" in cluster_message:
            return cause
    if exit_status is not None and 0 < exit_status - SHELL_SIGNAL_OFFSET < signal.NSIG:
        return describe_signal(exit_status - SHELL_SIGNAL_OFFSET)
    if log_excerpt:
        return _cause_in_log(log_excerpt)
    if exit_status is not None:
        return f"it ended with exit status {exit_status}, and its log names no error"
    if cluster_message:  # Its further lines repeat the whole sbatch command.
        return cluster_message.splitlines()[0].rstrip(". ")
    return " ".join(exception.split()).rstrip(".") or "Snakemake gave no cause"


def _cause_in_log(log_excerpt: list[str]) -> str:
    """Return which methods raised what and where, or else the log's last error."""
    matches = filter(None, map(_METHOD_FAILED.match, log_excerpt))
    causes = [f"method {match['method']} raised {match['exception']}" for match in matches]
    if not causes:
        errors = [line for line in log_excerpt if line.startswith("error: ")]
        last_error = (errors or log_excerpt)[-1]
        return last_error.removeprefix("error: ").rstrip(".")
    frames = [line.strip() for line in log_excerpt if line.startswith("  File ")]
    if frames:
        innermost_function = frames[-1].rpartition(", in ")[2]
        causes[0] += f" in {innermost_function}"
    return "; ".join(causes)


def _without_numbers(cause: str) -> str:
    """Return a cause without the sizes, ids and job names in which like failures differ."""
    if cause.startswith("method "):  # Two methods may differ in a digit alone.
        return cause
    return re.sub(r"job \S+|\d+", "", cause)


def _list_by_cause(jobs: list[FailedJob], max_jobs: int) -> list[str]:
    """Return a line for each cause, and below it one for each of its first `max_jobs` jobs."""
    groups: dict[str, list[FailedJob]] = {}
    for job in jobs:
        groups.setdefault(_without_numbers(job.cause), []).append(job)
    lines = []
    for group in groups.values():
        lines.append(f"  Cause: {group[0].cause}.")
        for job in group[:max_jobs]:
            log_hint = f", log: {job.log}" if job.log else ""
            lines.append(f"    {job.name}{log_hint}")
        if len(group) > max_jobs:
            lines.append(f"    and {len(group) - max_jobs} more")
    return lines


def _show(lines: list[str]) -> None:
    # One write, so that another thread's message cannot come between the lines.
    sys.stderr.write("\n".join(lines) + "\n")
    sys.stderr.flush()
