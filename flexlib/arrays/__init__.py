"""Where the ports are, and which of them the RF chains visit."""
