"""report.html: a study's findings, figures, tables and provenance in one offline file.

This module gathers the values, and page.html.jinja lays them out.
"""

import base64
import json
from collections import Counter
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd

from flexlib.experiments.report import forecasts, words
from flexlib.experiments.report.claims import FAILS, HOLDS, PARTLY, for_readers
from flexlib.experiments.report.findings import best_methods, kept_points
from flexlib.experiments.report.results import Results
from flexlib.experiments.report.study_tables import in_words, make_tables
from flexlib.experiments.store.folder import Store
from flexlib.experiments.store.loading import changes_since
from flexlib.experiments.store.records import read_metadata
from flexlib.experiments.study.figure_specs import OF_A_TRIAL, trial_measure
from flexlib.experiments.study.fonts import font_advice
from flexlib.experiments.study.report_files import CLAIMS, PAGE
from flexlib.io.atomic_files import write_text

_REPORTING_LIBRARIES = ("snakemake", "pandas", "scipy", "matplotlib", "seaborn")
_VERDICT_CSS_CLASSES = {HOLDS: "holds", PARTLY: "partly", FAILS: "fails"}
_DEFAULT_CAPTIONS = {
    "forecasts": forecasts.CAPTION,
    "angle_delay": (
        "The first user's power in the first trial, as a tapered Fourier transform shows it."
    ),
    "placement": "The first user's power in the first trial, with the visited and chosen ports.",
}


class _PageFigure(NamedTuple):
    """A figure as the template shows it. A wide one takes a whole row of the page."""

    name: str
    caption: str
    is_wide: bool
    png_base64: str


def write_page(store: Store) -> None:
    """Write report.html, from the summary, the PNG figures and the table of claims."""
    results = Results.read(store)
    summary = results.summary
    page = _load_template().render(
        plan=results.plan,
        num_records=int(summary["num_trials"].sum()),
        num_scenarios=len(results.scenarios),
        num_algorithms=summary["algorithm"].nunique(),
        num_missing=results.num_missing,
        changes=changes_since(store, results.plan),
        kept=in_words(kept_points(results), results),
        num_warned=round((summary["warning_rate"] * summary["num_trials"]).sum()),
        remarks=font_advice(results.texts),
        claims=_read_claims(results),
        verdict_classes=_VERDICT_CSS_CLASSES,
        best=in_words(best_methods(results), results),
        figures=_page_figures(results),
        figures_without_data=results.figures_without_data,
        tables=make_tables(results, forecasts.warning_counts(results)),
        machines=_count_cells_by_machine(results),
        libraries={name: version(name) for name in _REPORTING_LIBRARIES},
    )
    write_text(store.root / PAGE, page)


def _load_template() -> jinja2.Template:
    """Return the page's template, which escapes every value so that users' text stays text."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html.jinja")


def _read_claims(results: Results) -> list[dict[Any, Any]]:
    """Return the rows of the table of claims, or none if the study has no such table."""
    if not results.has_claims:
        return []
    claims = pd.read_csv(results.store.root / "tables" / f"{CLAIMS}.csv")
    return for_readers(claims).to_dict("records")


def _count_cells_by_machine(results: Results) -> list[tuple[dict[str, Any], int]]:
    """Return the description of each machine that ran cells, with the number of those cells."""
    files = [results.store.path_of(cell) for cell in results.plan.cells()]
    # As JSON, the descriptions can be keys.
    counts = Counter(json.dumps(read_metadata(file)["machine"]) for file in files if file.exists())
    return [(json.loads(machine), count) for machine, count in counts.items()]


def _page_figures(results: Results) -> list[_PageFigure]:
    """Return the figures to show. One that cannot be redrawn keeps its picture, if it has one."""
    figures = []
    for name, spec in results.figures_with_records.items():
        file = results.store.root / "figures" / f"{name}.png"
        if name in results.figures_without_data and not file.exists():
            continue
        if spec["kind"] in ("curves", "cdf"):
            caption = _caption_with_trial_count(results, spec)
            varying_axes, _ = results.panel_axes(spec)
            is_wide = bool(varying_axes)
        else:
            caption = spec["caption"] or _DEFAULT_CAPTIONS.get(spec["kind"], "")
            is_wide = spec["kind"] in OF_A_TRIAL
        png_base64 = base64.b64encode(file.read_bytes()).decode()
        figures.append(_PageFigure(name, caption, is_wide, png_base64))
    return figures


def _caption_with_trial_count(results: Results, spec: dict[str, Any]) -> str:
    """Return the caption of curves or of a CDF, which ends by saying how many trials they show."""
    rows, _ = results.of_figure(spec)
    num_trials = rows["num_trials"].min()
    if spec["kind"] == "cdf":
        measure = trial_measure(spec["metric"], results.measures)
        ending = f"Each curve is the distribution of {num_trials:,} trials."
    else:
        measure = results.measures[spec["metric"]]
        ending = f"{num_trials:,} trials a point; bands are 95% intervals."
    default_caption = f"{words.of_name(spec['scenario'])}: {words.of_measure(measure.label)}."
    return f"{spec['caption'] or default_caption} {ending}"
