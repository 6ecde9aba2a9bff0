"""The connected parts of a network, whatever the directions of its edges."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

Indices = NDArray[np.integer]


def component_sizes(weights: csr_array) -> NDArray[np.intp]:
    """A search through a graph beyond the caches waits on memory at every edge, so nodes are first joined in bulk.

    Each joins its first source, and then its last. That leaves few parts, and few edges between them.
    """
    lengths, sources = np.diff(weights.indptr), weights.indices
    rows = np.flatnonzero(lengths)
    root = np.arange(len(lengths), dtype=sources.dtype)
    root[rows] = np.minimum(rows, sources[weights.indptr[rows]])  # never to a higher node, so there is no cycle
    while not np.array_equal(root, further := root[root]):
        root = further
    part = (np.cumsum(root == np.arange(len(root)), dtype=root.dtype) - 1)[root]
    part = _merged(part, part[rows], part[sources[weights.indptr[rows + 1] - 1]])
    return np.bincount(_merged(part, np.repeat(part, lengths), part[sources]))


def _merged(part: Indices, one: Indices, other: Indices) -> Indices:
    """The part of each node, once the parts in `one` have been joined to those in `other`."""
    count, apart = int(part.max()) + 1, one != other
    links = coo_array((np.ones(np.count_nonzero(apart)), (one[apart], other[apart])), (count, count))
    left, merged = connected_components(links, directed=False)
    return np.asarray(merged.astype(np.min_scalar_type(left))[part])
