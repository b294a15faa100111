"""What every other folder builds on.

- `checks` checks arguments, and turns them into numbers and arrays.
- `coded_warnings` issues warnings with a stable code, and `warning_codes` says what each means.
- `significance` is the statistical test behind most of them.
- `batching` and `assignment` work on stacks of trials.
- `sharing` does work once that several methods need.
- `method` is the entry that describes a method, and `registry` a lazy table of such entries.
"""
