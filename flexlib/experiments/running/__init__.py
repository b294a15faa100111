"""From a config to finished cells: planning, jobs, scheduling, resources and status."""
