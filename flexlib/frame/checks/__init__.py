"""The checks that every frame gets before a method sees it, whether from arrays or from a file."""
