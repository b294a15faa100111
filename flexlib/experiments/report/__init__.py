"""Figures, tables, claims and the report page, all from the store."""
