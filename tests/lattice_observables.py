"""The observables of a lattice, worked out with NumPy from the phases, and seeded random lattices to try them on."""

import numpy as np
from pairwise import lattice_matrix
from support import settings


def wrapped(angle):
    return np.angle(np.exp(1j * angle))


def coupling_energy(matrix, theta):
    return (matrix * (1 - np.cos(theta[:, np.newaxis] - theta))).sum() / (2 * len(theta))


def vortices(theta, periodic):
    a, b, c, d = (np.roll(theta, shift, (0, 1)) for shift in ((0, 0), (-1, 0), (-1, -1), (0, -1)))
    windings = np.rint((wrapped(b - a) + wrapped(c - b) + wrapped(d - c) + wrapped(a - d)) / (2 * np.pi))
    return np.count_nonzero(windings if periodic else windings[:-1, :-1]) / theta.size


def winding(theta, periodic):
    turns = wrapped(np.roll(theta, -1) - theta) / (2 * np.pi)
    return np.rint(turns.sum()) if periodic else turns[:-1].sum()


def helicity_sums(matrix, theta, periodic):
    side, place = len(theta), np.indices(theta.shape)[0].ravel()
    steps, differences = place - place[:, np.newaxis], theta.ravel() - theta.reshape(-1, 1)
    steps = (steps + side // 2) % side - side // 2 if periodic else steps
    terms = matrix * steps**2 * np.cos(differences), matrix * steps * np.sin(differences)
    return [each.sum() / (2 * theta.size) for each in terms]


def structure_factor(theta, shape):
    """Return the mean over the first axis of frames × replicas × n."""
    waves = np.exp(1j * theta).reshape(*theta.shape[:2], *shape)
    return (np.abs(np.fft.fftn(waves, axes=range(2, waves.ndim))) ** 2).mean(axis=0) / theta.shape[-1]


def possible(shape, short_range=True):
    dimension = sum(side > 1 for side in shape)
    return ["structure_factor", *["helicity"] * short_range, *{1: ["winding"], 2: ["vortices"]}.get(dimension, [])]


def lattice_run(lattice, observables, **changes):
    """Return a short noisy run at K = 1.7, with a snapshot at every record."""
    output = {"every": 0.25, "snapshot_every": 0.25, "observables": observables}
    model = {"units": "physical", "inertia": 2, "temperature": 0.4, "sigma": 0.2, "coupling": 1.7}
    common = {"model": model, "output": output, "run": {"time": 1, "replicas": 2}}
    return settings(**common | {"integrator": {"dt": 0.05}} | ({"lattice": lattice} if lattice else {}) | changes)


def random_lattice(seed):
    """Return a run, and its matrix of weights. Some of the weights are negative."""
    random = np.random.default_rng(seed)
    dimension, periodic = seed % 3 + 1, bool(seed // 3 % 2)
    shape = random.integers(2, (1300, 40, 12)[dimension - 1], dimension).tolist()
    if dimension < 3 and random.random() < 0.3:
        shape.insert(random.integers(dimension + 1), 1)
    lattice, weight, radius = {"shape": shape, "periodic": periodic}, None, [None, 2.3, 100][seed // 6 % 3]
    if radius:
        lattice, weight = lattice | {"weight": "1/d - 0.6", "radius": radius}, lambda d: 1 / d - 0.6
    changes = {"seed": seed, "model__inertia": 2 * int(random.integers(2))}
    return lattice_run(lattice, possible(shape, radius != 100), **changes), lattice_matrix(
        shape, weight, radius, periodic
    )
