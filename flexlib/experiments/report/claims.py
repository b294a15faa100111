"""The claims of arXiv:2604.27626, each judged from the stored trials by a stated rule.

SOC and FOC are the paper's methods on second-order and on fourth-order statistics. All methods see
the same trials, so comparisons are paired. All intervals are 95% ones.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from flexlib import theory
from flexlib.experiments.analysis import statistics
from flexlib.experiments.analysis.statistics import Interval, decibels
from flexlib.experiments.report import words
from flexlib.experiments.report.intervals import above_or_below, interval_text, percent
from flexlib.experiments.store.folder import Store
from flexlib.experiments.store.records import read_cell
from flexlib.experiments.study.plan import Cell, Plan
from flexlib.experiments.study.report_files import CLAIM_SERIES, OPERATIONS, REUSE_SERIES, REUSING

HOLDS = "holds"
PARTLY = "partly holds"
FAILS = "does not hold"

_ORDERS = ("soc", "foc")
_SENSING_TIMES = ["time_statistic_s", "time_decomposition_s", "time_extraction_s"]
_RECORD_COLUMNS = [
    *("snr_db", "seed", "trial", "doa_error_deg", "nmse", "nmse_active"),
    *("true_angles_deg", "estimated_angles_deg"),
    *_SENSING_TIMES,
    *("ops_extraction", "num_ports", "num_chains", "num_pilots", "num_paths"),
]

# Without a floor, the error falls to about a third over this step. The rule asks for half.
_FLOOR_STEP_DB = 10
# The paper says a third, and this leaves it some room.
_MAX_WORK_RATIO = 0.4
# An NMSE within a factor of two counts as following the paper's line.
_MAX_EXCESS_DB = 3
# A method resolves a scenario's paths from this share of the trials, and fails below the next.
_RESOLVING_SHARE = 0.9
_FAILING_SHARE = 0.5

_RULE_BY_POINTS = "Holds if so at every point, partly if at a third of them or more."
_RULE_OF_RESOLUTION = "A trial is resolved if each error is under half the least separation."

# Gives the records of a scenario and an algorithm, in the order of SNR, seed and trial.
TrialReader = Callable[[str, str], pd.DataFrame]


class Claim(NamedTuple):
    """One row of the table: what the paper says, our rule, what we measured, and the verdict.

    `measured` is one sentence. `see` has the scenario and the metric of each figure that shows it,
    or the name of a table.
    """

    claim: str
    test: str
    measured: str
    verdict: str
    see: list[tuple[str, str]] | str


class _Contest(NamedTuple):
    """The paper says that `method` beats `baseline` in this `scenario`."""

    scenario: str
    method: str
    baseline: str


class _ResolvedTrials(NamedTuple):
    """How often a method resolves all paths at the highest SNR."""

    is_resolved: np.ndarray  # (trials,), as 0 or 1
    share: Interval
    share_under_one_degree: float
    snr_db: float


def judge_store(store: Store) -> pd.DataFrame:
    """Return the table of claims for a store that has all its cells."""
    plan = store.read_plan()

    @cache
    def read_trials(scenario: str, algorithm: str) -> pd.DataFrame:
        cells = [
            Cell(series, snr_db, seed)
            for series in plan.series
            if series.scenario == scenario and series.algorithm.label == algorithm
            for snr_db in series.snr_db
            for seed in plan.seeds
        ]
        records = [read_cell(store.path_of(cell), _RECORD_COLUMNS) for cell in cells]
        return pa.concat_tables(records).to_pandas()

    claims = judge(read_trials, with_reuse=_measures_reuse(plan))
    return claims.assign(see=[" ".join(_files_that_show(plan, see)) for see in claims["see"]])


def _files_that_show(plan: Plan, see: list[tuple[str, str]] | str) -> list[str]:
    """Return the files of the table, or of the study's curves, that a claim's `see` asks for."""
    if isinstance(see, str):
        return [f"tables/{see}.tex"]
    return [
        f"figures/{name}.png"
        for name, spec in plan.figures.items()
        if spec["kind"] == "curves" and (spec["scenario"], spec["metric"]) in see
    ]


def _measures_reuse(plan: Plan) -> bool:
    """Tell whether the study has the series that the claims of reuse are judged on."""
    listed = {(one.scenario, one.algorithm.label) for one in plan.series if not one.swept}
    return all((name, label) in listed for name, labels in REUSE_SERIES.items() for label in labels)


def judge(trials: TrialReader, with_reuse: bool = True) -> pd.DataFrame:
    """Return a row for each claim, or for each part of one, with the fields of `Claim`."""
    claims = [
        _judge_error_floor(trials, "soc", "los_ula"),
        _judge_error_floor(trials, "foc", "los_mra"),
        _judge_counted_work(trials),
        _judge_timed_work(trials),
        _judge_contests(
            trials,
            "3. Sensing-assisted estimation beats LS at every SNR",
            "nmse",
            [
                _Contest("los_ula", "soc-newton-music", "ls-sweep"),
                _Contest("los_mra", "foc-newton-music", "ls-sweep"),
            ],
        ),
        _judge_theoretical_nmse(trials, "nmse", "all ports"),
        _judge_theoretical_nmse(trials, "nmse_active", "active ports"),
        _judge_coherent_paths(trials),
        _judge_more_sources_than_ports(trials),
        _judge_contests(
            trials,
            "7. The difference co-array beats the sum co-array",
            "doa_error_deg",
            [
                _Contest("coherent", "foc-music", "foc-music-sum"),
                _Contest("underdetermined", "foc-music", "foc-music-sum"),
            ],
        ),
        _judge_contests(
            trials,
            "8. FOC beats SOC at 3° separation",
            "doa_error_deg",
            [_Contest("random_3deg", "foc-newton-music", "soc-newton-music")],
        ),
    ]
    if with_reuse:
        pooling = _Contest("pooled", REUSING, "soc-newton-music")
        claims += [
            _judge_reused_angles(trials),
            _judge_contests(
                trials, "9. Earlier frames' data refine the angles", "doa_error_deg", [pooling]
            ),
        ]
    return pd.DataFrame(claims)


def for_readers(claims: pd.DataFrame) -> pd.DataFrame:
    """Return the table of claims with the scenarios' names in words, and with true minus signs."""
    names = [*CLAIM_SERIES, *REUSE_SERIES]
    replacements = {rf"(?<=[Ii]n ){name}\b": words.of_name(name) for name in names}
    hyphen_that_starts_a_number = r"(?<![\w)])-(?=\d)"
    replacements[hyphen_that_starts_a_number] = "−"
    return claims.replace(replacements, regex=True).assign(see=claims["see"])


def _judge_error_floor(trials: TrialReader, order: str, scenario: str) -> Claim:
    """Judge whether Newton's error is below the grid's at high SNR, and still falls there."""
    newton_errors = _by_snr(trials(scenario, f"{order}-newton-music"), "doa_error_deg")
    grid_errors = _by_snr(trials(scenario, f"{order}-music"), "doa_error_deg")
    top_snr = max(newton_errors)
    lower_snr = max(snr for snr in newton_errors if snr <= top_snr - _FLOOR_STEP_DB)
    over_grid = statistics.ratio_of_means(newton_errors[top_snr], grid_errors[top_snr])
    over_lower_snr = statistics.ratio_of_means(newton_errors[top_snr], newton_errors[lower_snr])
    beats_grid = over_grid.high < 1
    still_falls = over_lower_snr.high < 0.5
    return Claim(
        f"1. Newton refinement removes the grid's error floor at high SNR ({order.upper()})",
        f"In {scenario}, Newton's mean error at {top_snr:g} dB is below the grid's, and under half "
        f"its own at {lower_snr:g} dB, by paired intervals. Partly holds with one of the two.",
        f"At {top_snr:g} dB, Newton's mean DOA error is {newton_errors[top_snr].mean():.2g}°, "
        f"which is {percent(over_grid)} of the grid's, and {percent(over_lower_snr)} of its own "
        f"at {lower_snr:g} dB.",
        _verdict(holds=beats_grid and still_falls, partly=beats_grid or still_falls),
        see=[(scenario, "doa_error_deg")],
    )


def _costs_by_job(trials: TrialReader, order: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the mean costs in each job of the Newton method, and those of the grid method.

    Times are taken for whole batches, and drift with the machine, so a job is one sample.
    """
    newton = f"{order}-newton-music"
    grid = f"{order}-music"
    scenarios = [name for name, methods in CLAIM_SERIES.items() if {newton, grid} <= set(methods)]

    def job_means(method: str) -> pd.DataFrame:
        jobs = [trials(scenario, method).groupby("seed") for scenario in scenarios]
        return pd.concat(by_seed.mean(numeric_only=True) for by_seed in jobs)

    return job_means(newton), job_means(grid)


def _judge_counted_work(trials: TrialReader) -> Claim:
    """Judge the saving of Newton's search by its count of operations."""
    ratios = {}
    for order in _ORDERS:
        newton, grid = _costs_by_job(trials, order)
        ratios[order] = newton["ops_extraction"].mean() / grid["ops_extraction"].mean()
    worst_ratio = max(ratios.values())
    return Claim(
        "2. Newton refinement saves two-thirds of the work (counted)",
        f"Table I's count for the search, with Z steps, is at most {_MAX_WORK_RATIO} of the "
        "grid's, for SOC and for FOC. Partly holds if it is below the grid's. Counts are exact.",
        f"Newton's search takes {ratios['soc']:.0%} of the grid's operations for SOC, and "
        f"{ratios['foc']:.0%} for FOC.",
        _verdict(holds=worst_ratio <= _MAX_WORK_RATIO, partly=worst_ratio < 1),
        see=OPERATIONS,
    )


def _judge_timed_work(trials: TrialReader) -> Claim:
    """Judge the saving of Newton's search by its measured CPU time."""
    costs = [_costs_by_job(trials, order) for order in _ORDERS]
    search_ratios = [_time_ratio(*pair, ["time_extraction_s"]) for pair in costs]
    soc_search, foc_search = map(percent, search_ratios)
    soc_sensing, foc_sensing = (percent(_time_ratio(*pair, _SENSING_TIMES)) for pair in costs)
    return Claim(
        "2. Newton refinement saves two-thirds of the work (timed)",
        f"The CPU time of the search is at most {_MAX_WORK_RATIO} of the grid's, for SOC and for "
        "FOC, by intervals over paired jobs. Partly holds if it is below the grid's for both.",
        f"Newton's search takes {soc_search} of the grid's CPU time for SOC and {foc_search} for "
        f"FOC, and all of sensing takes {soc_sensing} and {foc_sensing}.",
        _verdict(
            holds=all(ratio.high <= _MAX_WORK_RATIO for ratio in search_ratios),
            partly=all(ratio.high < 1 for ratio in search_ratios),
        ),
        see="complexity",
    )


def _time_ratio(newton: pd.DataFrame, grid: pd.DataFrame, columns: list[str]) -> Interval:
    """Return Newton's time over the grid's, each summed over the stages in `columns`."""
    newton_seconds = newton[columns].sum(axis=1).to_numpy()
    grid_seconds = grid[columns].sum(axis=1).to_numpy()
    return statistics.ratio_of_means(newton_seconds, grid_seconds)


def _judge_contests(
    trials: TrialReader, claim: str, metric: str, contests: list[_Contest]
) -> Claim:
    """Judge whether each contest's method has a lower mean `metric` at every SNR."""
    passed_points = []
    clauses = []
    for scenario, method, baseline in contests:
        method_errors = _by_snr(trials(scenario, method), metric)
        baseline_errors = _by_snr(trials(scenario, baseline), metric)
        ratios = {
            snr: statistics.ratio_of_means(errors, baseline_errors[snr])
            for snr, errors in method_errors.items()
        }
        better_snrs = [snr for snr, ratio in ratios.items() if ratio.high < 1]
        worse_snrs = [snr for snr, ratio in ratios.items() if ratio.low > 1]
        top_snr = max(ratios)
        passed_points += [snr in better_snrs for snr in ratios]
        clauses.append(
            f"{scenario}, {method} beats {baseline} at {words.of_snrs(better_snrs, ratios)} and "
            f"loses at {words.of_snrs(worse_snrs, ratios)}, with "
            f"{_comparison_text(metric, ratios[top_snr])} at {top_snr:g} dB"
        )

    measure = "NMSE" if metric == "nmse" else "DOA error"
    pairs = ", and ".join(
        f"{method} against {baseline} in {scenario}" for scenario, method, baseline in contests
    )
    test = f"The mean {measure} is lower by a paired interval: {pairs}. {_RULE_BY_POINTS}"
    see = [(contest.scenario, metric) for contest in contests]
    return Claim(
        claim, test, f"In {'; in '.join(clauses)}.", _verdict_by_points(passed_points), see
    )


def _comparison_text(metric: str, ratio: Interval) -> str:
    """Say how a method's mean `metric` compares with another's, from their `ratio`."""
    if metric == "nmse":
        return f"an NMSE {above_or_below(_in_db(ratio))} the other's"
    return f"{interval_text(ratio, '.2f')} times the other's mean DOA error"


def _excess_over_theory_db(records: pd.DataFrame, metric: str) -> dict[float, Interval]:
    """Return how far the NMSE in the column `metric` lies above the paper's line, at each SNR."""
    num_paths = int(records["num_paths"].iloc[0])
    num_chains = int(records["num_chains"].iloc[0])
    num_pilots = int(records["num_pilots"].iloc[0])
    excess_db = {}
    for snr, nmse in _by_snr(records, metric).items():
        predicted_nmse = theory.sensing_nmse(snr, num_paths, num_chains, num_pilots)
        excess_db[snr] = _in_db(statistics.positive_mean(nmse / predicted_nmse))
    return excess_db


def _judge_reused_angles(trials: TrialReader) -> Claim:
    """Judge whether angles from other ports, with new gains, give the NMSE that the paper has."""
    excess_db = _excess_over_theory_db(trials("reconfigured", REUSING), "nmse_active")
    texts = [f"{above_or_below(excess)} it at {snr:g} dB" for snr, excess in excess_db.items()]
    return Claim(
        "9. Angles that were found once serve other ports, with new gains",
        "In reconfigured, a frame has other random ports and no data. The interval of the NMSE at "
        f"those ports ends at most {_MAX_EXCESS_DB} dB above the paper's line. {_RULE_BY_POINTS}",
        f"Against the paper's line, the NMSE at the new ports is {words.listed(texts)}.",
        _verdict_by_points([excess.high <= _MAX_EXCESS_DB for excess in excess_db.values()]),
        see=[("reconfigured", "nmse_active")],
    )


def _judge_theoretical_nmse(trials: TrialReader, metric: str, ports: str) -> Claim:
    """Judge whether the NMSE in the column `metric` stays near the paper's formula."""
    records = trials("los_ula", "soc-newton-music")
    num_ports = int(records["num_ports"].iloc[0])
    num_paths = int(records["num_paths"].iloc[0])
    sensing_nmse = _by_snr(records, metric)
    ls_nmse = _by_snr(trials("los_ula", "ls-sweep"), metric)

    excess_db = _excess_over_theory_db(records, metric)
    near_snrs = [snr for snr, excess in excess_db.items() if excess.high <= _MAX_EXCESS_DB]
    top_snr = max(sensing_nmse)
    gain_db = _in_db(statistics.ratio_of_means(ls_nmse[top_snr], sensing_nmse[top_snr]))
    predicted_gain_db = decibels(theory.nmse_gain(num_ports, num_paths))
    return Claim(
        f"4. SOC-Newton-MUSIC follows the theoretical NMSE, a gain of N/K ({ports})",
        f"In los_ula, the NMSE's interval ends at most {_MAX_EXCESS_DB} dB above the paper's "
        f"line. {_RULE_BY_POINTS}",
        f"The NMSE is within {_MAX_EXCESS_DB} dB of the paper's line at "
        f"{words.of_snrs(near_snrs, excess_db)}; at {top_snr:g} dB it is "
        f"{above_or_below(excess_db[top_snr])} the line, and gains "
        f"{interval_text(gain_db, '.1f')} dB over LS, where N/K is {predicted_gain_db:.1f} dB.",
        _verdict_by_points([snr in near_snrs for snr in excess_db]),
        see=[("los_ula", metric)],
    )


def _resolution(records: pd.DataFrame) -> _ResolvedTrials:
    """Find the trials at the highest SNR whose errors are all under half the least separation."""
    top_snr = records["snr_db"].max()
    records = records[records["snr_db"] == top_snr]
    true_angles = np.stack(records["true_angles_deg"])
    errors = np.abs(np.stack(records["estimated_angles_deg"]) - true_angles)
    least_separation = np.diff(np.sort(true_angles)).min(axis=1, keepdims=True)
    is_resolved = (errors < least_separation / 2).all(axis=1)
    share = statistics.proportion(float(is_resolved.mean()), len(is_resolved))
    share_under_one_degree = np.mean(np.mean(errors**2, axis=1) < 1)
    return _ResolvedTrials(is_resolved.astype(float), share, share_under_one_degree, top_snr)


def _judge_coherent_paths(trials: TrialReader) -> Claim:
    """Judge whether FOC resolves coherent paths while SOC does not."""
    foc = _resolution(trials("coherent", "foc-newton-music"))
    soc = _resolution(trials("coherent", "soc-newton-music"))
    lead = statistics.mean(foc.is_resolved - soc.is_resolved)
    foc_resolves = foc.share.low >= _RESOLVING_SHARE
    soc_fails = soc.share.high < _FAILING_SHARE
    return Claim(
        "5. FOC resolves coherent paths, where SOC fails",
        f"{_RULE_OF_RESOLUTION} At the highest SNR, FOC resolves {_RESOLVING_SHARE:.0%} or more "
        "and SOC under half, by their intervals. Partly holds if FOC reaches "
        f"{_RESOLVING_SHARE:.0%}, or leads by a paired interval.",
        f"At {foc.snr_db:g} dB, FOC resolves the paths in {percent(foc.share)} of the trials and "
        f"SOC in {percent(soc.share)}, a lead of {percent(lead)} of the trials, and their RMS "
        f"error is under 1° in {foc.share_under_one_degree:.0%} and "
        f"{soc.share_under_one_degree:.0%}.",
        _verdict(holds=foc_resolves and soc_fails, partly=foc_resolves or lead.low > 0),
        see=[("coherent", "doa_error_deg")],
    )


def _judge_more_sources_than_ports(trials: TrialReader) -> Claim:
    """Judge whether FOC resolves more sources than it has active ports."""
    foc = _resolution(trials("underdetermined", "foc-newton-music"))
    return Claim(
        "6. FOC resolves six sources on four ports",
        f"{_RULE_OF_RESOLUTION} At the highest SNR, {_RESOLVING_SHARE:.0%} or more are, by the "
        f"interval. Partly holds from {_FAILING_SHARE:.0%}.",
        f"At {foc.snr_db:g} dB, FOC resolves all sources in {percent(foc.share)} of the trials, "
        f"and its RMS error is under 1° in {foc.share_under_one_degree:.0%}.",
        _verdict(holds=foc.share.low >= _RESOLVING_SHARE, partly=foc.share.low >= _FAILING_SHARE),
        see=[("underdetermined", "doa_error_deg")],
    )


def _verdict(holds: bool, partly: bool) -> str:
    if holds:
        return HOLDS
    return PARTLY if partly else FAILS


def _verdict_by_points(passed: list[bool]) -> str:
    """Return the verdict of `_RULE_BY_POINTS`, from whether each point has passed."""
    return _verdict(holds=all(passed), partly=3 * sum(passed) >= len(passed))


def _by_snr(records: pd.DataFrame, column: str) -> dict[float, np.ndarray]:
    """Return the trials' values of one `column` at each SNR."""
    return {snr: values.to_numpy(dtype=float) for snr, values in records.groupby("snr_db")[column]}


def _in_db(interval: Interval) -> Interval:
    return Interval(*decibels(interval))
