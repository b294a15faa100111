# The store decides what is stale, and has a lock that a killed run cannot leave behind.
rerun-triggers: mtime
rerun-incomplete: true
nolock: true
# One failing method must not hold back the others.
keep-going: true
show-failed-logs: true
scheduler: greedy
