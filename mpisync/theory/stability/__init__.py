"""The linear stability of the incoherent state."""
