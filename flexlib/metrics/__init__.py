"""The scores of one trial."""
