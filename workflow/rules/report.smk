rule summary:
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


# A job draws all figures, since importing seaborn costs more than drawing one. Embedding fonts
# makes PDF the slowest stage, so it starts first and the others run beside it.
use rule summary as pdf_figures with:
    input:
        STUDY.store.summary,
    output:
        STUDY.products("*.pdf"),
    log:
        LOGS / "pdf_figures.log",
    priority: 1
    params:
        command=script("aggregate.py", "pdf_figures"),


use rule summary as png_figures with:
    input:
        STUDY.store.summary,
    output:
        STUDY.products("*.png"),
    log:
        LOGS / "png_figures.log",
    params:
        command=script("aggregate.py", "png_figures"),


use rule summary as tables with:
    input:
        STUDY.store.summary,
    output:
        STUDY.products("*.csv", "*.tex"),
    log:
        LOGS / "tables.log",
    params:
        command=script("aggregate.py", "tables"),


use rule summary as page with:
    input:
        STUDY.products("*.csv", "*.png"),
    output:
        STUDY.products("report.html"),
    log:
        LOGS / "page.log",
    params:
        command=script("aggregate.py", "page"),
