# These scripts need the tracers' environment, and `--doctest-modules` would import them.
collect_ignore = ["check.py", "references.py", "check_cdl.py", "cdl_references.py", "check_nr.py"]
