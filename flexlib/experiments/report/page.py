"""report.html: a study's findings, figures, tables and provenance in one offline file."""

import base64
import json
from collections import Counter
from importlib.metadata import version
from pathlib import Path
from typing import Any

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
from flexlib.experiments.study.figure_specs import trial_measure
from flexlib.experiments.study.fonts import font_advice
from flexlib.experiments.study.report_files import CLAIMS, PAGE
from flexlib.io.atomic_files import write_text

_REPORTING_LIBRARIES = ("snakemake", "pandas", "scipy", "matplotlib")
_ANGLE_DELAY = "The first user's power in the first trial, as a tapered Fourier transform shows it."


def write_page(store: Store) -> None:
    results = Results.read(store)
    plan = results.plan
    files = [file for file in map(store.path_of, plan.cells()) if file.exists()]
    claims = []
    if results.has_claims:
        claims = for_readers(pd.read_csv(store.root / "tables" / f"{CLAIMS}.csv")).to_dict(
            "records"
        )
    machines = Counter(json.dumps(read_metadata(file)["machine"]) for file in files)
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("page.html.jinja").render(
        plan=plan,
        num_records=int(results.summary["num_trials"].sum()),
        num_scenarios=len(results.scenarios),
        num_algorithms=results.summary["algorithm"].nunique(),
        num_missing=results.num_missing,
        changes=changes_since(store, plan),
        kept=in_words(kept_points(results), results),
        num_warned=int(
            (results.summary["warning_rate"] * results.summary["num_trials"]).sum().round()
        ),
        remarks=font_advice(results.texts),
        claims=claims,
        verdict_classes={HOLDS: "holds", PARTLY: "partly", FAILS: "fails"},
        best=in_words(best_methods(results), results),
        figures=[_figure(results, name, spec) for name, spec in results.figures.items()],
        tables=make_tables(results, forecasts.warning_counts(results)),
        machines=[(json.loads(machine), count) for machine, count in machines.items()],
        libraries={name: version(name) for name in _REPORTING_LIBRARIES},
    )
    write_text(store.root / PAGE, page)


def _figure(results: Results, name: str, spec: dict[str, Any]) -> dict[str, Any]:
    picture = (results.store.root / "figures" / f"{name}.png").read_bytes()
    caption, wide = spec["caption"], False
    if spec["kind"] == "forecasts":
        caption = caption or forecasts.CAPTION
    if spec["kind"] == "angle_delay":
        caption, wide = caption or _ANGLE_DELAY, True
    if spec["kind"] in ("curves", "cdf"):
        caption, wide = _caption_of_trials(results, spec), bool(results.panel_axes(spec)[0])
    return {
        "name": name,
        "caption": caption,
        "wide": wide,
        "png": base64.b64encode(picture).decode(),
    }


def _caption_of_trials(results: Results, spec: dict[str, Any]) -> str:
    count = results.of_figure(spec)[0]["num_trials"].min()
    if spec["kind"] == "cdf":
        label = words.of_measure(trial_measure(spec["metric"], results.measures).label)
        end = f"Each curve is the distribution of {count:,} trials."
    else:
        label = words.of_measure(results.measures[spec["metric"]].label)
        end = f"{count:,} trials a point; bands are 95% intervals."
    lead = spec["caption"] or f"{words.of_name(spec['scenario'])}: {label}."
    return f"{lead} {end}"
