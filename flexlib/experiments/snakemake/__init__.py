"""All that touches Snakemake: the schedule that its rules read, its hooks, and its process."""
