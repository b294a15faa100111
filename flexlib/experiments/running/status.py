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
    state: str
    description: str


def plan_to_check(path: Path) -> tuple[Plan, Store]:
    """What a run would make now, for a config or for the folder of a study that has run."""
    if not path.is_dir():
        return plan_study(path, {})
    store = Store(path)
    last = store.read_plan()
    config = locate(store.root, last.config_file)
    if config.is_file():
        return plan_study(config, last.overrides, store)
    warn(
        coded(
            "missing-config",
            f"{config} is gone, so the cells are compared with the last run's plan, and none can "
            "show as stale. Name the config to check against it.",
        )
    )
    return last, store


def survey(plan: Plan, store: Store) -> Iterator[CellStatus]:
    """The cells of `plan`, then the store's other files. Every file in use is read in full."""
    current = visible_files(store.trials)
    files = visible_files(store.retired) | current
    places = {place_of(name) for name in files}
    for cell in plan.cells():
        if cell.file_name in files:
            yield _read(files.pop(cell.file_name), CellStatus("done", str(cell)))
        else:
            yield CellStatus("stale" if cell.place in places else "missing", str(cell))
    for name, file in files.items():
        retired = CellStatus("retired", name)
        yield _read(file, retired) if name in current else retired


def _read(file: Path, if_whole: CellStatus) -> CellStatus:
    try:
        read_cell(file)
    except StoreError as error:
        return CellStatus("damaged", str(error))
    return if_whole
