"""Measuring the installed program, for `mpisync bench`."""
