"""What flexlib assumes of Snakemake's internals, tested on the installed version."""

import json
from pathlib import Path
from types import SimpleNamespace

import pytest
from forking import run_forked
from studies import ROOT, tiny, write_config

from flexlib.experiments.snakemake import internals

# A workflow without a study, which prints what `internals` shows of it.
SNAKEFILE = """
import contextlib, json
from flexlib.experiments.snakemake import internals

def show(**values):
    print(json.dumps(values, default=lambda value: sorted(value) if isinstance(value, set)
                     else str(value)))

@contextlib.contextmanager
def context(execution):
    show(**vars(execution.settings))
    if execution.settings.executor == "slurm":
        execution.tag_slurm_jobs("tag")
        show(prefix=execution.executor_settings.jobname_prefix)
    if not config.get("runs"):
        raise SystemExit
    yield
    show(has_ended=True)

show(**vars(internals.reading_settings(workflow)), conda=internals.uses_conda(workflow))
internals.hide_config_from_jobs(workflow)
show(files_for_jobs=workflow.spawned_job_args_factory.get_configfiles_arg())
internals.wrap_execution(workflow, context)
internals.call_before_deletion(workflow, lambda: show(deletes=True))
for flag in ("--archive", "--generate-unit-tests"):
    internals.refuse_action(workflow, flag, lambda flag: show(refused=flag))
if config.get("hides"):
    internals.hide_missing_metadata("made")

rule one:
    output: touch("made/file")
"""
CALLS = """
import shlex, sys
from snakemake.cli import args_to_api, parse_args
for flags in sys.argv[1:]:
    try:
        args_to_api(*reversed(parse_args(["-j", "1", *shlex.split(flags)])))
    except SystemExit:
        pass
    print("END")
"""
# Flags, with the setting that they change and its new value.
ASSUMPTIONS = {
    "--config name=1_0": ("config_values", {"name": 10}),
    "--config name=2_0": ("config_arguments", ["name=2_0"]),
    "--all-temp": ("all_temp", True),
    "--omit-flags touch": ("omits_flags", True),
    "--consider-ancient one=0": ("considers_ancient", True),
    "--software-deployment-method conda": ("conda", True),
    "--mode remote": ("is_main_process", False),
    "--touch": ("executor", "touch"),
    "--dry-run": ("is_dry_run", True),
    "--verbose": ("is_talkative", True),
    "--printshellcmds": ("is_talkative", True),
    "--debug-dag": ("is_talkative", True),
    "--forceall": ("forces_all", True),
    "--forcerun one": ("forced_targets", ["one"]),
    "./made/file --force": ("forced_targets", ["./made/file"]),
    "--no-hooks": ("no_hooks", True),
    "--immediate-submit --notemp": ("submits_immediately", True),
    "--allowed-rules one": ("has_allowed_rules", True),
    "--trust-io-cache": ("trusts_io_cache", True),
    "--rerun-triggers mtime": ("rerun_triggers", ["MTIME"]),
    "-e slurm --shared-fs-usage input-output": ("shared_fs_usage", ["INPUT_OUTPUT"]),
    "-e slurm --slurm-array-jobs all": ("has_array_jobs", True),
    "-e slurm --slurm-jobname-prefix mine": ("prefix", "mine_tag"),
    "--set-resources one:clusters=b": ("names_cluster", True),
    "--delete-all-output": ("deletes", True),
    "--archive all.tar": ("refused", "--archive"),
    "--generate-unit-tests": ("refused", "--generate-unit-tests"),
    "--config runs=1": ("has_ended", True),
}


@pytest.fixture(scope="module")
def shown(tmp_path_factory):
    """What the workflow has printed with each of the flags."""
    folder = tmp_path_factory.mktemp("internals")
    (folder / "Snakefile").write_text(SNAKEFILE)
    (folder / "my.yaml").write_text("key: 1")
    calls = ["", "--configfile my.yaml", *ASSUMPTIONS]
    done = run_forked(folder, CALLS, *calls)
    assert done.returncode == 0, done.stderr
    values = {flags: {} for flags in calls}
    for flags, output in zip(calls, done.stdout.split("END\n")[:-1], strict=True):
        for line in output.splitlines():
            if line.startswith("{"):  # A dry run logs to standard output too.
                values[flags].update(json.loads(line))
    return values


@pytest.mark.parametrize("flags", ASSUMPTIONS)
def test_a_flag_shows_where_it_is_expected(shown, flags):
    setting, value = ASSUMPTIONS[flags]
    assert shown[flags][setting] == value
    assert shown[""].get(setting) != value


def test_the_config_file_is_seen_and_is_hidden_from_jobs(shown):
    values = shown["--configfile my.yaml"]
    assert [Path(file).name for file in values["config_files"]] == ["my.yaml"]
    assert values["files_for_jobs"] == ""


def test_the_warning_of_a_report_can_be_hidden(tmp_path):
    (tmp_path / "Snakefile").write_text(SNAKEFILE)
    done = run_forked(tmp_path, CALLS, "--report a.html", "--report b.html --config hides=1")
    assert done.stderr.count("Creating report") == 2
    assert done.stderr.count("Missing metadata") == 1


def test_a_profile_is_found_past_a_folder_of_logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    places = SimpleNamespace(user_config_dir=tmp_path / "user", site_config_dir=tmp_path / "site")
    monkeypatch.setattr("snakemake.common.APPDIRS", places)
    Path("slurm").mkdir()
    assert internals.find_profile("slurm") is None
    Path("site/slurm").mkdir(parents=True)
    Path("site/slurm/config.yaml").write_text("jobs: 3")
    assert internals.find_profile("slurm") == tmp_path / "site" / "slurm"


def test_a_missing_attribute_is_named_with_the_mend():
    with pytest.raises(SystemExit, match=r"Snakemake 9\..* no `modifier.*pip install"):
        internals.reading_settings(SimpleNamespace())


def test_a_changed_method_is_named():
    workflow = SimpleNamespace(execute=lambda executor: None)
    with pytest.raises(SystemExit, match="`execute` does not take executor_plugin"):
        internals.wrap_execution(workflow, None)


def test_no_job_runs_if_snakemake_passes_by_the_wrapped_method(tmp_path):
    code = """
from snakemake.cli import main
from snakemake.workflow import Workflow
execute = Workflow.execute
Workflow.execute = property(lambda self: execute.__get__(self), lambda self, wrapped: None)
main()
"""
    config = write_config(tmp_path, tiny(algorithms=["ls-sweep"]))
    done = run_forked(tmp_path, code, "-s", ROOT / "Snakefile", "-c", "1", "--configfile", config)
    assert "without calling its workflow's `execute`" in done.stderr
    assert not (tmp_path / "results").exists()
