import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mpisync.networks.components import component_sizes
from mpisync.networks.graph import row_sums


def random_network(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([1, 2, 7, 255, 256, 257, 3000]))
    ends = rng.integers(n, size=(2, int(n * rng.choice([0, 0.3, 0.6, 1, 4]))))
    return sparse.csr_array((rng.normal(size=ends.shape[1]), tuple(ends)), (n, n))


@pytest.mark.parametrize("symmetric", [False, True])
def test_components_are_those_of_a_plain_search(symmetric):
    for seed in range(150):
        weights = random_network(seed)
        weights = sparse.csr_array(weights + weights.T) if symmetric else weights
        expected = np.bincount(connected_components(weights, directed=False)[1])
        assert sorted(component_sizes(weights)) == sorted(expected)


def test_a_shuffled_chain_is_one_component():
    order = np.random.default_rng(1).permutation(5000)
    assert component_sizes(sparse.csr_array((np.ones(4999), (order[1:], order[:-1])), (5000, 5000))).tolist() == [5000]


def test_row_sums_round_as_a_product_does():
    for weights in map(random_network, range(50)):
        assert np.array_equal(row_sums(weights), weights @ np.ones(weights.shape[0]))
