"""The channel models, one in each file."""
