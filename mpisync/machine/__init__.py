"""What surrounds a run: MPI, launchers, signals, memory and the terminal."""
