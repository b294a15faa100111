rule trials:
    """Every cell of the study, without tables or figures."""
    input:
        STUDY.receipts,


rule run_trials:
    """The cells of one scenario, algorithm and seed, at every SNR or at one."""
    output:
        touch(STUDY.state / "{job}.done"),
    log:
        LOGS / "trials" / "{job}.log",
    wildcard_constraints:
        job=r"[\w.+-]+",
    conda:
        "../envs/flexlib.yaml"
    params:
        command=script("run_trials.py"),
    shell:
        "{params.command:q} 2> {log:q}"
