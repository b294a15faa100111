"""Users' own recordings, in the formats that they come in."""
