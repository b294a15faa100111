"""How Snakemake names a study's trial jobs, and the targets that stand for some of them."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from flexlib.experiments.store.folder import Store
from flexlib.experiments.study.config import ConfigError
from flexlib.experiments.study.plan import Cell, Series, slug

# The value of the wildcard `snr` or `seed` in a job that has several.
ALL = "all"
# The wildcards as they stand in the names of a job's receipt and log.
JOB_PATTERN = "{scenario}.{algorithm}.snr_{snr}.seed_{seed}"
# With the other wildcards, a file's name then stays under the usual limit of 255 bytes.
_MAX_ALGORITHM_LENGTH = 80


class JobWildcards(NamedTuple):
    """The wildcards of a job of the rule `run_trials`."""

    scenario: str
    algorithm: str
    snr: str
    seed: str


def scenario_wildcard(series: Series) -> str:
    """Return the scenario's name, followed in a sweep by a dot and the setting."""
    if series.setting:
        return f"{slug(series.scenario)}.{slug(series.setting)}"
    return slug(series.scenario)


def algorithm_wildcard(team: Sequence[Series]) -> str:
    """Return the labels of a team joined by "+", or if they are long, the first and a count."""
    labels = [slug(series.algorithm.label) for series in team]
    joined = "+".join(labels)
    if len(joined) > _MAX_ALGORITHM_LENGTH:
        return f"{labels[0]}+{len(labels) - 1}-more"
    return joined


def snr_wildcard(snr_db: float) -> str:
    """Return an SNR as the shortest text that tells it from any other, such as "10" or "-2.5"."""
    return repr(snr_db + 0.0).removesuffix(".0")  # The sum turns -0.0 into 0.0.


def wildcards_of(cells: list[Cell]) -> JobWildcards:
    """Return the wildcards of the job that computes `cells`."""
    team = {cell.series.stem: cell.series for cell in cells}
    first = cells[0]
    has_one_snr = all(cell.snr_db == first.snr_db for cell in cells)
    has_one_seed = all(cell.seed == first.seed for cell in cells)
    return JobWildcards(
        scenario=scenario_wildcard(first.series),
        algorithm=algorithm_wildcard(list(team.values())),
        snr=snr_wildcard(first.snr_db) if has_one_snr else ALL,
        seed=str(first.seed) if has_one_seed else ALL,
    )


def scenario_target(scenario: str) -> str:
    """Return the name of the rule that stands for the trials of `scenario`."""
    return f"trials_{slug(scenario)}"


def find_cell_targets(
    words: Iterable[str], store: Store, jobs: dict[str, list[Cell]]
) -> dict[str, str]:
    """Return those `words` of a command that are paths of cells, each with the name of its job.

    Raises
    ------
    ConfigError
        If a Parquet file in the store's trials/ is named that the study does not have.
    """
    files = [word for word in words if word.endswith(".parquet")]
    trials_folder = store.trials.resolve()
    paths = [file for file in files if Path(file).parent.resolve() == trials_folder]
    if not paths:
        return {}
    job_of_file = {cell.file_name: job for job, cells in jobs.items() for cell in cells}
    for path in paths:
        if Path(path).name not in job_of_file:
            raise ConfigError(
                f"{path} is not a cell of this study with its present config and code. Ask for "
                "the target `trials`, or for `trials_SCENARIO`, to make the present cells."
            )
    return {path: job_of_file[Path(path).name] for path in paths}


def jobs_of_targets(
    targets: set[str], jobs: dict[str, list[Cell]], cell_targets: dict[str, str]
) -> set[str]:
    """Return the names of the trial jobs that `targets` stand for. A table stands for none."""
    if targets & {"trials", "run_trials"}:
        return set(jobs)
    names = {job for path, job in cell_targets.items() if path in targets}
    for job, cells in jobs.items():
        if scenario_target(cells[0].series.scenario) in targets:
            names.add(job)
    return names
