"""The workflow's aggregation jobs. Each imports only what it needs: seaborn is slow to load."""

from importlib import import_module

from flexlib.store.errors import exit_on_error
from flexlib.store.folder import Store

STAGES: dict[str, tuple[str, ...]] = {
    "summary": ("flexlib.analysis.summary", "write_summary"),
    "pdf_figures": ("flexlib.report.figures", "write_figures", "pdf"),
    "png_figures": ("flexlib.report.figures", "write_figures", "png"),
    "tables": ("flexlib.report.study_tables", "write_tables"),
    "page": ("flexlib.report.page", "write_page"),
}


def run_stage(root: str, stage: str) -> None:
    module, function, *arguments = STAGES[stage]
    with exit_on_error():
        getattr(import_module(module), function)(Store(root), *arguments)
