# The trial jobs, and the targets that ask for them. `expand_trials` in common.smk is their grid.
# A cell is a Parquet file of trials. Snakemake deletes a job's outputs before it starts, so the
# output is only a receipt: an empty file that stands for the job's cells.


rule run_trials:
    """The cells of one scenario, algorithm and seed, at every SNR or at one."""
    output:
        touch(STUDY.receipt_pattern),
    log:
        LOGS / "trials" / f"{JOB_PATTERN}.log",
    wildcard_constraints:
        scenario=r"[\w.-]+",
        algorithm=r"[\w+-]+",
        snr=r"all|[\d.e+-]+",
        seed=r"all|\d+",
    # The longest go first, so that no core waits for one at the end.
    priority: lambda wildcards: job_seconds(cells_of(wildcards))
    conda:
        "../envs/flexlib.yaml"
    resources:
        mem_mb=lambda wildcards, attempt: attempt * job_memory_mb(cells_of(wildcards)),
        runtime=lambda wildcards, attempt: attempt * job_minutes(cells_of(wildcards)),
    params:
        command=trials_command,
    shell:
        "{params.command:q} 2> {log:q}"


rule trials:
    """Every cell of the study, without tables or figures."""
    input:
        lambda wildcards: expand_trials(),
        STUDY.stamp,
    output:
        # The stamp is new whenever the plan has changed. With an output to compare it to, the rule
        # also runs if the only change is that cells were removed.
        touch(STUDY.state / "trials"),
    localrule: True


for scenario in sorted({series.scenario for series in STUDY.plan.series}):

    rule:
        """The cells of one scenario."""
        name:
            scenario_target(scenario)
        input:
            expand_trials(scenario),


# A cell that is asked for gets a rule named after its path, so that it is nobody's output.
for cell_path, job_name in STUDY.cell_targets.items():

    rule:
        """One cell."""
        name:
            cell_path
        input:
            STUDY.receipt_of(job_name),
