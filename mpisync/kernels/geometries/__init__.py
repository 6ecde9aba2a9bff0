"""The compiled side of lattices and networks. A run imports `records`; the other modules import numba."""
