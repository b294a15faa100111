"""Blocks of pilots and data to the channel at every port."""
