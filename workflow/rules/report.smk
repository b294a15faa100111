# From the finished cells to the summary, the figures, the tables and the page.

import re

OPTIONAL_TABLES = sorted(Path(name).name for name in STUDY.optional if name.startswith("tables/"))
HAS_OPTIONAL_FORECASTS = "figures/forecasts.png" in STUDY.optional
PICTURED_TRIALS = STUDY.products("figure_data/*.npz")


report: "../report/workflow.rst"


include: "report_labels.smk"


rule summary:
    """Reduce the trials to one row for each series and SNR."""
    input:
        STUDY.receipts,
        STUDY.stamp,
    output:
        STUDY.store.summary,
    log:
        LOGS / "summary.log",
    conda:
        "../envs/flexlib.yaml"
    resources:
        mem_mb=lambda wildcards, attempt: attempt * aggregation_memory_mb(STUDY.plan),
        runtime=lambda wildcards, attempt: attempt * aggregation_minutes(STUDY.plan),
    params:
        command=script("aggregate.py", "summary"),
    shell:
        "{params.command:q} 2> {log:q}"


# Records hold no channels, so this estimates the trial that an angle_delay or placement figure shows.
use rule summary as pictured_trials with:
    output:
        PICTURED_TRIALS,
    log:
        LOGS / "pictured_trials.log",
    params:
        command=script("picture_trials.py"),


# A job draws all figures, since importing Matplotlib costs more than drawing one.
use rule summary as pdf_figures with:
    input:
        STUDY.store.summary,
        PICTURED_TRIALS,
    output:
        reported(STUDY.products("*.pdf"), "Figures", "figure.rst"),
    log:
        LOGS / "pdf_figures.log",
    params:
        command=script("aggregate.py", "pdf_figures"),


use rule summary as png_figures with:
    input:
        STUDY.store.summary,
        PICTURED_TRIALS,
    output:
        reported(STUDY.products("*.png"), "Figures", "figure.rst"),
    log:
        LOGS / "png_figures.log",
    priority: 1  # The page waits for these, so the PDF figures can run beside it.
    params:
        command=script("aggregate.py", "png_figures"),


use rule summary as tables with:
    input:
        STUDY.store.summary,
    output:
        reported(STUDY.products("*.csv", "*.tex"), "Tables", "table.rst"),
    log:
        LOGS / "tables.log",
    priority: 1
    params:
        command=script("aggregate.py", "tables"),


use rule summary as page with:
    input:
        STUDY.products("*.csv", "*.png"),
    output:
        reported(STUDY.products("report.html"), "Overview", "page.rst"),
    log:
        LOGS / "page.log",
    params:
        command=script("aggregate.py", "page"),


# `tables` writes these only if they have rows. As a target, each is written in any case.
use rule summary as optional_table with:
    input:
        STUDY.products("*.csv"),
    output:
        STUDY.store.root / "tables" / "{table}",
    log:
        LOGS / "{table}.log",
    wildcard_constraints:
        table="|".join(map(re.escape, OPTIONAL_TABLES)),
    params:
        command=script("aggregate.py", "tables"),


# Where the figure of forecasts would say nothing, it is drawn only as a target.
if HAS_OPTIONAL_FORECASTS:

    use rule summary as optional_figure with:
        input:
            STUDY.store.summary,
        output:
            STUDY.store.root / "figures" / "forecasts.{suffix}",
        log:
            LOGS / "forecasts.{suffix}.log",
        wildcard_constraints:
            suffix="pdf|png",
        params:
            command=lambda wildcards: script_command(
                "aggregate.py", f"{wildcards.suffix}_figures", "forecasts"
            ),
