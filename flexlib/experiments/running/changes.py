"""What a run would do to the finished cells of its store."""

import os
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.experiments.store.errors import StoreError
from flexlib.experiments.store.folder import Store, visible_files
from flexlib.experiments.store.format_1 import upgraded_algorithm
from flexlib.experiments.store.records import read_cell, read_metadata
from flexlib.experiments.study.bundle import SHIPPED
from flexlib.experiments.study.entries import given_parameters
from flexlib.experiments.study.plan import Cell, Plan, Series, locate, place_of
from flexlib.io.digests import digest, text_digest

_CODE = "flexlib's code changed"
_INPUTS = "their parameters, options, metrics or your files changed"
_DROPPED = "they left the config"


def review(store: Store, plan: Plan, keep: bool, take_over: bool) -> tuple[Plan, str]:
    """The plan to adopt, and what to tell the user first.

    Raises
    ------
    StoreError
        If the store is another config's, and `take_over` is not set.
    """
    cells = {cell.place: cell for cell in plan.cells()}
    current = visible_files(store.trials)
    wanted = {cell.file_name for cell in cells.values()}
    leaving = {
        path: _reason(store, plan, cells, path)
        for name, path in current.items()
        if name not in wanted
    }
    if not take_over:
        _check_owner(store, plan, loses_cells=bool(set(leaving.values()) - {_CODE}))
    if keep:
        # The newest wins, and so one from trials/ before any in retired/.
        retired = sorted(visible_files(store.retired).values(), key=lambda p: p.stat().st_mtime)
        done = current.keys() | {path.name for path in retired}
        open_ = {place: cell for place, cell in cells.items() if cell.file_name not in done}
        stand_ins = {
            cells[place_of(path.name)].file_name: path.name
            for path in [*retired, *leaving]
            if _reason(store, plan, open_, path) == _CODE
        }
        plan = replace(plan, keep=stand_ins)
    return plan, _notice(store, leaving, keep) if leaving else ""


def _reason(store: Store, plan: Plan, cells: dict[str, Cell], path: Path) -> str:
    if (cell := cells.get(place_of(path.name))) is None:
        return _DROPPED
    try:
        old = read_metadata(path)
    except StoreError:
        return _INPUTS
    if old["format_version"] == 1:
        same = _same_inputs_in_format_1(store, plan, cell.series, old)
    else:
        same = old["inputs"] == cell.series.inputs
    return _CODE if same else _INPUTS


def _same_inputs_in_format_1(store: Store, plan: Plan, series: Series, old: dict[str, Any]) -> bool:
    """Whether release 1's fingerprint, from today's inputs and the cell's code, is the cell's."""
    parameters, algorithm = series.parameters, series.algorithm
    if (
        series.metrics
        or algorithm.train
        or algorithm.needs != upgraded_algorithm(old["algorithm"])["needs"]
    ):
        return False
    if given_parameters(parameters).keys() - old["parameters"].keys():
        return False
    # Its files lie to the method's file as they did, wherever the store has gone.
    listed = old["algorithm"]["files"]
    if bool(listed) != bool(algorithm.files):
        return False
    files = [
        locate(
            locate(store.root, algorithm.files[0]).parent,
            os.path.relpath(name, Path(listed[0]).parent),
        )
        for name in listed
    ]
    if not all(map(Path.is_file, files)) or {locate(store.root, n) for n in series.files} - {
        *files
    }:
        return False
    contents = [text_digest(file) for file in files]
    if parameters["path_table"]:
        contents.append(text_digest(locate(store.root, plan.copies[parameters["path_table"]])))
    fields = {key: getattr(algorithm, key) for key in old["algorithm"]}
    given = {key: parameters.get(key) for key in old["parameters"]}
    inputs = [{**fields, "files": None}, {**given, "path_table": None}, contents, old["code"]]
    labels = [series.scenario, series.setting, series.ports]
    return digest([labels, inputs, series.num_trials]) == old["file_name"].split(".")[-2]


def _check_owner(store: Store, plan: Plan, loses_cells: bool) -> None:
    if not store.manifest.exists():
        return
    last = store.read_plan()
    owner, config = (locate(store.root, one.config_file) for one in (last, plan))
    if owner == config or (
        owner.name == config.name and _is_shipped(owner) and _is_shipped(config)
    ):
        return
    # A config that was only moved or copied carries on.
    if loses_cells or (owner.is_file() and last.config_text != plan.config_text):
        raise StoreError(
            f"{store.root} holds the results of {owner}, not of {config}. Give this study a "
            "`name:` of its own. To replace the other one, whose cells then move to retired/, use "
            "`flexlib run STUDY --take-over`."
        )


def _is_shipped(config: Path) -> bool:
    """Whether it lies in a checkout or a wheel of any release, or did."""
    root = config.parents[1] if len(config.parents) > 1 else config
    is_flexlib = root.name == "_bundle" or (root / "flexlib" / "version.py").is_file()
    return (
        config.parent.name == "config"
        and config.stem in SHIPPED
        and (is_flexlib or not root.exists())
    )


def _notice(store: Store, leaving: dict[Path, str], keep: bool) -> str:
    counts = Counter(leaving.values())
    why = "; ".join(f"{count} because {reason}" for reason, count in counts.most_common())
    seconds = sum(np.nansum(read_cell(path, ["time_total_s"])[0].to_numpy()) for path in leaving)
    cost = f"{seconds / 3600:.1f} CPU hours" if seconds >= 3600 else f"{seconds:.3g} CPU seconds"
    if keep:
        advice = (
            "--keep takes over those that only flexlib's code made stale, if a few of their "
            "trials come out as stored."
        )
    elif counts[_CODE]:
        advice = (
            f"`flexlib run STUDY --keep` would check a few trials of those {counts[_CODE]} and "
            "keep the ones that agree. You can still stop this run and use it."
        )
    else:
        advice = "Undo the change to get them back; --keep helps only where flexlib's code changed."
    return (
        f"note: this run retires {len(leaving)} finished cell(s), whose methods took {cost}: "
        f"{why}. They move to {store.retired}. {advice}"
    )
