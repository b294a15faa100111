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


# All figures in one job, since importing seaborn costs more than drawing one.
use rule summary as figures with:
    input:
        STUDY.store.summary,
    output:
        STUDY.products("figures/"),
    log:
        LOGS / "figures.log",
    params:
        command=script("aggregate.py", "figures"),


use rule summary as tables with:
    input:
        STUDY.store.summary,
    output:
        [path for path in STUDY.products("tables/") if path != STUDY.store.summary],
    log:
        LOGS / "tables.log",
    params:
        command=script("aggregate.py", "tables"),


use rule summary as page with:
    input:
        STUDY.products("tables/"),
        STUDY.products("figures/"),
    output:
        STUDY.products("report.html"),
    log:
        LOGS / "page.log",
    params:
        command=script("aggregate.py", "page"),
