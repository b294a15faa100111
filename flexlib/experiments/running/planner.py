"""From a config to the plan for its store, with every problem reported before any job starts."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from flexlib.experiments.running.expansion import Expansion
from flexlib.experiments.running.inputs import Inputs
from flexlib.experiments.running.resolving import Resolver
from flexlib.experiments.store.fingerprints import report_code, with_fingerprint
from flexlib.experiments.store.folder import Store
from flexlib.experiments.store.imports import restore_outlines
from flexlib.experiments.store.loaded import LoadedFiles
from flexlib.experiments.study.config import (
    StudyConfig,
    read_config,
)
from flexlib.experiments.study.fonts import font_advice
from flexlib.experiments.study.own_code import OwnCode
from flexlib.experiments.study.plan import Plan, Series, as_stored, slug
from flexlib.experiments.study.products import check_claims, list_products, plan_figures
from flexlib.simulation.scenario import Scenario


def store_of(config: StudyConfig, path: Path) -> Store:
    return Store(Path(config.results_dir).expanduser() / slug(config.name or path.stem))


def plan_study(
    path: Path, overrides: dict[str, Any], store: Store | None = None
) -> tuple[Plan, Store]:
    """The plan of the config at `path`, and the store that it belongs in.

    Raises
    ------
    ConfigError
        With one line for each problem found.
    """
    config, text = read_config(path, overrides)
    store = store or store_of(config, path)
    restore_outlines(store.outlines)
    planner = _ForStore(config, path, store)
    plan = planner.plan(config.name or path.stem)
    series, measures = plan.series, planner.measures
    if config.claims:
        with planner.at("claims"):
            check_claims(series)
    with planner.at("figures"):
        figures = plan_figures(config, series, measures)
    planner.stop_at_problems()
    texts = [name for one in series for name in (one.scenario, one.algorithm.label, one.setting)]
    for remark in [*config.remarks, *font_advice(texts)]:
        print(f"warning: {path}: {remark}", file=sys.stderr)
    planner.print_notes()
    plan = replace(
        plan,
        figures=figures,
        products=list_products(series, figures, measures, config.claims),
        config_text=text,
        overrides=overrides,
        sources=planner.inputs.sources,
        report_code=report_code(),
        copies=planner.inputs.copies,
    )
    return plan, store


class _ForStore(Expansion):
    """Its series refer to the store's copies of files, and have fingerprints."""

    def __init__(self, config: StudyConfig, path: Path, store: Store) -> None:
        resolver = Resolver(path.parent / Path(config.files_dir).expanduser(), OwnCode(store.root))
        super().__init__(config, resolver, lambda key: f"{path}: {key}")
        self.inputs = Inputs(path, store.root)
        self.loaded, self.stored = LoadedFiles(store.root), store.fingerprints()

    def settle(self, series: Series, scenario: Scenario) -> Series:
        series = replace(
            series,
            parameters=self.inputs.as_in_store(series.parameters, scenario),
            algorithm=replace(series.algorithm, options=as_stored(series.algorithm.options)),
            metric_options=as_stored(series.metric_options),
        )
        series = with_fingerprint(series, self.loaded, self.stored)
        # A finished cell shows that it runs.
        return series if series.fingerprint in self.stored else super().settle(series, scenario)
