"""Argument checks, batching, assignment, and text and CSV files."""
