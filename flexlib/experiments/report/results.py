"""A store's plan and summary, as the report reads them.

The summary has a row for each series and SNR. A scenario's *axes* are its swept parameters and the
SNR, and a *point* gives a value to each of some axes. A *spec* is a figure's entry in the plan.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from ruamel.yaml import YAML

from flexlib.experiments.analysis.measures import measures_of
from flexlib.experiments.running.pictured_trials import has_pictured_trial
from flexlib.experiments.store.folder import Store
from flexlib.experiments.store.records import read_cell
from flexlib.experiments.study.figure_specs import LATER_KEYS, OF_A_SCENARIO, OF_A_TRIAL, is_at
from flexlib.experiments.study.plan import Cell, Plan, Series
from flexlib.experiments.study.report_files import CLAIMS
from flexlib.metrics.measures import Measure


@dataclass(frozen=True)
class Results:
    """What every table and figure is made from."""

    store: Store
    plan: Plan
    summary: pd.DataFrame

    @classmethod
    def read(cls, store: Store) -> "Results":
        """Read the plan, and the summary that the first stage has written."""
        return cls(store, store.read_plan(), pd.read_parquet(store.summary))

    @cached_property
    def config(self) -> dict[str, Any]:
        """Return the top-level keys of the config that the study was run with, as it gave them."""
        keys = YAML(typ="safe", pure=True).load(self.plan.config_text) or {}
        return keys | self.plan.overrides

    @cached_property
    def measures(self) -> dict[str, Measure]:
        """Return the standard measures and those of the study's metrics, by name."""
        return measures_of(self.plan, self.summary)

    @cached_property
    def scenarios(self) -> list[str]:
        """Return the names of the scenarios that have a finished cell."""
        return list(self.summary["scenario"].unique())

    @cached_property
    def swept(self) -> dict[tuple[str, str], dict[str, Any]]:
        """Return the swept values of each scenario and setting, as the config gave them."""
        return {(series.scenario, series.setting): series.swept for series in self.plan.series}

    @property
    def estimator_rows(self) -> pd.DataFrame:
        """Return the summary without the rows of bounds."""
        return self.summary[self.summary["kind"] != "bound"]

    @property
    def num_missing(self) -> int:
        """Count the plan's cells that the store lacks."""
        return sum(not self.store.path_of(cell).exists() for cell in self.plan.cells())

    @property
    def has_claims(self) -> bool:
        """Return whether the study asks for the paper's claims, and has all cells to judge them."""
        return f"tables/{CLAIMS}.csv" in self.plan.products and not self.num_missing

    @cached_property
    def figures_with_records(self) -> dict[str, dict[str, Any]]:
        """Return the plan's figures by name, without those whose cells are all missing."""
        figures = {}
        for name, stored_spec in self.plan.figures.items():
            spec = LATER_KEYS | stored_spec
            if spec["kind"] not in OF_A_SCENARIO or self._has_records(spec):
                figures[name] = spec
        return figures

    @cached_property
    def figures_without_data(self) -> list[str]:
        """Return the names of the figures of one trial whose channels the store lacks."""
        return [
            name
            for name, spec in self.figures_with_records.items()
            if spec["kind"] in OF_A_TRIAL and not has_pictured_trial(self.store, self.plan, spec)
        ]

    @cached_property
    def figures(self) -> dict[str, dict[str, Any]]:
        """Return the spec of each figure that can be drawn from the store, by name."""
        return {
            name: spec
            for name, spec in self.figures_with_records.items()
            if name not in self.figures_without_data
        }

    @property
    def texts(self) -> list[str]:
        """Return the user's words that figures show, for which a font must have the letters."""
        texts = []
        for series in self.plan.series:
            texts += [series.scenario, series.algorithm.label, series.setting]
        texts += [spec["title"] or "" for spec in self.figures.values()]
        texts += [self.measures[name].label for name in self.plan.measures]
        return texts

    def typeset(self, scenario: str | None = None) -> frozenset[str]:
        """Return the names and labels in which tables typeset what stands between dollar signs.

        Tables follow the figures: a scenario's texts count if one of its figures has `math`. With
        a `scenario`, only its texts are returned.
        """
        scenarios_with_math = {
            spec["scenario"]
            for spec in self.figures_with_records.values()
            if spec["math"] and spec["kind"] in OF_A_SCENARIO
        }
        if scenario is not None:
            scenarios_with_math &= {scenario}
        if not scenarios_with_math:
            return frozenset()

        measure_labels = [measure.label for measure in self.measures.values()]
        method_labels = [
            series.algorithm.label
            for series in self.plan.series
            if series.scenario in scenarios_with_math
        ]
        return frozenset([*scenarios_with_math, *measure_labels, *method_labels])

    def of_scenario(self, scenario: str) -> tuple[pd.DataFrame, list[str]]:
        """Return the scenario's rows of the summary, and its axes with the SNR last.

        Each axis is a column of the rows. One that is not all numbers holds its values as text.
        """
        rows = self.summary[self.summary["scenario"] == scenario]
        points = {
            setting: point for (name, setting), point in self.swept.items() if name == scenario
        }
        swept_axes = list(next(iter(points.values())))
        for axis in swept_axes:
            values: dict[str, Any] = {setting: point[axis] for setting, point in points.items()}
            if not all(isinstance(value, int | float) for value in values.values()):
                values = {setting: _as_text(value) for setting, value in values.items()}
            rows = rows.assign(**{axis: rows["setting"].map(values)})
        return rows, [*swept_axes, "snr_db"]

    def of_figure(self, spec: dict[str, Any]) -> tuple[pd.DataFrame, list[str]]:
        """Return what `of_scenario` does, but only the rows that the figure's key `at` picks."""
        scenario = spec["scenario"]
        rows, axes = self.of_scenario(scenario)
        is_shown = [
            is_at(spec["at"], self.swept[scenario, setting], snr_db)
            for setting, snr_db in zip(rows["setting"], rows["snr_db"], strict=True)
        ]
        return rows[is_shown], axes

    def point_of(self, rows: pd.DataFrame, axes: list[str]) -> dict[str, Any]:
        """Return the values of the `axes` in the first of the `rows`, as the config gave them."""
        swept = self.swept[rows["scenario"].iloc[0], rows["setting"].iloc[0]]
        point = {**swept, "snr_db": rows["snr_db"].iloc[0]}
        return {axis: point[axis] for axis in axes}

    def panel_axes(self, spec: dict[str, Any]) -> tuple[list[str], dict[str, Any]]:
        """Return the axes that a figure's panels differ in, and the point that they all share."""
        rows, axes = self.of_figure(spec)
        other_axes = [axis for axis in axes if axis != spec["x"]]
        varying_axes = [axis for axis in other_axes if rows[axis].nunique() > 1]
        fixed_axes = [axis for axis in other_axes if axis not in varying_axes]
        return varying_axes, self.point_of(rows, fixed_axes)

    def series_of(self, row: Any) -> Series:
        """Return the series behind a row of the summary, as `itertuples` gives it."""
        return self._series_by_key[row.scenario, row.setting, row.algorithm]

    def files_of(self, row: Any) -> dict[int, Path]:
        """Return the files of the finished cells behind a row of the summary, by seed."""
        series = self.series_of(row)
        files = {
            seed: self.store.path_of(Cell(series, row.snr_db, seed)) for seed in self.plan.seeds
        }
        return {seed: file for seed, file in files.items() if file.exists()}

    def trials(self, row: Any, column: str) -> np.ndarray:
        """Return one column of the trials behind a row of the summary, with NaN for no value."""
        values_by_cell = []
        for file in self.files_of(row).values():
            records = read_cell(file, [column])
            if records.columns:
                values_by_cell.append(np.asarray(records[0], dtype=float))
            else:  # The cell is older than the column.
                values_by_cell.append(np.full(self.series_of(row).num_trials, np.nan))
        return np.concatenate(values_by_cell)

    def _has_records(self, spec: dict[str, Any]) -> bool:
        """Return whether any point of a scenario's figure has a finished cell."""
        if spec["scenario"] not in self.scenarios:
            return False
        rows, _ = self.of_figure(spec)
        return not rows.empty

    @cached_property
    def _series_by_key(self) -> dict[tuple[str, str, str], Series]:
        return {
            (series.scenario, series.setting, series.algorithm.label): series
            for series in self.plan.series
        }


def _as_text(value: Any) -> str:
    return "none" if value is None else str(value)
