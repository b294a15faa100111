"""One user's port gains to paths, or to an angular spectrum."""
