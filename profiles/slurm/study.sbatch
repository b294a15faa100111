#!/usr/bin/env bash
# A whole study in one allocation, which is fastest when its jobs take seconds. With flexlib's
# environment active, from the checkout:  sbatch profiles/slurm/study.sbatch config/paper.yaml
#SBATCH --job-name=flexlib
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=500M
#SBATCH --time=00:30:00
set -euo pipefail

config=${1:?Give the path of a config.}
shift
snakemake --cores "$SLURM_CPUS_PER_TASK" --configfile "$config" "$@"
