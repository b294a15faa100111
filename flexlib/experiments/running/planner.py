"""Planning a study for its store, with every problem reported before any job starts.

To the series of an `Expansion`, this adds what only a stored study has: fingerprints, copies of the
user's files, and the figures and tables of its report.
"""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from flexlib.experiments.running.expansion import Expansion
from flexlib.experiments.running.resolving import Resolver
from flexlib.experiments.store.fingerprints import function_code, report_code, with_fingerprint
from flexlib.experiments.store.folder import Store
from flexlib.experiments.store.imports import restore_outlines, user_files
from flexlib.experiments.store.loaded import LoadedFiles
from flexlib.experiments.study.config import StudyConfig, read_config
from flexlib.experiments.study.entries import file_keys
from flexlib.experiments.study.fonts import font_advice
from flexlib.experiments.study.own_code import OwnCode
from flexlib.experiments.study.plan import Plan, Series, as_stored, relative, slug
from flexlib.experiments.study.products import check_claims, list_products, plan_figures
from flexlib.io.digests import digest, file_digest
from flexlib.io.user_code import names_a_file, split_reference
from flexlib.simulation.scenario import Scenario


def plan_study(
    path: Path, overrides: dict[str, Any], store: Store | None = None
) -> tuple[Plan, Store]:
    """Return the plan of the config at `path`, and the store that it belongs in.

    `overrides` replace top-level keys of the config. A `store` replaces the one that the config
    names. Warnings and notes for the user go to standard error.

    Raises
    ------
    ConfigError
        With one line for each problem found.
    """
    config, config_text = read_config(path, overrides)
    study_name = config.name or path.stem
    if store is None:
        store = Store(Path(config.results_dir).expanduser() / slug(study_name))
    restore_outlines(store.outlines)
    expansion = _StoreExpansion(config, path, store)
    plan = expansion.plan(study_name)

    if config.claims:
        with expansion.at("claims"):
            check_claims(plan.series)
    with expansion.at("figures"):
        figures = plan_figures(config, plan.series, expansion.measures)
    expansion.stop_at_problems()

    for remark in [*config.remarks, *font_advice(_names_in_figures(plan))]:
        print(f"warning: {path}: {remark}", file=sys.stderr)
    expansion.print_notes()
    plan = replace(
        plan,
        figures=figures,
        products=list_products(plan.series, figures, expansion.measures, config.claims),
        config_text=config_text,
        overrides=overrides,
        sources=expansion.input_files.sources,
        report_code=report_code(),
        copies=expansion.input_files.copies,
    )
    return plan, store


def _names_in_figures(plan: Plan) -> list[str]:
    """Return the user's names for scenarios, algorithms and settings, which a font must cover."""
    names = []
    for series in plan.series:
        names += [series.scenario, series.algorithm.label, series.setting]
    return names


class _StoreExpansion(Expansion):
    """An expansion whose series have fingerprints, and refer to the store's copies of files."""

    def __init__(self, config: StudyConfig, path: Path, store: Store) -> None:
        files_folder = path.parent / Path(config.files_dir).expanduser()
        resolver = Resolver(files_folder, OwnCode(store.root))
        super().__init__(config, resolver, place=lambda key: f"{path}: {key}")
        self.input_files = _InputFiles(path, store.root)
        self._loaded_files = LoadedFiles(store.root)
        self._stored_fingerprints = store.fingerprints()

    def finish_series(self, series: Series, scenario: Scenario) -> Series:
        """Return the `series` as a job will read it from study.json, with its fingerprint."""
        series = replace(
            series,
            parameters=self.input_files.register(series.parameters, scenario),
            algorithm=replace(series.algorithm, options=as_stored(series.algorithm.options)),
            metric_options=as_stored(series.metric_options),
        )
        series = with_fingerprint(series, self._loaded_files, self._stored_fingerprints)
        if series.fingerprint in self._stored_fingerprints:
            return series  # A finished cell shows that it runs, so it needs no rehearsal.
        return super().finish_series(series, scenario)


class _InputFiles:
    """The files that a config names, and the copies that the store is to keep of them.

    Nothing is copied until the store adopts the plan. All names are relative to the store.

    Attributes
    ----------
    sources : dict
        The digest of the config, and then of each data file. It becomes `Plan.sources`.
    copies : dict
        The source of each copy. It becomes `Plan.copies`.
    """

    def __init__(self, config_path: Path, store_root: Path) -> None:
        self._store_root = store_root
        self.sources = {relative(store_root, config_path): file_digest(config_path)}
        self.copies: dict[str, str] = {}

    def register(self, parameters: dict[str, Any], scenario: Scenario) -> dict[str, Any]:
        """Register a `scenario`'s files, and return its `parameters` with their names in a plan."""
        renamed = dict(parameters)
        for key in file_keys(parameters):
            renamed[key] = self._register_data_file(Path(parameters[key]), scenario)
        if names_a_file(scenario.channel):
            file, function = split_reference(scenario.channel)
            self._register_channel_code(Path(file).resolve(), function)
            renamed["channel"] = f"{relative(self._store_root, Path(file))}:{function}"
        return renamed

    def _register_data_file(self, file: Path, scenario: Scenario) -> str:
        """Register a data `file`, and return its copy's name, which follows from the content."""
        source = relative(self._store_root, file)
        if source not in self.sources:
            self.sources[source] = file_digest(file)
        content_digest = self.sources[source]
        model = scenario.model
        if model.convert is None:
            extension = slug(file.suffix[1:].lower() or "txt")
            copy = f"inputs/{content_digest}.{extension}"
        else:
            # A converted copy also depends on the converter, and on the model's keys that are text,
            # such as the name of the variable to read.
            converter_digest = function_code(model.convert)
            text_values = sorted(
                value
                for key, value in scenario.model_keys
                if isinstance(value, str) and key not in model.files
            )
            copy = f"inputs/{converter_digest}/{digest([content_digest, text_values])}.npy"
        self.copies[copy] = source
        return copy

    def _register_channel_code(self, file: Path, function: str) -> None:
        """Register the `file` of a user's channel `function`, and what it imports from its folder.

        Jobs run the code where it is. The copies let a moved store rebuild its trials.
        """
        folder = file.parent
        modules = sorted(path for path in user_files(file, function) if path.is_relative_to(folder))
        code_digest = digest([file_digest(module) for module in modules])
        for module in modules:
            copy = f"inputs/{code_digest}/{module.relative_to(folder).as_posix()}"
            self.copies[copy] = relative(self._store_root, module)
