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

from flexlib.experiments.report import forecasts, opening, warned_trials, words
from flexlib.experiments.report.claims import FAILS, HOLDS, PARTLY, for_readers
from flexlib.experiments.report.findings import best_methods, kept_points
from flexlib.experiments.report.results import Results
from flexlib.experiments.report.study_tables import in_words, tables_of_scenario, tables_of_study
from flexlib.experiments.report.table_formats import Table
from flexlib.experiments.store.folder import Store
from flexlib.experiments.store.loading import changes_since
from flexlib.experiments.store.records import read_metadata
from flexlib.experiments.study.figure_specs import OF_A_SCENARIO, OF_A_TRIAL, trial_measure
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
    scenario: str | None
    caption: str
    is_wide: bool
    png_base64: str


class _Section(NamedTuple):
    """A scenario as the template shows it."""

    title: str
    figures: list[_PageFigure]
    tables: list[Table]


def write_page(store: Store) -> None:
    """Write report.html, from the summary, the PNG figures and the table of claims."""
    results = Results.read(store)
    claims = _read_claims(results)
    figures = _page_figures(results)
    tables = tables_of_study(results)
    warning_groups = warned_trials.group_warnings(warned_trials.read_warnings(results))
    page = _load_template().render(
        plan=results.plan,
        title=opening.title(results),
        what_was_run=opening.what_was_run(results),
        what_came_out=opening.what_came_out(results, [claim["verdict"] for claim in claims]),
        abbreviations=opening.abbreviations(results),
        num_missing=results.num_missing,
        changes=changes_since(store, results.plan),
        kept=in_words(kept_points(results), results),
        remarks=font_advice(results.texts),
        claims=claims,
        links=_links(figures, tables),
        verdict_classes=_VERDICT_CSS_CLASSES,
        best=in_words(best_methods(results), results),
        warnings=in_words(warned_trials.warnings_by_code(results, warning_groups), results),
        warning_shares=[warned_trials.shares_by_snr(results, group) for group in warning_groups],
        sections=[_section(results, scenario, figures) for scenario in results.scenarios],
        other_figures=[figure for figure in figures if figure.scenario is None],
        figures_without_data=results.figures_without_data,
        tables=tables,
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
    claims = pd.read_csv(results.store.root / "tables" / f"{CLAIMS}.csv", keep_default_na=False)
    return for_readers(claims).to_dict("records")


def _links(figures: list[_PageFigure], tables: list[Table]) -> dict[str, tuple[str, str]]:
    """Return the anchor and the words of a link to each figure and table, by its file."""
    links = {f"figures/{one.name}.png": (f"figure-{one.name}", one.name) for one in figures}
    return links | {f"tables/{one.name}.tex": (f"table-{one.name}", one.title) for one in tables}


def _section(results: Results, scenario: str, figures: list[_PageFigure]) -> _Section:
    """Return a `scenario` with its tables, and with those of the `figures` that show it."""
    own_figures = [figure for figure in figures if figure.scenario == scenario]
    return _Section(words.of_name(scenario), own_figures, tables_of_scenario(results, scenario))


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
        scenario = spec["scenario"] if spec["kind"] in OF_A_SCENARIO else None
        figures.append(_PageFigure(name, scenario, caption, is_wide, png_base64))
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
