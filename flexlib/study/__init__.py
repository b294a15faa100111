"""Configs, trial jobs, the store and its summaries."""
