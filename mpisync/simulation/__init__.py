"""One system through time, and its observables."""
