"""Compiled arithmetic on arrays. Knows no run files and no mpi4py.

`library`, `job` and `target` are what a run imports. The other modules import numba, and only the process that
compiles loads them.
"""
