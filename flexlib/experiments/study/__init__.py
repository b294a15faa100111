"""What is to be run: the config, the resolved plan, and users' own functions."""
