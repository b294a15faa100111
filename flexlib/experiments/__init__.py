"""The pipeline for experiments: plan a study, run it into a store, and report on it."""
