"""Estimators that use the pilots alone, one in each file."""
