import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from studies import run_in_process, tiny

from flexlib import compare, load_trials, plot_curves, summarize
from flexlib.experiments.analysis.summary import summarize_store


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return run_in_process(
        tmp_path_factory.mktemp("analysis"), tiny(seeds=[0, 1], trials_per_seed=20)
    )


@pytest.fixture
def trials(store):
    return load_trials(store.root)


def test_summarize_agrees_with_pandas_and_with_the_stores_summary(store, trials):
    summary = summarize(trials)
    pd.testing.assert_frame_equal(summary, summarize_store(store)[summary.columns])
    by_seed = summarize(trials, ["seed", "algorithm"]).set_index(["seed", "algorithm"]).sort_index()
    groups = trials.groupby(["seed", "algorithm"])
    np.testing.assert_allclose(by_seed["nmse"], groups["nmse"].mean())
    np.testing.assert_allclose(by_seed["doa_median_deg"], groups["doa_error_deg"].median())


def test_rows_of_one_draw_do_not_narrow_the_interval(trials):
    once = trials.query("snr_db == 0")
    thrice = pd.concat(once.assign(snr_db=snr) for snr in (0, 1, 2))
    np.testing.assert_allclose(*(summarize(t, "algorithm")["nmse_high"] for t in (once, thrice)))


def test_compare_equals_a_paired_t_test_in_any_row_order(trials):
    row = (
        compare(trials.sample(frac=1, random_state=0), "soc-newton-music", "ls-sweep")
        .query("snr_db == 0")
        .iloc[0]
    )
    a, b = (
        trials.query("snr_db == 0 and algorithm == @name")["nmse"].to_numpy()
        for name in ["soc-newton-music", "ls-sweep"]
    )
    assert (row["difference_low"], row["difference_high"]) == pytest.approx(
        stats.ttest_rel(a, b).confidence_interval()
    )
    assert (row["ratio"], row["win_rate"], row["num_trials"]) == pytest.approx(
        (a.mean() / b.mean(), np.mean(a < b), 40)
    )


def test_the_ratios_interval_covers_the_truth(rng):
    shared = rng.exponential(size=(400, 200))
    frames = [
        pd.DataFrame(
            {"algorithm": name, "nmse": (scale * shared * rng.uniform(0, 2, shared.shape)).ravel()}
        )
        for name, scale in [("a", 3), ("b", 1)]
    ]
    keys = {"seed": np.repeat(range(400), 200), "trial": np.tile(range(200), 400)}
    ratios = compare(pd.concat(frame.assign(**keys) for frame in frames), "a", "b", by="seed")
    assert ((ratios["ratio_low"] < 3) & (ratios["ratio_high"] > 3)).mean() == pytest.approx(
        0.95, abs=0.03
    )


def test_two_versions_of_a_cell_are_never_averaged(trials):
    both = pd.concat([trials, trials.assign(fingerprint="other")])
    for analyse in (summarize, plot_curves, lambda t: compare(t, "ls-sweep", "soc-newton-music")):
        with pytest.raises(ValueError, match="two versions"):
            analyse(both)
    assert len(summarize(both, ["algorithm", "fingerprint"])) == 4


def test_unknown_names_and_empty_metrics(trials):
    with pytest.raises(ValueError, match="Did you mean 'ls-sweep'"):
        compare(trials, "ls_sweep", "soc-newton-music")
    with pytest.raises(ValueError, match="'ls-sweep' has no values of doa_error_deg"):
        compare(trials, "ls-sweep", "soc-newton-music", "doa_error_deg")


def test_curves_show_the_means_and_keep_their_style(trials):
    whole, alone = Figure().subplots(2)
    assert plot_curves(trials, ax=whole) is whole
    sweep = trials.query("algorithm == 'ls-sweep'")
    plot_curves(summarize(sweep), ax=alone)
    np.testing.assert_allclose(
        whole.lines[1].get_ydata(), 10 * np.log10(sweep.groupby("snr_db")["nmse"].mean())
    )
    assert whole.lines[1].get_color() == alone.lines[0].get_color() != whole.lines[0].get_color()
    with pytest.raises(ValueError, match="one scenario"):
        plot_curves(pd.concat([trials, trials.assign(scenario="other")]), ax=whole)
