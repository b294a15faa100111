"""The state of each cell of a study."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from flexlib.experiments.running.planner import plan_study
from flexlib.experiments.store.errors import StoreError
from flexlib.experiments.store.folder import Store, visible_files
from flexlib.experiments.store.records import read_cell
from flexlib.experiments.study.plan import Plan, locate, place_of
from flexlib.support.coded_warnings import coded, warn

STATES = ("done", "missing", "stale", "damaged", "retired")


class CellStatus(NamedTuple):
    """A cell's `state`, which is one of `STATES`, and a `description` that names the cell.

    A cell of the plan is "done" if its file exists, "stale" if only another version does, and else
    "missing". A file outside the plan is "retired", and one that cannot be read is "damaged".
    """

    state: str
    description: str


def plan_to_check(path: Path) -> tuple[Plan, Store]:
    """Return the plan that a run would follow and its store, for a config or a study's folder."""
    if not path.is_dir():
        return plan_study(path, {})
    store = Store(path)
    last_plan = store.read_plan()
    config = locate(store.root, last_plan.config_file)
    if config.is_file():
        return plan_study(config, last_plan.overrides, store)
    warn(
        coded(
            "missing-config",
            f"{config} is gone, so the cells are compared with the last run's plan, and none can "
            "show as stale. Name the config to check against it.",
        )
    )
    return last_plan, store


def survey(plan: Plan, store: Store) -> Iterator[CellStatus]:
    """Yield the status of each cell of `plan`, and then of the store's other files.

    Every file that the plan uses or that lies in trials/ is read in full.
    """
    current_files = visible_files(store.trials)
    files = visible_files(store.retired) | current_files
    stored_places = {place_of(name) for name in files}
    for cell in plan.cells():
        if cell.file_name in files:
            yield _find_damage(files[cell.file_name]) or CellStatus("done", str(cell))
        elif cell.place in stored_places:
            yield CellStatus("stale", str(cell))
        else:
            yield CellStatus("missing", str(cell))

    planned_names = {cell.file_name for cell in plan.cells()}
    for name, file in files.items():
        if name not in planned_names:
            damage = _find_damage(file) if name in current_files else None
            yield damage or CellStatus("retired", name)


def _find_damage(file: Path) -> CellStatus | None:
    """Read a cell's `file`, and return the status "damaged" if that fails, or else None."""
    try:
        read_cell(file)
    except StoreError as error:
        return CellStatus("damaged", str(error))
    return None
