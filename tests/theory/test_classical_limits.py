import math

import numpy as np
import pytest
from scipy.integrate import quad
from theory.oracles import table

from mpisync import theory

DENSITIES = {
    "gaussian": (lambda w: math.exp(-w * w / 2) / math.sqrt(2 * math.pi), math.inf),
    "lorentzian": (lambda w: 1 / (math.pi * (1 + w * w)), math.inf),
    "uniform": (lambda w: 1 / math.sqrt(12), math.sqrt(3)),
}


def average(name, even_function):
    density, edge = DENSITIES[name]
    return 2 * quad(lambda w: density(w) * even_function(w), 0, edge, epsabs=1e-12, epsrel=1e-12)[0]


@pytest.mark.parametrize(("t", "expected"), table("equilibrium"))
def test_reference_bmf_r(t, expected):
    assert theory.bmf_r(t) == pytest.approx(expected, rel=1e-9)


def test_bmf_r_at_both_ends():
    assert theory.bmf_r([0, 0.5, 2]).tolist() == [1, 0, 0]
    assert theory.bmf_r(0.5 - 1e-9) == pytest.approx(2 * math.sqrt(1e-9), rel=1e-6)


@pytest.mark.parametrize("name", DENSITIES)
def test_kuramotos_critical_point(name):
    assert theory.kuramoto_sigma(name) == pytest.approx(math.pi * DENSITIES[name][0](0) / 2)
    assert theory.sigma_inc(0, 0, name) == pytest.approx(theory.kuramoto_sigma(name), rel=1e-10)


def test_kuramotos_lorentzian_r():
    sigma = np.linspace(0, 0.7, 15)
    assert theory.kuramoto_r(sigma, "lorentzian") == pytest.approx(np.sqrt(np.maximum(1 - 2 * sigma, 0)), abs=1e-7)


@pytest.mark.parametrize("name", DENSITIES)
@pytest.mark.parametrize("t", [0.02, 0.3])
def test_sakaguchis_line_is_the_limit_of_small_inertia(name, t):
    sigma = theory.sakaguchi_sigma(t, name)
    assert average(name, lambda w: t / (t**2 + (sigma * w) ** 2)) == pytest.approx(2, rel=1e-9)
    assert theory.sigma_inc(1e-8, t, name) == pytest.approx(sigma, rel=1e-7)


@pytest.mark.parametrize("name", DENSITIES)
@pytest.mark.parametrize("m", [0.3, 50])
def test_noiseless_threshold_is_the_limit_of_small_temperature(name, m):
    sigma = theory.noiseless_sigma(m, name)
    running = m / 2 * average(name, lambda w: 1 / (1 + (m * sigma * w) ** 2))
    assert math.pi * DENSITIES[name][0](0) / (2 * sigma) - running == pytest.approx(1, rel=1e-9)
    assert theory.sigma_inc(m, 1e-8, name) == pytest.approx(sigma, rel=1e-7)


@pytest.mark.parametrize("t", [0.1, 0.4, 0.7])
def test_bmf_density_gives_r_the_energy_and_the_free_energy(t):
    theta, v = np.linspace(-np.pi, np.pi, 100, endpoint=False)[:, None], np.linspace(-7, 7, 281)
    f, cell = theory.bmf_density(theta, v, t), 2 * np.pi / 100 * 0.05
    r = (f * np.cos(theta)).sum() * cell
    energy, entropy = (f * v**2 / 2).sum() * cell + (1 - r**2) / 2, -(f * np.log(f)).sum() * cell
    assert [f.sum() * cell, r, energy] == pytest.approx([1, theory.bmf_r(t), theory.hmf_energy(t)], abs=1e-10)
    assert theory.bmf_free_energy(t) == pytest.approx(energy - t * entropy, abs=1e-10)
    assert theory.bmf_density(theta[:, 0], None, t) == pytest.approx(f.sum(axis=1) * 0.05)
    assert theory.bmf_free_energy(t, np.linspace(0, 1, 101)).min() >= theory.bmf_free_energy(t) - 1e-14


def test_caloric_curve_inverts():
    t = np.linspace(0, 1, 21)
    assert theory.hmf_temperature(theory.hmf_energy(t)) == pytest.approx(t, abs=1e-10)
    assert theory.hmf_energy(0.5) == 0.75


def test_kuramotos_solution_refuses_two_peaks():
    with pytest.raises(theory.TheoryError, match=r"one peak; use noiseless_branches"):
        theory.kuramoto_r(0.1, "bimodal")
