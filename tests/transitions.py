"""Run files with [rare], and the independent results that their rates are compared with."""

import functools
import itertools

import numpy as np
from scipy import integrate, optimize, special

from mpisync.driver.searches import Searches

# With this torque and no natural frequencies, the system is in equilibrium and its transition is of first order.
TORQUE, TEMPERATURE = "(1 + 2*r**2)*r*sin(psi - theta)", 0.62
LOW, HIGH = 0.1, 0.65


def paper_model(n, direction="up", trials=1000, seed=1, sigma=0.175, dt=1.0, **sections):
    return {
        "seed": seed,
        "model": {"n": n, "inertia": 20, "temperature": 0.25, "sigma": sigma},
        "frequencies": {"sampling": "quantile"},
        "initial": {"state": "incoherent" if direction == "up" else "synchronized"},
        "integrator": {"dt": dt, "precision": "single"},
        "run": {"time": 600},
        "rare": {"target": HIGH if direction == "up" else LOW, "trials": trials},
    } | sections


def exact_model(n, direction="up", inertia=0, trials=1000, seed=1, temperature=TEMPERATURE, **sections):
    return paper_model(n, direction, trials, seed, dt=0.25 if inertia else 0.1) | {
        "model": {"n": n, "inertia": inertia, "temperature": temperature, "sigma": 0},
        "interaction": {"torque": TORQUE},
        "run": {"time": 300},
        "rare": {"target": 0.75 if direction == "up" else LOW, "trials": trials},
        **sections,
    }


def exact_barriers():
    """Return the barriers up and down, per rotor and in units of T, from the free energy against the field h."""

    def free_energy(h):
        r = special.i1(h) / special.i0(h)
        return -(r**2 + r**4) / 2 / TEMPERATURE + h * r - np.log(special.i0(h))

    saddle = -optimize.minimize_scalar(lambda h: -free_energy(h), bounds=(0.3, 2), method="bounded").fun
    return {"up": saddle, "down": saddle - optimize.minimize_scalar(free_energy, bounds=(2, 6), method="bounded").fun}


def counted_rates(result, low, high, window):
    """Count the switches of a plain run, and return ln(rate) and its error for each direction.

    As in the search, r need only touch the other side, and a visit that is over within `window` records is no switch.
    """
    r = result.r
    side = (r > high).astype(int) - (r < low)
    latest = np.maximum.accumulate(np.where(side, np.arange(len(r))[:, None], 0))
    state = np.take_along_axis(side, latest, axis=0)
    rates = {}
    for direction, start in {"up": -1, "down": 1}.items():
        record, replica = np.nonzero((state[:-1] == start) & (state[1:] == -start))
        switches = sum(
            (state[at + 1 : at + 1 + window, each] == -start).all() for at, each in zip(record, replica, strict=True)
        )
        rates[direction] = np.log(switches / ((state == start).sum() * result.time[1])), switches**-0.5
    return rates


def log_rate(result):
    return float(result.read("rare/log_rate")), float(result.read("rare/log_rate_error"))


def stop_searches_every(monkeypatch, rounds):
    """Make a search stop with a checkpoint after so many rounds, again and again, as it does at its wall time."""
    pause, count = Searches._pause, itertools.count(1)
    monkeypatch.setattr(
        Searches, "_pause", lambda self, place, signal, late: pause(self, place, None, next(count) % rounds == 0)
    )


def double_well(diffusion, trials=1000, seed=1, **sections):
    """A variable in the potential x⁴/4 − x²/2, beside one rotor that never moves."""
    return {
        "seed": seed,
        "model": {"n": 1, "inertia": 0, "temperature": 0, "sigma": 0},
        "parameters": {"D": diffusion},
        "variables": {"x": {"shared": True, "rate": "x - x**3", "noise": "sqrt(2*D)", "initial": "-1"}},
        "integrator": {"dt": 0.02},
        "run": {"time": 50},
        "rare": {"observable": "x", "target": 0.9, "trials": trials},
    } | sections


def double_well_log_rate(diffusion):
    """Return −ln of the exact mean first-passage time from −1 to 0.9."""

    def weight(x, sign):
        return np.exp(sign * (x**4 / 4 - x**2 / 2) / diffusion)

    time = integrate.quad(lambda y: weight(y, 1) * integrate.quad(weight, -3, y, args=(-1,))[0], -1, 0.9)[0]
    return -np.log(time / diffusion)


def twisted_ring(n, temperature, twists=1, target=0, inertia=0, trials=1000, seed=1, dt=0.1, time=200):
    return {
        "seed": seed,
        "model": {"inertia": inertia, "temperature": temperature, "sigma": 0},
        "lattice": {"shape": [n]},
        "initial": {"theta": (2 * np.pi * twists * np.arange(n) / n).tolist()},
        "integrator": {"dt": dt},
        "run": {"time": time},
        "rare": {"observable": "winding", "target": target, "trials": trials},
    }


def eyring_kramers_log_rate(n, temperature, twists=1, inertia=0, bond=0.5):
    """Return ln of the rate at which a ring loses one twist as T → 0. Any of its n bonds may slip."""
    rest = np.pi * (2 * twists - 1) / (n - 2)
    minimum, saddle = np.full(n, 2 * np.pi * twists / n), np.append(np.pi - rest, np.full(n - 1, rest))
    difference = np.roll(np.eye(n), 1, axis=1) - np.eye(n)

    def curvatures(bonds):
        values = np.linalg.eigvalsh(bond * difference.T @ np.diag(np.cos(bonds)) @ difference)
        return values[np.abs(values) > 1e-9]  # Turning all phases costs nothing.

    growth = np.roots([1, inertia**-0.5, curvatures(saddle)[0]] if inertia else [1, curvatures(saddle)[0]]).max()
    prefactor = n * growth / (2 * np.pi) * np.sqrt(curvatures(minimum).prod() / -curvatures(saddle).prod())
    return np.log(prefactor) - bond * (np.cos(minimum).sum() - np.cos(saddle).sum()) / temperature


def log_odds_of_a_twist(n, temperature, bond=0.5):
    """Return ln(P(1)/P(0)) for a ring's winding in equilibrium, from the density of a sum of n independent bonds."""
    weights = np.exp(bond / temperature * (np.cos(np.linspace(-np.pi, np.pi, 401)) - 1))
    density = functools.reduce(np.convolve, [weights] * n)
    return np.log(density[len(density) // 2 + 400] / density[len(density) // 2])


def counted_log_rate(states, interval, start, end, window):
    """Return ln(rate) from `start` to `end` and its error, for whole numbers given as records × replicas.

    A replica is in a state from the time at which it has kept its number for `window` records.
    """
    kept = np.ptp(np.lib.stride_tricks.sliding_window_view(states, window, axis=0), axis=-1) == 0
    latest = np.maximum.accumulate(np.where(kept, np.arange(len(kept))[:, None], 0))
    state = np.take_along_axis(states, latest, axis=0)
    switches = ((state[:-1] == start) & (state[1:] == end)).sum()
    return np.log(switches / ((state[:-1] == start).sum() * interval)), switches**-0.5
