"""The stages from a store's records to its report.

A stage is imported only when it is used, so that each of the workflow's jobs starts fast.
"""

from collections.abc import Callable

from flexlib.experiments.store.errors import StoreError, exit_on_error
from flexlib.experiments.store.folder import Store
from flexlib.experiments.store.loading import StoreWarning
from flexlib.support.coded_warnings import coded, warn
from flexlib.support.registry import Registry

# In the order in which they depend on each other.
STAGES: Registry[Callable[..., None]] = Registry(
    "stage",
    {
        "summary": "flexlib.experiments.analysis.summary:write_summary",
        "pdf_figures": "flexlib.experiments.report.figures:write_pdf_figures",
        "png_figures": "flexlib.experiments.report.figures:write_png_figures",
        "tables": "flexlib.experiments.report.study_tables:write_tables",
        "page": "flexlib.experiments.report.page:write_page",
    },
)


def run_stage(root: str, stage: str, *arguments: str) -> None:
    """Run one stage on the store at `root`, and exit with a message if the store is at fault."""
    with exit_on_error():
        STAGES[stage](Store(root), *arguments)


def redraw(store: Store) -> None:
    """Write the summary, figures, tables and page from the cells that the store has."""
    from flexlib.experiments.report.results import Results

    plan = store.read_plan()
    if not any(store.path_of(cell).exists() for cell in plan.cells()):
        raise StoreError(f"{store.root} has no finished cell to report on. Run the study first.")
    store.lock.acquire()
    try:
        STAGES["summary"](store, allow_missing=True)
        for stage in STAGES:
            if stage != "summary":
                STAGES[stage](store)
        figures_without_data = Results.read(store).figures_without_data
    finally:
        store.lock.release()

    for name in figures_without_data:
        message = (
            f"{store.root}: the figure {name} was not redrawn, since the store lacks the channels "
            "that it shows. Run the study again, which saves them."
        )
        warn(coded("missing-figure-data", message), StoreWarning)
