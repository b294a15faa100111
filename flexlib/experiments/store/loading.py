"""A store's records as a DataFrame."""

import os
from pathlib import Path
from typing import Any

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
from flexlib.experiments.study.plan import Plan, locate, place_of
from flexlib.io.digests import file_digest, text_digest
from flexlib.support.checks import check_name, unknown_name
from flexlib.support.coded_warnings import FlexlibWarning, coded, warn


class StoreWarning(FlexlibWarning):
    """The records are incomplete, or older than the config or the code."""


def load_trials(
    path: str | os.PathLike[str],
    *,
    columns: list[str] | None = None,
    include_retired: bool = False,
    **filters: Any,
) -> pd.DataFrame:
    """The records of a study, one row a trial. docs/store.md lists the columns.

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
    wanted = {
        name: list(v) if np.iterable(v) and not isinstance(v, str) else [v]
        for name, v in filters.items()
    }
    cells = list_cells(store, include_retired)
    for name in wanted.keys() & KEY_COLUMNS.keys():
        known = list(dict.fromkeys(keys[name] for _, keys, _ in cells))
        for value in wanted[name]:
            if value not in known:
                raise ValueError(f"{store.root}: {unknown_name(name, value, map(str, known))}")

    chosen = [
        (file, is_retired)
        for file, keys, is_retired in cells
        if all(keys[name] in values for name, values in wanted.items() if name in keys)
    ]
    plan = store.read_plan() if store.manifest.exists() else None
    planned = [schema_of(plan)] if plan else []
    schema = merged_schema([*planned, *(open_cell(file)[0].schema_arrow for file, _ in chosen)])
    for name in [*filters, *(columns or [])]:
        check_name("column", name, schema.names)
    shown = schema.names if columns is None else list(columns)
    read = pa.schema(schema.field(name) for name in dict.fromkeys([*shown, *wanted, "trial"]))
    tables = [schema.empty_table().select(shown)]
    for file, _ in chosen:
        table = conform(read_cell(file, read.names), read)
        for name in wanted.keys() - KEY_COLUMNS.keys():
            table = table.filter(table[name].to_pandas().isin(wanted[name]).to_numpy())
        tables.append(table.select(shown))
    retired = [is_retired for _, is_retired in chosen]
    frame = pa.concat_tables(tables).to_pandas()
    if include_retired:
        frame["retired"] = np.repeat(retired, [len(table) for table in tables[1:]]).astype(bool)
    return noted(frame, plan) if plan else frame


def open_store(path: str | os.PathLike[str]) -> Store:
    """The store at `path`, which may also be its trials folder."""
    root = Path(path).expanduser()
    return Store(root.parent if root.name == "trials" and not (root / "trials").is_dir() else root)


def list_cells(store: Store, include_retired: bool) -> list[tuple[Path, dict[str, Any], bool]]:
    """Each file with its keys, and whether it is retired."""
    files = visible_files(store.trials)
    if files and not store.manifest.exists():
        if len({place_of(name) for name in files}) < len(files):
            raise StoreError(
                f"{store.trials} holds several versions of a cell, and {store.manifest.name}, "
                "which says which is current, is missing. Run the study again."
            )
        current = {name: read_metadata(file)["keys"] for name, file in files.items()}
    else:
        plan = store.read_plan()
        current = {cell.file_name: cell.keys for cell in plan.cells()}
        _warn_if_outdated(store, plan, len(current.keys() - files.keys()))
    # Files outside the plan are opened even if not wanted, so that a foreign one is reported.
    others = {name: file for name, file in files.items() if name not in current}
    if include_retired:
        others |= {n: file for n, file in visible_files(store.retired).items() if n not in current}
    retired = [(file, read_metadata(file)["keys"], True) for file in others.values()]
    present = [(files[name], keys, False) for name, keys in current.items() if name in files]
    return present + retired if include_retired else present


def changes_since(store: Store, plan: Plan) -> list[str]:
    """What a run would now find changed. A user's file that is absent is taken as unchanged."""
    changed, library = set(), False
    for name, recorded in plan.sources.items():
        file = locate(store.root, name)
        # Format 1 took every file for text.
        if file.is_file() and recorded != file_digest(file) and recorded != text_digest(file):
            changed.add(name)
    restore_outlines(store.outlines)
    loaded = LoadedFiles(store.root)
    for series in plan.series:
        if series.files:
            changed.update(map(str, loaded.changed(series.inputs, absent_too=False)))
            library |= bool(loaded.changed(series.fingerprint))
        try:
            now = code_of(series, store.root)
        except ValueError:  # One of the user's files no longer parses.
            changed.update(series.files)
            continue
        changed |= {k for k, v in series.files.items() if now.files.get(k, "") not in ("", v)}
        library |= now.library != series.code and (all(now.files.values()) or not series.inputs)
    reasons = ["flexlib's estimators or simulator have changed since it ran"] if library else []
    names = sorted({Path(name).name for name in changed})
    return reasons + [f"{name} has changed since it ran" for name in names]


def _warn_if_outdated(store: Store, plan: Plan, num_missing: int) -> None:
    reasons = [f"{num_missing} of its cells are missing"] if num_missing else []
    if reasons := reasons + changes_since(store, plan):
        warn(
            coded(
                "outdated-store",
                f"{store.root}: {'; '.join(reasons)}. These are the records as stored. Run the "
                "study again to bring it up to date.",
            ),
            StoreWarning,
        )
