"""Argument checks, batching, the entry of a method, and warnings."""
