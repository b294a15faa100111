"""A scenario and a seed to the truth and its observations."""
