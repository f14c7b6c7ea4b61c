"""Many files or regions: planning, scheduling and resuming."""
