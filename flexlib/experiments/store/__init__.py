"""Record formats, fingerprints, the folder and its lock, and loading."""
