"""Each failed job is named with its cause."""

import logging
import re

import pytest
from snakemake_interface_logger_plugins.common import LogEvent
from studies import snakemake, tiny, warm_store, write_config

from flexlib.experiments.snakemake.failures import FailureReporter
from flexlib.experiments.snakemake.launch import RunError, launch

METHODS = """
import os, resource, signal

def crashes(*arguments):
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    os.kill(os.getpid(), signal.SIGSEGV)

def swells(*arguments):
    os.kill(os.getpid(), signal.SIGKILL)

def asks(*arguments):
    input()
"""


@pytest.mark.parametrize("command", ["flexlib run", "snakemake"])
def test_jobs_that_die_in_different_ways_are_each_named(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(METHODS)
    causes = {"crashes": "segmentation fault", "swells": "memory limit", "asks": "EOFError"}
    methods = [{"method": f"mine.py:{name}", "kind": "doa", "label": name} for name in causes]
    config = write_config(tmp_path, tiny(algorithms=[*methods, "ls-sweep"]))
    warm_store(tmp_path)
    if command == "snakemake":
        output = snakemake(tmp_path, "--configfile", config, ok=False)
    else:
        with pytest.raises(RunError) as error:
            launch(config)
        output = str(error.value)
        assert "run_trials.py" not in output  # The shell would repeat each command.
    summary = output[output.index("error: 3 jobs failed.") :]
    for name, cause in causes.items():
        assert re.search(rf"Cause: .*{cause}.*\n    run_trials\w* \(.*{name}.*\), log: ", summary)
    assert f"`flexlib report {tmp_path / 'results' / 'study'}` shows what finished" in summary


def send(reporter, event, **fields):
    reporter.handle(logging.makeLogRecord({"event": event, **fields}))


def start(reporter, log, seed=0):
    fields = {"rule_name": "run_trials", "wildcards": {"seed": seed}, "log": [str(log)]}
    send(reporter, LogEvent.JOB_INFO, jobid=seed, **fields)


def fail(reporter, logs, message, seed=0):
    fields = {"rule_name": "run_trials", "rule_msg": message, "log": list(map(str, logs))}
    send(reporter, LogEvent.JOB_ERROR, jobid=seed, **fields)


def slurm_status(state):
    return f"SLURM-job '7' failed, SLURM status is: '{state}'. Reason: None."


@pytest.mark.parametrize(
    ("message", "cluster_log", "cause"),
    [
        (slurm_status("TIMEOUT"), "returned non-zero exit status 143.", "time limit. Raise"),
        (slurm_status("OUT_OF_MEMORY"), "", "memory limit. Raise"),
        (slurm_status("FAILED"), "returned non-zero exit status 139.", "segmentation fault"),
        (slurm_status("FAILED"), "died with <Signals.SIGXCPU: 24>.", "limit on CPU time"),
        (slurm_status("FAILED"), "returned non-zero exit status 3.", "exit status 3"),
        ("SLURM sbatch failed. Invalid account.\n  sbatch call:", "", "Invalid account."),
    ],
)
def test_a_cluster_job_gets_its_cause_and_not_an_old_logs(
    tmp_path, capsys, message, cluster_log, cause
):
    (tmp_path / "job.log").write_text("error: of an earlier run")
    reporter = FailureReporter(tmp_path, reports_at_once=True)
    start(reporter, tmp_path / "job.log")
    (tmp_path / "slurm.log").write_text(cluster_log)
    fail(reporter, [tmp_path / "job.log", tmp_path / "slurm.log"], message)
    reporter.close()
    output = capsys.readouterr().err
    assert output.startswith("error: the job run_trials (seed=0) failed: ")
    assert output.count(cause) == 2
    assert "earlier run" not in output


def test_a_job_whose_retry_succeeds_is_not_listed(tmp_path, capsys):
    reporter = FailureReporter(tmp_path, reports_at_once=False)
    start(reporter, tmp_path / "job.log")
    fail(reporter, [tmp_path / "job.log"], slurm_status("TIMEOUT"))
    send(reporter, LogEvent.JOB_FINISHED, job_id=0)
    reporter.close()
    assert not capsys.readouterr().err


def test_a_file_names_the_jobs_that_would_not_fit_the_screen(tmp_path, capsys):
    reporter = FailureReporter(tmp_path, reports_at_once=True)
    for seed in range(25):
        start(reporter, tmp_path / "job.log", seed)
        fail(reporter, [tmp_path / "job.log"], slurm_status("TIMEOUT"), seed)
    reporter.close()
    output = capsys.readouterr().err
    assert output.count("error: the job") == 1
    assert "and 15 more" in output
    assert (tmp_path / "logs" / "failed_jobs.txt").read_text().count("run_trials (seed=") == 25
