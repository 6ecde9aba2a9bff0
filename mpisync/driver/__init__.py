"""A job: planning, sharing the ranks, rounds, output and resuming."""
