"""A store's records as a DataFrame."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from flexlib.experiments.store.columns import KEY_COLUMNS, conform, merged_schema, noted, schema_of
from flexlib.experiments.store.errors import StoreError
from flexlib.experiments.store.fingerprints import code_of
from flexlib.experiments.store.folder import Store, visible_files
from flexlib.experiments.store.imports import restore_outlines
from flexlib.experiments.store.loaded import LoadedFiles
from flexlib.experiments.store.records import open_cell, read_cell, read_metadata
from flexlib.experiments.store.retyping import retyped
from flexlib.experiments.study.plan import Plan, locate, place_of
from flexlib.io.digests import file_digest, text_digest
from flexlib.support.checks import check_name, unknown_name
from flexlib.support.coded_warnings import FlexlibWarning, coded, warn


class StoreWarning(FlexlibWarning):
    """The records are incomplete, or older than the config or the code."""


class StoredCell(NamedTuple):
    """A cell's `file`, the `keys` that say which it is, and whether it has left the plan."""

    file: Path
    keys: dict[str, Any]
    is_retired: bool


def load_trials(
    path: str | os.PathLike[str],
    *,
    columns: list[str] | None = None,
    include_retired: bool = False,
    **filters: Any,
) -> pd.DataFrame:
    """Load the records of a study, one row a trial. docs/store.md lists the columns.

    Parameters
    ----------
    path : path-like
        The study's folder, such as ``"results/paper"``.
    columns : list of str, optional
        Read only these, to save memory.
    include_retired : bool
        Also read cells that have left the config or were made by other code, and mark them in
        a column ``retired``. The column ``fingerprint`` tells their versions apart.
    **filters
        A value or a list of values for a column, such as ``scenario="los_ula"`` or
        ``snr_db=[0, 10]``.

    Raises
    ------
    ValueError
        For an unknown column, a scenario, algorithm, SNR or seed that the store lacks, or a
        damaged or foreign file.

    Warns
    -----
    StoreWarning
        If cells are missing, or if the config, a method's file or flexlib has changed since.
    """
    store = open_store(path)
    allowed = {name: _as_list(value) for name, value in filters.items()}
    cells = _chosen_cells(store, list_cells(store, include_retired), allowed)
    plan = store.read_plan() if store.manifest.exists() else None
    schemas = [open_cell(cell.file)[0].schema_arrow for cell in cells]
    schema = merged_schema([schema_of(plan), *schemas] if plan else schemas)
    for name in [*filters, *(columns or [])]:
        check_name("column", name, schema.names)

    shown = schema.names if columns is None else list(columns)
    # With "trial", a cell has its rows even if it lacks all the columns that are shown.
    needed = pa.schema(schema.field(name) for name in dict.fromkeys([*shown, *allowed, "trial"]))
    tables = [_filtered_trials(cell.file, needed, allowed).select(shown) for cell in cells]
    frame = pa.concat_tables([schema.empty_table().select(shown), *tables]).to_pandas()
    if include_retired:
        is_retired = [cell.is_retired for cell in cells]
        frame["retired"] = np.repeat(is_retired, [len(table) for table in tables]).astype(bool)
    return noted(frame, plan) if plan else frame


def _as_list(value: Any) -> list[Any]:
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def _chosen_cells(
    store: Store, cells: list[StoredCell], allowed: dict[str, list[Any]]
) -> list[StoredCell]:
    """Return the `cells` whose keys are `allowed`, and refuse a value that no cell has."""
    key_filters = {name: values for name, values in allowed.items() if name in KEY_COLUMNS}
    for name, values in key_filters.items():
        known = list(dict.fromkeys(cell.keys[name] for cell in cells))
        for value in values:
            if value not in known:
                raise ValueError(f"{store.root}: {unknown_name(name, value, map(str, known))}")
    return [
        cell
        for cell in cells
        if all(cell.keys[name] in values for name, values in key_filters.items())
    ]


def _filtered_trials(file: Path, schema: pa.Schema, allowed: dict[str, list[Any]]) -> pa.Table:
    """Read a cell's columns of the `schema`, and keep the rows whose values are `allowed`."""
    table = read_cell(file, schema.names)
    if any(field.type != schema.field(field.name).type for field in table.schema):
        table = retyped(table, schema, read_metadata(file))
    table = conform(table, schema)
    for name in allowed.keys() - KEY_COLUMNS.keys():
        table = table.filter(table[name].to_pandas().isin(allowed[name]).to_numpy())
    return table


def open_store(path: str | os.PathLike[str]) -> Store:
    """Return the store at `path`, which may also be its trials folder."""
    root = Path(path).expanduser()
    is_trials_folder = root.name == "trials" and not (root / "trials").is_dir()
    return Store(root.parent if is_trials_folder else root)


def list_cells(store: Store, include_retired: bool) -> list[StoredCell]:
    """List the cells of the last run's plan that exist, and then the retired ones if asked."""
    files = visible_files(store.trials)
    keys_by_name = _current_keys(store, files)
    others = {name: file for name, file in files.items() if name not in keys_by_name}
    if include_retired:
        retired_files = visible_files(store.retired)
        others |= {name: file for name, file in retired_files.items() if name not in keys_by_name}
    # Files outside the plan are opened even if not wanted, so that a foreign one is reported.
    retired = [StoredCell(file, read_metadata(file)["keys"], True) for file in others.values()]
    current = [
        StoredCell(files[name], keys, False) for name, keys in keys_by_name.items() if name in files
    ]
    return current + retired if include_retired else current


def _current_keys(store: Store, files: dict[str, Path]) -> dict[str, dict[str, Any]]:
    """Return the keys of each current cell by its file's name. Without a plan, all `files` are."""
    if files and not store.manifest.exists():
        if len({place_of(name) for name in files}) < len(files):
            raise StoreError(
                f"{store.trials} holds several versions of a cell, and {store.manifest.name}, "
                "which says which is current, is missing. Run the study again."
            )
        return {name: read_metadata(file)["keys"] for name, file in files.items()}
    plan = store.read_plan()
    keys_by_name = {cell.file_name: cell.keys for cell in plan.cells()}
    _warn_if_outdated(store, plan, num_missing=len(keys_by_name.keys() - files.keys()))
    return keys_by_name


def changes_since(store: Store, plan: Plan) -> list[str]:
    """Say what a run would now find changed. A user's file that is absent counts as unchanged."""
    changed_files = _changed_sources(store, plan)
    has_library_changed = False
    restore_outlines(store.outlines)
    loaded = LoadedFiles(store.root)
    for series in plan.series:
        if series.files:
            changed_files.update(map(str, loaded.changed(series.inputs, absent_too=False)))
            has_library_changed |= bool(loaded.changed(series.fingerprint))
        try:
            code = code_of(series, store.root)
        except ValueError:  # One of the user's files no longer parses.
            changed_files.update(series.files)
            continue
        for name, recorded in series.files.items():
            if code.files.get(name, "") not in ("", recorded):
                changed_files.add(name)
        # Format 1 has no `inputs`, and its digest of the library needs none of the user's files.
        is_comparable = all(code.files.values()) or not series.inputs
        has_library_changed |= is_comparable and code.library != series.code
    names = sorted({Path(name).name for name in changed_files})
    reasons = [f"{name} has changed since it ran" for name in names]
    if has_library_changed:
        reasons.insert(0, "flexlib's estimators or simulator have changed since it ran")
    return reasons


def _changed_sources(store: Store, plan: Plan) -> set[str]:
    """Name the config and the data files that exist and differ from the plan's."""
    changed = set()
    for name, recorded in plan.sources.items():
        file = locate(store.root, name)
        # Format 1 took every file for text.
        if file.is_file() and recorded != file_digest(file) and recorded != text_digest(file):
            changed.add(name)
    return changed


def _warn_if_outdated(store: Store, plan: Plan, num_missing: int) -> None:
    """Warn if cells are missing, or if anything that they depend on has changed."""
    reasons = [f"{num_missing} of its cells are missing"] if num_missing else []
    reasons += changes_since(store, plan)
    if reasons:
        warn(
            coded(
                "outdated-store",
                f"{store.root}: {'; '.join(reasons)}. These are the records as stored. Run the "
                "study again to bring it up to date.",
            ),
            StoreWarning,
        )
