# One SLURM job for each trial job: snakemake --profile profiles/slurm --configfile my.yaml
# Each rule asks for memory and time by its size. Add your site's settings on the command line:
#   --default-resources slurm_account=NAME slurm_partition=NAME
executor: slurm
jobs: 200
# A cancelled or timed-out job is submitted again, with two and then three times the resources.
retries: 2
latency-wait: 60
