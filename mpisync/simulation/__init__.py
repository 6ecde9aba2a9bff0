"""Running a simulation: from settings, through batches of replicas on groups of ranks, to a result."""
