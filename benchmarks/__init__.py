"""Measurements behind docs/performance.md: `make benchmark`, or `make benchmark ONLY=speed`."""
