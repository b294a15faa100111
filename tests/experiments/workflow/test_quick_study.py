import numpy as np
import pandas as pd
import pytest
from studies import QUICK, snakemake, without_times

from flexlib import load_trials


def test_records_open_with_flexlib_and_with_plain_pandas(quick_store):
    trials = load_trials(quick_store)
    assert len(trials) == 4 * 3 * 2 * 50
    assert set(trials["scenario"]) == {"los_mra"}
    plain = pd.read_parquet(quick_store / "trials")
    pd.testing.assert_frame_equal(without_times(trials), without_times(plain))


def test_tables_agree_with_the_records(quick_store):
    trials = load_trials(quick_store, algorithm="soc-newton-music", snr_db=10)
    errors = np.stack(trials["estimated_angles_deg"]) - np.stack(trials["true_angles_deg"])
    papers = np.linalg.norm(errors, axis=1) / 2
    table = pd.read_csv(quick_store / "tables" / "rmse_los_mra.csv")
    shown = table.loc[table["algorithm"] == "soc-newton-music", "SNR (10 dB)"]
    expected = [papers.mean(), np.sqrt(np.mean(errors**2)), np.median(papers), 0]
    np.testing.assert_allclose(shown, expected, rtol=1e-8)
    table = pd.read_csv(quick_store / "tables" / "nmse_los_mra.csv")
    assert table.loc[table["algorithm"] == "ls-sweep", "SNR (10 dB)"].iloc[0] == pytest.approx(
        -16, abs=0.2
    )


def test_figures_are_written(quick_store):
    assert (quick_store / "figures" / "los_mra_nmse.pdf").read_bytes().startswith(b"%PDF")
    assert (quick_store / "figures" / "los_mra_doa.png").read_bytes().startswith(b"\x89PNG")


def test_a_second_run_does_nothing(quick_store):
    assert "Nothing to be done" in snakemake(quick_store.parent.parent, *QUICK)


def test_snakemake_reports_on_the_study(quick_store, tmp_path):
    report = tmp_path / "report.html"
    output = snakemake(quick_store.parent.parent, *QUICK, "--report", report)
    assert "Missing metadata" not in output
    assert "run_trials" in report.read_text(encoding="utf-8")
