"""These tests give `summary` structure factors whose C(d), correlation length and η are known."""

import math

import numpy as np
import pytest
from analysis.synthetic import correlated, covers, write_result

from mpisync import analysis
from mpisync.analysis import runs
from mpisync.analysis.estimators import spatial

pytestmark = pytest.mark.filterwarnings("ignore::mpisync.MpisyncWarning")


def summarised(folder, structure, periodic=True, frames=80, **changes):
    """Return the summary of a lattice in equilibrium with this structure factor, which is replicas × shape."""
    replicas, *shape = structure.shape
    r = 0.5 + 0.01 * correlated(np.random.default_rng(1), frames, replicas, 0.1)
    lattice = {"shape": shape, "periodic": periodic}
    model = {"n": math.prod(shape), "inertia": 0, "temperature": 0.1, "sigma": 0}
    datasets = {"r": r, "structure_factor": structure}
    asked = {"output__observables": ["structure_factor"]} | changes
    return analysis.summary(write_result(folder / "a.h5", datasets, lattice=lattice, model=model, **asked))


def column(report, table, name):
    return np.array([row[name] for row in report.tables[table]])


def noted(report, words):
    return any(words in note for note in report.notes)


def squares(shape):
    return sum(np.meshgrid(*(4 * np.sin(np.pi * np.arange(side) / side) ** 2 for side in shape), indexing="ij"))


def of_phases(theta):
    axes = tuple(range(1, theta.ndim))
    return np.abs(np.fft.fftn(np.exp(1j * theta), axes=axes)) ** 2 / theta[0].size


def of_correlations(correlations):
    return np.fft.fftn(correlations).real[np.newaxis]


@pytest.mark.parametrize("shape", [(700,), (1, 9, 9), (5, 12), (6, 3, 6)])
@pytest.mark.parametrize("piece", [50, runs.PIECE])
def test_correlations_are_the_means_over_the_pairs(tmp_path, monkeypatch, shape, piece):
    monkeypatch.setattr(runs, "PIECE", piece)
    theta = np.random.default_rng(2).normal(0, 1, (4, *shape))
    report = summarised(tmp_path, of_phases(theta), frames=2)
    longest = [axis + 1 for axis, side in enumerate(shape) if side == max(shape)]
    distances = column(report, "correlations", "distance")
    pairs = [np.mean([np.cos(theta - np.roll(theta, d, axis)) for axis in longest]) for d in distances]
    assert column(report, "correlations", "correlation") == pytest.approx(pairs, abs=1e-12)
    assert (distances[0], distances[-1]) == (1, max(shape) // 2)


def test_a_ring_longer_than_the_table_of_waves():
    structure, sums = np.random.default_rng(3).random((2, 10_007)), spatial.SpatialSums((10_007,), 2)
    sums.add(0, (0,), structure[:, :5000])
    sums.add(0, (5000,), structure[:, 5000:])
    assert sums.wrapped == pytest.approx(np.fft.ifft(structure).real[:, sums.distances], abs=1e-12)


@pytest.mark.parametrize(("bond", "reach"), [(0.7, 32), (0.99, 1)])
def test_an_open_chain_is_freed_of_the_pairs_that_wrap_round(tmp_path, bond, reach):
    pairs = bond ** np.abs(np.subtract.outer(np.arange(64), np.arange(64)))
    structure = np.fft.ifft(np.fft.fft(pairs, axis=0), axis=1).diagonal().real
    report = summarised(tmp_path, structure[np.newaxis], periodic=False)
    distances = column(report, "correlations", "distance")
    assert distances[-1] == reach and noted(report, "is left out where") == (reach < 32)
    assert column(report, "correlations", "correlation") == pytest.approx(
        bond**distances, abs=min(0.01, 0.51 * bond**32)
    )
    (length,) = column(report, "structure", "correlation_length")
    assert length is None if reach < 32 else length == pytest.approx(math.sqrt(bond) / (1 - bond), rel=0.05)


@pytest.mark.parametrize("shape", [(4096,), (40, 64), (12, 12, 12)])
@pytest.mark.parametrize("length", [0.4, 3, 2000])
def test_the_correlation_length_of_a_lorentzian(tmp_path, shape, length):
    report = summarised(tmp_path, 0.5 / (1 + length**2 * squares(shape))[np.newaxis], frames=2)
    assert column(report, "structure", "correlation_length") == pytest.approx([length])
    assert column(report, "structure", "correlation_length_error")[0] is None and noted(report, "need 4 replicas")


def test_order_is_not_mistaken_for_the_short_correlations_beside_it(tmp_path):
    structure = 1 / (1 + squares((128, 128)))
    structure[0, 0] = 100
    (length,) = column(summarised(tmp_path, structure[np.newaxis]), "structure", "correlation_length")
    assert length == pytest.approx(math.sqrt(100 / structure[0, 1] - 1) / (2 * math.sin(math.pi / 128)))


def test_an_antiferromagnet_has_no_correlation_length(tmp_path):
    structure = 0.1 / (1 + 0.05 * squares((16, 16)))
    structure[8, 8] = 230
    report = summarised(tmp_path, structure[np.newaxis])
    assert column(report, "structure", "correlation_length")[0] is None and noted(report, "no peak at k = 0")


def test_the_errors_of_a_short_correlation_length_hold():
    """Each S(k) is the mean of five exponential numbers. The longest waves alone would not even give a value."""
    rng, groups = np.random.default_rng(4), 200
    sums = spatial.SpatialSums((2048,), 4 * groups)
    sums.add(0, (0,), rng.gamma(5, 1 / 5, (4 * groups, 2048)) / (1 + 9 * squares((2048,))))
    lengths = [sums.correlation_length(np.arange(4) + 4 * group, 1.0) for group in range(groups)]
    assert covers(lengths, 3, up_to=0.785) and np.std([each.value for each in lengths]) < 0.4


@pytest.mark.parametrize("shape", [(32, 32), (20, 48)])
def test_eta_of_gaussian_spin_waves(tmp_path, shape):
    variances = np.divide(math.tau * 0.15, squares(shape), out=np.zeros(shape), where=squares(shape) > 0)
    covariance = np.fft.ifftn(variances).real
    report = summarised(tmp_path, of_correlations(np.exp(covariance - covariance[0, 0])))
    assert column(report, "structure", "eta") == pytest.approx([0.15], rel=1e-9)


@pytest.mark.parametrize(
    "decay",
    [lambda d: np.exp(-d / 100), lambda d: 0.5 + 0.5 * np.exp(-d / 2), lambda d: (1 + d) ** -0.6],
    ids=["exponential", "ordered", "too steep for equilibrium"],
)
def test_eta_is_withheld_without_a_power_law(tmp_path, decay):
    along = np.minimum(np.arange(64), 64 - np.arange(64))
    report = summarised(tmp_path, of_correlations(decay(np.hypot.outer(along, along))))
    assert column(report, "structure", "eta")[0] is None and noted(report, "no power law")


def test_replicas_without_a_structure_factor_are_left_out(tmp_path):
    structure = of_phases(np.random.default_rng(5).normal(0, 1, (5, 30)))
    whole = summarised(tmp_path, structure[1:]).tables["correlations"]
    structure[0] = np.nan
    assert summarised(tmp_path, structure).tables["correlations"] == [pytest.approx(row) for row in whole]
