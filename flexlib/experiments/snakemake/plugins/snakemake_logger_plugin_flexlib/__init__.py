"""The logger plugin of `flexlib run`, which leaves out what Snakemake says about each job.

A progress bar takes the place of those messages, and `failures.py` explains the jobs that fail.
This module imports nothing of flexlib, as Snakemake loads it before the Snakefile has chosen
between a checkout and an installed flexlib.
"""

import logging
import sys
from contextlib import suppress

from snakemake_interface_logger_plugins.base import LogHandlerBase
from snakemake_interface_logger_plugins.common import LogEvent

# These messages have no event of their own. One that Snakemake rewords is merely shown.
_GREETINGS = ("Assuming unrestricted", "Building DAG", "host: ")
_SOME_JOB_FAILED = "At least one job did not complete successfully"


class LogHandler(LogHandlerBase):
    """Shows Snakemake's messages until a workflow starts, and from then on only its own errors."""

    writes_to_file = False
    has_filter = True
    has_formatter = True
    needs_rulegraph = False

    def __post_init__(self) -> None:
        self._has_started = False
        self._has_failed_job = False
        self._held_errors: list[logging.LogRecord] = []

    @property
    def writes_to_stream(self) -> bool:
        """Replace Snakemake's usual output, unless a flag such as --dry-run asks for it."""
        flags = self.common_settings
        return not (flags.dryrun or flags.verbose or flags.printshellcmds or flags.debug_dag)

    def emit(self, record: logging.LogRecord) -> None:
        """Show a record, hold it until the end, or drop it."""
        if not self.writes_to_stream:
            return
        event = getattr(record, "event", None)
        if event == LogEvent.WORKFLOW_STARTED:
            self._has_started = True
        elif not self._has_started:
            if not self._is_chatter(record):
                _show(record)
        elif event in (LogEvent.JOB_ERROR, LogEvent.GROUP_ERROR):
            self._has_failed_job = True
            self._drop_exception_of_job(record)
        elif record.levelno >= logging.ERROR:
            self._held_errors.append(record)

    def close(self) -> None:
        """Show the errors that no failed job accounts for."""
        exceptions = [record for record in self._held_errors if _is_exception(record)]
        if self._has_failed_job:
            for record in exceptions:
                if _SOME_JOB_FAILED not in record.getMessage():
                    _show(record)
        elif exceptions:  # Without one, Snakemake has recovered from its errors.
            for record in self._held_errors:
                _show(record)
        self._held_errors = []
        super().close()

    def _is_chatter(self, record: logging.LogRecord) -> bool:
        """Tell whether a record is a greeting, or a remark that --quiet turns off."""
        if record.levelno >= logging.WARNING:
            return False
        return bool(self.common_settings.quiet) or record.getMessage().startswith(_GREETINGS)

    def _drop_exception_of_job(self, job_error: logging.LogRecord) -> None:
        """Forget the exception that a local job's thread logs just before the job's error."""
        for record in reversed(self._held_errors):
            if record.thread == job_error.thread:
                self._held_errors.remove(record)
                return


def _is_exception(record: logging.LogRecord) -> bool:
    return getattr(record, "event", None) == LogEvent.ERROR


def _show(record: logging.LogRecord) -> None:
    with suppress(BrokenPipeError):  # The launcher may have been killed.
        sys.stderr.write(f"{record.getMessage()}\n")
        sys.stderr.flush()
