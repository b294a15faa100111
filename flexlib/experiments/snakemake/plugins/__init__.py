"""Snakemake plugins. It finds them by name on its import path, where `launch` puts this folder."""
