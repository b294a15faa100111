"""Summaries, intervals, comparisons and replay of stored trials.

- `statistics`: means, medians, ratios and proportions, each with its 95% interval.
- `measures`: which columns are measures, how each is summarised, and which way is better.
- `summary`: one row of a summary, and the summary of a whole store.
- `frames`: `summarize` and `compare`, for the DataFrames that users hold.
- `replay`: `rebuild_trial`, which simulates a stored trial again.
"""
