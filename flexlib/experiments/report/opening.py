"""How the page opens: a title, what was run, what came out, and the abbreviations."""

import re
from collections import Counter

from flexlib.experiments.report import numerals, words
from flexlib.experiments.report.claims import FAILS, HOLDS, PARTLY
from flexlib.experiments.report.findings import describe_winners
from flexlib.experiments.report.results import Results

# The opening names the winners by this many measures, and the table of findings has them all.
_MAX_MEASURES = 2
_ABBREVIATIONS = {
    "SOC": "second-order covariance",
    "FOC": "fourth-order cumulants",
    "LS": "least squares",
    "ULA": "uniform linear array",
    "MRA": "minimum-redundancy array",
    "DOA": "direction of arrival",
    "NMSE": "normalised mean squared error of the channel",
    "SNR": "signal-to-noise ratio",
}


def title(results: Results) -> str:
    """Return the config's title, or else one such as "Close users: 2 methods in 1 scenario"."""
    given_title = results.config.get("title")
    if given_title is not None:
        return str(given_title)
    return f"{words.of_name(results.plan.name)}: {_scope(results)}"


def what_was_run(results: Results) -> str:
    """Say how many methods, scenarios, SNRs and trials the store has."""
    summary = results.summary
    lowest, highest = (numerals.short(snr) for snr in summary["snr_db"].agg(["min", "max"]))
    snrs = f"an SNR of {lowest}" if lowest == highest else f"SNRs from {lowest} to {highest}"
    fewest, most = summary["num_trials"].agg(["min", "max"])
    trials = words.counted(most, "trial")
    if fewest < most:
        trials = f"{fewest:,} to {trials}"
    records = words.counted(summary["num_trials"].sum(), "record")
    return (
        f"This study ran {_scope(results)}, at {snrs} dB. Each point has {trials}, which makes "
        f"{records} in all."
    )


def what_came_out(results: Results, verdicts: list[str]) -> list[str]:
    """Return a sentence on the `verdicts` of the paper's claims, and some on the best methods."""
    sentences = describe_winners(results)[:_MAX_MEASURES]
    if not verdicts:
        return sentences
    counts = Counter(verdicts)
    on_claims = (
        f"The paper's claims pass {counts[HOLDS]} of {len(verdicts)} tests, pass {counts[PARTLY]} "
        f"in part, and fail {counts[FAILS]}."
    )
    return [on_claims, *sentences]


def abbreviations(results: Results) -> dict[str, str]:
    """Return the meaning of each abbreviation that the study's methods, ports and measures have."""
    names = ["nmse", "snr"]
    for series in results.plan.series:
        names += [series.algorithm.method, series.ports]
    if results.summary["doa_error_deg"].notna().any():
        names.append("doa")
    used = set(re.findall("[A-Z]+", " ".join(names).upper()))
    return {short: meaning for short, meaning in _ABBREVIATIONS.items() if short in used}


def _scope(results: Results) -> str:
    """Return a text such as "3 methods and 1 bound in 2 scenarios"."""
    num_methods = results.estimator_rows["algorithm"].nunique()
    num_bounds = results.summary["algorithm"].nunique() - num_methods
    counts = {"method": num_methods, "bound": num_bounds}
    algorithms = [words.counted(count, noun) for noun, count in counts.items() if count]
    return f"{words.listed(algorithms)} in {words.counted(len(results.scenarios), 'scenario')}"
