"""Users' files: the formats that they come in, and the recordings that they hold."""
