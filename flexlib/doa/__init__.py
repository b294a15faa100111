"""Snapshots to angles."""
