"""Each verdict follows the records: made-up ones flip it both ways."""

import numpy as np
import pandas as pd
import pytest
from studies import tiny, write_config

from flexlib.experiments.report.claims import FAILS, HOLDS, PARTLY, judge
from flexlib.experiments.running.planner import plan_study
from flexlib.experiments.study.config import ConfigError
from flexlib.experiments.study.products import CLAIM_SERIES
from flexlib.experiments.study.report_files import REUSE_SERIES

SNR_DB = np.repeat([10, 20, 30], 200)
TRUE = [np.array([-20.0, 20.0])] * len(SNR_DB)
ROWS = ["1 soc", "1 foc", "2 counted", "2 timed", "3", "4 all", "4 active", "5", "6", "7", "8"]
ROWS += ["9 ports", "9 data"]


def off_in(share):
    return [angles + 30 * (index % 100 < 100 * share) for index, angles in enumerate(TRUE)]


def records_that_agree_with_the_paper():
    rng, records = np.random.default_rng(0), {}
    for scenario, algorithms in (CLAIM_SERIES | REUSE_SERIES).items():
        for name in algorithms:
            jitter = rng.uniform(0.9, 1.1, len(SNR_DB))
            error = 10 ** (-SNR_DB / 20) * {"soc": 2, "foc": 1, "ls-": 1}[name[:3]]
            error /= 2 if "reused" in name else 1
            nmse = 10 ** (-SNR_DB / 10) / (4 if name == "ls-sweep" else 80)
            work = 0.31 if "newton" in name else 1
            records[scenario, name] = pd.DataFrame(
                {
                    "snr_db": SNR_DB,
                    "seed": np.arange(len(SNR_DB)) // 50 % 4,
                    "doa_error_deg": jitter * (error + ("newton" not in name) + ("sum" in name)),
                    "nmse": jitter * nmse,
                    "nmse_active": jitter * nmse,
                    "true_angles_deg": TRUE,
                    "estimated_angles_deg": off_in(name.startswith("soc")),
                    "time_statistic_s": 1.0,
                    "time_decomposition_s": 1.0,
                    "time_extraction_s": jitter * work,
                    "ops_extraction": work,
                    **{"num_ports": 40, "num_chains": 4, "num_pilots": 40, "num_paths": 2},
                }
            )
    return records


def verdicts(records):
    return dict(zip(ROWS, judge(lambda *key: records[key])["verdict"], strict=True))


def test_records_that_agree_with_the_paper_confirm_it():
    assert set(verdicts(records_that_agree_with_the_paper()).values()) == {HOLDS}


AT_30 = SNR_DB == 30


@pytest.mark.parametrize(
    ("row", "scenario", "algorithm", "column", "partly", "fails"),
    [
        ("1 soc", "los_ula", "soc-newton", "doa_error_deg", 0.5, 5),
        ("1 foc", "los_mra", "foc-newton", "doa_error_deg", 0.5, 5),
        ("2 counted", "", "foc-newton", "ops_extraction", 0.7, 1.1),
        ("2 timed", "", "soc-newton", "time_extraction_s", 0.7, 1.1),
        ("3", "los", "newton", "nmse", np.where(AT_30, 1, 1e-9), 1),
        (
            "4 all",
            "los_ula",
            "soc-newton",
            "nmse",
            np.where(AT_30, 1e-4, 1e-9),
            1e-4 / 10 ** (SNR_DB / 10 - 3),
        ),
        ("4 active", "los_ula", "soc-newton", "nmse_active", np.where(AT_30, 1, 1e-9), 1),
        ("5", "coherent", "foc-newton", "estimated_angles_deg", off_in(0.4), off_in(1)),
        (
            "6",
            "under",
            "foc-newton",
            "estimated_angles_deg",
            off_in(0.3),
            [a * np.nan for a in TRUE],
        ),
        ("7", "", "sum", "doa_error_deg", np.where(AT_30, 0.1, 9), 0.1),
        ("8", "random", "soc-newton", "doa_error_deg", np.where(AT_30, 1e-3, 9), 1e-3),
        ("9 ports", "reconfigured", "reused", "nmse_active", np.where(AT_30, 1, 1e-9), 1),
        ("9 data", "pooled", "reused", "doa_error_deg", np.where(AT_30, 9, 1e-3), 9),
    ],
)
def test_each_verdict_flips_alone(row, scenario, algorithm, column, partly, fails):
    for values, expected in [(partly, PARTLY), (fails, FAILS)]:
        records = records_that_agree_with_the_paper()
        for (own_scenario, own_algorithm), frame in records.items():
            if scenario in own_scenario and algorithm in own_algorithm:
                frame[column] = values
        changed = {name: verdict for name, verdict in verdicts(records).items() if verdict != HOLDS}
        assert changed.pop(row) == expected
        # An NMSE worse than that of LS is also far from the paper's line.
        assert set(changed) <= ({"4 all"} if row == "3" else set())


def test_a_lead_within_the_noise_does_not_count():
    records, rng = records_that_agree_with_the_paper(), np.random.default_rng(1)
    errors = rng.exponential(size=(3, 200))
    records["random_3deg", "soc-newton-music"]["doa_error_deg"] = errors.ravel()
    records["random_3deg", "foc-newton-music"]["doa_error_deg"] = (
        0.98 * rng.permuted(errors, axis=1).ravel()
    )
    assert verdicts(records)["8"] == FAILS
    records["random_3deg", "foc-newton-music"]["doa_error_deg"] = 0.98 * errors.ravel()
    assert verdicts(records)["8"] == HOLDS


def test_claims_need_the_papers_scenarios(tmp_path):
    with pytest.raises(ConfigError, match=r"claims: .* soc-music in the scenario los_ula"):
        plan_study(write_config(tmp_path, tiny(claims=True)), {})
