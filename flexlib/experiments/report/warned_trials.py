"""The warnings that methods gave in a study's trials: by cell, and by their code."""

import re
from collections import Counter
from typing import NamedTuple

import pandas as pd

from flexlib.experiments.report import words
from flexlib.experiments.report.results import Results
from flexlib.experiments.report.table_formats import Table
from flexlib.experiments.store.records import read_cell
from flexlib.support.coded_warnings import FlexlibWarning
from flexlib.support.warning_codes import WARNING_CODES

WARNINGS = "warnings"

_CELL_KEYS = ["scenario", "setting", "algorithm", "snr_db", "seed"]
_POINT_KEYS = ["scenario", "algorithm", "snr_db"]
_NO_CODE = "no code"
_NUMBER = re.compile(r"[-+−]?\d[\d.,]*(e[-+]?\d+)?")
# A user's method may word each warning differently, and the page must stay short.
_MAX_GROUPS_WITHOUT_CODE = 10


class WarningGroup(NamedTuple):
    """The warnings of one `code`, with their commonest `message`.

    `counts` has the number of warned trials, by scenario, algorithm and SNR.
    """

    code: str
    message: str
    counts: Counter[tuple[str, str, float]]


def read_warnings(results: Results) -> pd.DataFrame:
    """Return a row for each cell and ``text``, which ``warned`` of the cell's ``trials`` have.

    A text has a line for each of a trial's warnings.
    """
    points = results.summary[results.summary["warning_rate"] > 0]
    records = []
    for point in points.itertuples():
        num_trials = results.series_of(point).num_trials
        for seed, file in results.files_of(point).items():
            keys = (point.scenario, point.setting, point.algorithm, point.snr_db, seed)
            texts = read_cell(file, ["warning"])[0].drop_null()
            for entry in texts.value_counts().to_pylist():
                records.append((*keys, num_trials, entry["values"], entry["counts"]))
    return pd.DataFrame(records, columns=[*_CELL_KEYS, "trials", "text", "warned"])


def warnings_by_cell(warnings: pd.DataFrame) -> Table:
    """Return a row for each cell in which a method warned, with its commonest warning."""
    records = []
    for (*keys, num_trials), rows in warnings.groupby([*_CELL_KEYS, "trials"], sort=False):
        messages: Counter[str] = Counter()
        for text, num_warned in zip(rows["text"], rows["warned"], strict=True):
            messages.update(dict.fromkeys(text.splitlines(), num_warned))
        records.append((*keys, rows["warned"].sum(), num_trials, _commonest(messages)))
    keys_in_csv = ["scenario", "setting", "algorithm", "SNR (dB)", "seed"]
    headings = [*keys_in_csv, "warned", "trials", "commonest warning"]
    return Table(WARNINGS, "", pd.DataFrame(records, columns=headings))


def group_warnings(warnings: pd.DataFrame) -> list[WarningGroup]:
    """Group the `warnings` by code, commonest first. A trial counts once in each of its groups.

    Those of earlier releases and of users' methods have no code, and are grouped by their wording.
    """
    messages: dict[str, Counter[str]] = {}
    counts: dict[str, Counter[tuple[str, str, float]]] = {}
    rows = warnings[[*_POINT_KEYS, "text", "warned"]].itertuples(index=False)
    for scenario, algorithm, snr_db, text, num_warned in rows:
        message_by_kind = {_kind_of(line): line for line in text.splitlines()}
        for kind, message in message_by_kind.items():
            messages.setdefault(kind, Counter())[message] += num_warned
            counts.setdefault(kind, Counter())[scenario, algorithm, snr_db] += num_warned

    kinds = sorted(counts, key=lambda kind: -counts[kind].total())
    rare_kinds = [kind for kind in kinds if kind not in WARNING_CODES][_MAX_GROUPS_WITHOUT_CODE:]
    omitted = set(rare_kinds)
    return [
        WarningGroup(
            kind if kind in WARNING_CODES else _NO_CODE, _commonest(messages[kind]), counts[kind]
        )
        for kind in kinds
        if kind not in omitted
    ]


def _kind_of(message: str) -> str:
    """Return a message's code, or if it has none, its words without their numbers."""
    code = FlexlibWarning(message).code
    return code if code and code in WARNING_CODES else f"{_NO_CODE}: {_NUMBER.sub('', message)}"


def _commonest(messages: Counter[str]) -> str:
    return max(messages, key=messages.__getitem__, default="")


def warnings_by_code(results: Results, groups: list[WarningGroup]) -> Table:
    """Return a row for each of the `groups`: what it means, and where and how often it occurs."""
    records = []
    for group in groups:
        _, algorithms, snrs = zip(*group.counts, strict=True)
        meaning = WARNING_CODES.get(group.code, group.message)
        methods = ", ".join(dict.fromkeys(algorithms))
        snr_text = words.of_snrs(snrs, among=results.summary["snr_db"])
        records.append((group.code, meaning, methods, snr_text, group.counts.total()))
    return Table(
        WARNINGS,
        "A method warns where a trial's data do not look like what it assumes. Such a trial is "
        "scored like any other. warnings.csv counts them for each cell, and the records' column "
        f"warning has each trial's. Of those without a code, at most {_MAX_GROUPS_WITHOUT_CODE} "
        "kinds are shown.",
        pd.DataFrame(records, columns=["code", "meaning", "methods", "occurs at", "trials"]),
    )


def shares_by_snr(results: Results, group: WarningGroup) -> Table:
    """Return the percentage of each scenario's and method's trials that are in the `group`."""
    num_trials = results.summary.groupby(_POINT_KEYS, sort=False)["num_trials"].sum().to_dict()
    warned_series = {point[:2] for point in group.counts}
    percentages: dict[tuple[str, str], dict[float, float]] = {}
    for (scenario, algorithm, snr_db), total in num_trials.items():
        if (scenario, algorithm) in warned_series:
            row = percentages.setdefault((words.of_name(scenario), algorithm), {})
            row[snr_db] = 100 * group.counts[scenario, algorithm, snr_db] / total

    values = pd.DataFrame(list(percentages.values())).sort_index(axis="columns")
    values.columns = words.of_values("snr_db", values.columns.tolist())
    keys = pd.DataFrame(list(percentages), columns=["Scenario", "Method"])
    return Table(
        WARNINGS,
        f"Its commonest wording: {group.message}",
        pd.concat([keys, values], axis="columns"),
        title=f"{group.code}: the share of the trials at each SNR",
        measure="Trials with this warning (%)",
        span=words.of_axis("snr_db"),
        num_spanned=len(values.columns),
        decimals=dict.fromkeys(values, 1),
    )
