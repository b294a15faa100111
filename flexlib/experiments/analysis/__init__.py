"""Summaries, intervals, comparisons and replay of stored trials."""
