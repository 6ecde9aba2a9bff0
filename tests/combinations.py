"""Seeded run files that combine mpisync's features at random.

Every choice is dealt from a shuffled deck of its own. The choices are therefore independent of each other, and yet each
option comes up within a few draws. New equations take seconds to compile, so several draws in a row share theirs.
"""

import copy
import random
from typing import NamedTuple

import numpy as np
import tomli_w

DRAWS_PER_SYSTEM = 4
DT, TIME = 0.05, 2.0
# Ranks get whole tiles of 512 rotors, so a large system has three tiles, of which the last is not full. The small
# systems leave two ranks without rotors, and take the fast paths for many replicas.
SHAPES = {"large": ([1081], [23, 47], [9, 11, 11]), "small": ([12], [3, 4], [2, 3, 2])}


class Draw(NamedTuple):
    table: dict  # This is the run file.
    shorter: dict  # --resume can enlarge this run into the whole one. It may be the whole one already.
    earlier: dict | None  # This run makes the result earlier.h5, if the others start from that.
    files: dict[str, str]
    features: frozenset[str]

    def write(self, folder):
        """Write run.toml, shorter.toml, perhaps earlier.toml, and the input files."""
        tables = {"run.toml": self.table, "shorter.toml": self.shorter, "earlier.toml": self.earlier}
        for name, text in (
            {name: tomli_w.dumps(table) for name, table in tables.items() if table} | self.files
        ).items():
            (folder / name).write_text(text)

    def sharing(self, ranks):
        """Return the options that split each system over so many ranks. Trials are dealt out whole instead."""
        has_trials = any("replay" not in self.table[name] for name in {"rare", "basin", "outages"} & self.table.keys())
        return () if has_trials else ("--ranks-per-system", ranks)


class Combinations:
    """An endless iterable of draws. `offered` holds every feature that the draws so far could have had."""

    def __init__(self, seed):
        self.offered, self._seed, self._decks, self._random = set(), seed, {}, random.Random(seed)
        self._features, self._table, self._files, self._is_careless = set(), {}, {}, False

    def __iter__(self):
        while True:
            self._features, self._is_careless = set(), False
            self._table = {"model": {"units": "physical", "sigma": 0.2}, "parameters": {"a": 0.3}}
            self._add_system()
            system = self._features, self._table
            for _ in range(DRAWS_PER_SYSTEM):
                self._features, self._table = copy.deepcopy(system)
                self._files, self._is_careless = {}, self._deal("careless", [True] + 7 * [False])
                yield self._draw()

    def _deal(self, name, cards):
        shuffler, deck = self._decks.setdefault(name, (random.Random(f"{self._seed} {name}"), []))
        if not deck:
            deck += shuffler.sample(cards, len(cards))
        return deck.pop()

    def _pick(self, name, *options):
        """Choose one of the options, which becomes a feature of the draw. An option may be repeated to favour it."""
        self.offered.update(f"{name}: {option}" for option in options)
        self._features.add(f"{name}: {(option := self._deal(name, options))}")
        return option

    def _maybe(self, name, one_in, fits=True):
        """Decide on a feature. A careless draw also takes those that do not fit, and should then be refused."""
        self.offered.add(name)
        if taken := (fits or self._is_careless) and self._deal(name, [True] + (one_in - 1) * [False]):
            self._features.add(name)
        return taken

    def _has(self, *features):
        return not self._features.isdisjoint(features)

    def _set(self, section, **keys):
        table = self._table
        for name in section.split("."):
            table = table.setdefault(name, {})
        table.update(keys)

    # The system: all that decides which formulas are compiled.

    def _add_system(self):
        geometry = self._pick("geometry", "mean field", "long range", *2 * ["short range", "network"])
        self._edges = {"short range": "lattice", "network": "network"}.get(geometry)
        motion = self._pick("motion", *2 * ["default torque", "own torque"], "phase formula")
        self._set("integrator", precision=self._pick("precision", "double", "double", "single"))
        if motion != "phase formula":
            self._set("model", temperature=0.1, inertia=2 * self._maybe("inertia", 2))
        self._maybe("populations", 3)
        self._maybe("table", 2)
        if self._edges and self._maybe("delays on edges", 2):
            self._set(self._edges, delay="tau*length" if geometry == "network" else "tau*(d - 1)^2 + 0.02")
            self._set("parameters", tau=0.47)
        if geometry == "network" and self._maybe("trips", 2):
            self._set("network", trip="abs(weight*sin(theta_j - theta)) - (1.05 - 0.1*t)*weight")
        if motion == "default torque":
            return self._set("fields", shown="r*cos(psi - theta - a)") if self._maybe("recorded field", 2) else None
        if motion == "own torque":  # Only equations that all phases can be turned in may have a rotating frame.
            self._maybe("phase differences only", 2)
        terms = self._own_terms()
        if motion == "own torque":
            return self._add_torque(terms)
        self._set("interaction", phase="atan2(v, u)")
        growth, pull = "(1 - u^2 - v^2)", " + ".join(["a*r*cos(psi)", *terms])
        self._set("variables.u", rate=f"{growth}*u - sigma*omega*v + {pull}", noise="0.2", initial="cos(theta)")
        self._set("variables.v", rate=f"{growth}*v + sigma*omega*u", initial="sin(theta) + 0.1*normal")

    def _own_terms(self):
        """Add variables, fields, delays and laws, and return the terms through which they act on the rotors."""
        terms, is_symmetric = [], self._has("phase differences only")
        signal = "r*sin(psi - theta)" if is_symmetric else "u" if self._has("motion: phase formula") else "sin(theta)"
        if self._maybe("variables", 2):
            self._set("variables.eta", rate=f"{signal} - eta", noise="0.3*cos(eta)", initial="0.3*normal")
            terms.append("0.5*eta")
        if self._maybe("shared variable", 2):
            self._set("variables.gain", shared=True, rate="r_all - gain", noise="0.1", initial="uniform")
            terms.append("0.2*gain")
        if self._maybe("fields", 2):
            source = "eta" if self._has("variables") else "cos(index)"
            push = source if is_symmetric else f"{source}*cos(theta)"
            self._set("fields", push=push, spread=f"({push} - push_all)^2")
            terms.append("0.4*push")
        if self._maybe("delays in formulas", 2):
            self._set("parameters", tau=0.47)
            terms.append("0.3*r_all(t - tau)*sin(psi_all(t - tau) - theta(t - 0.02))")
            terms += ["0.2*eta(t - 0.33)"] * self._has("variables")
            terms += ["0.2*push(t - tau)"] * (self._has("fields") and not self._has("delays on edges"))
        if self._has("table"):
            terms.append("0.1*load")
        if self._edges and self._maybe("variables on edges", 2):
            self._set(f"{self._edges}.variables.k", rate="cos(theta_j - theta) - k", noise="0.2", initial="uniform")
            self._set(f"{self._edges}.sums", plastic="weight*k*sin(theta_j - theta - a)")
            terms.append("0.3*plastic")
        if self._edges and self._maybe("laws on edges", 2):
            self._set(f"{self._edges}.sums", pull="weight*tanh(2*sin(theta_j - theta))")
            terms.append("0.3*pull")
        return terms

    def _add_torque(self, terms):
        terms = ["K*r*sin(psi - theta - a)", *terms]
        is_symmetric = self._has("phase differences only")
        if self._maybe("second harmonic", 2):
            terms.append("0.2*r2*sin(psi2 - 2*theta)")
        if not is_symmetric:
            terms.append("0.2*sin(t - theta)")
        if self._has("inertia") and not is_symmetric and self._maybe("velocity", 2):
            terms.append("0.1*tanh(-velocity)")
        if self._has("populations"):
            terms.append("0.2*r_one*sin(psi_one - theta)")
        self._set("interaction", torque=" + ".join(terms))
        if self._maybe("noises", 2):
            angle = "psi_all - theta" if is_symmetric else "theta"
            self._set("interaction", noise=f"0.2*sin({angle})", common_noise=f"0.1*cos({angle})")

    # The run: its size, its inputs, what happens in it and what it records.

    def _draw(self):
        self._table["seed"] = self._random.randrange(2**32)
        self._set("run", time=TIME)
        self._set("output", every=0.25)
        kind = self._kind()
        self._n = self._add_geometry()
        self._add_rotors()
        self._add_integrator()
        self._add_frequencies()
        earlier = self._add_start()
        {"basin": self._add_basin, "outages": self._add_outages, "rare": self._add_rare}.get(kind, lambda: None)()
        if kind == "sweep":
            self._add_sweep()
        self._add_protocol(kind)
        self._add_records(kind)
        self._add_scan()
        return Draw(self._table, self._shorter(), earlier, self._files, frozenset(self._features))

    def _has_delays(self):
        return self._has("delays on edges", "delays in formulas")

    def _kind(self):
        has_speeds = not self._has("motion: phase formula")
        if self._maybe("rare", 4, not self._has_delays() and not self._has("trips")):
            return "rare"
        if self._maybe("outages", 4, has_speeds and self._has("geometry: network")):
            return "outages"
        if self._maybe("basin", 7, has_speeds):
            return "basin"
        return "sweep" if self._maybe("sweep", 4) else "plain"

    def _add_geometry(self):
        """Give the geometry a size, and return the number of rotors."""
        shapes = SHAPES[size := self._pick("size", "large", "large", "large", "large", "small")]
        n = shapes[0][0]
        if self._has("geometry: mean field"):
            self._set("model", n=n)
        elif self._has("geometry: network"):
            directed, normalize = self._maybe("directed", 3), self._pick("normalize", "none", "degree", "mean-degree")
            self._set("network", file="edges.csv", directed=directed, normalize=normalize)
            self._files |= {name: self._edge_list(n) for name in ("edges.csv", "others.csv")}
        else:
            shape = shapes[self._pick("dimensions", 1, 2, 2, 3) - 1]
            is_long = self._has("geometry: long range")
            ends = self._pick("long-range ends" if is_long else "short-range ends", "open", "periodic")
            self._set("lattice", shape=shape, periodic=ends == "periodic")
            if is_long or (size == "large" and self._maybe("further neighbours", 2)):
                self._set("lattice", weight="d^(-1 - a)", **{} if is_long else {"radius": 2})
            n = int(np.prod(shape))
        return n

    def _edge_list(self, n):
        """Return a ring with one random chord from each node. Its lengths give delays of 0 to over 20 steps."""
        draws, lines = self._random, {}
        for node in range(n):
            for other in ((node + 1) % n, (node + draws.randrange(2, n - 1)) % n):
                length = draws.choice([0, 0.1, 0.8, 3]) * draws.random()
                lines.setdefault(frozenset((node, other)), f"{node},{other},{draws.uniform(0.2, 0.6):.3f},{length:.3f}")
        return "\n".join(["source,target,weight,length", *lines.values(), ""])

    def _add_rotors(self):
        n, draws, has_torque = self._n, self._random, not self._has("motion: phase formula")
        if self._has("populations"):
            self._set("populations.one", n=(first := draws.randrange(1, n)))
            self._set("populations.two", n=n - first)
            if has_torque and self._maybe("unlike populations", 2):
                self._set("populations.two", friction=1.5, temperature=0.2)
        if self._has("table"):
            columns = {"id": range(n), "load": [round(draws.uniform(-1, 1), 3) for _ in range(n)]}
            if self._has("inertia") and self._maybe("inertia in the table", 2):
                columns["inertia"] = draws.choices([1, 2.5] if self._has("velocity") else [0, 1, 2.5], k=n)
            rows = [columns, *zip(*columns.values(), strict=True)]
            self._files["rotors.csv"] = "".join(",".join(map(str, row)) + "\n" for row in rows)
            self._set("oscillators", file="rotors.csv")

    def _add_integrator(self):
        if not self._maybe("default step", 6):
            self._set("integrator", dt=DT)
        needs_stages = self._has_delays() or self._has(
            "variables", "shared variable", "variables on edges", "noises", "velocity", "inertia in the table"
        )
        if self._has("inertia") and (self._is_careless or not needs_stages):
            self._set("integrator", scheme=self._pick("scheme", "gjf4", "symplectic4", "paper", "baoab", "exponential"))
        has_laws = self._has("laws on edges", "variables on edges", "trips", "outages")
        can_turn = self._has("motion: default torque", "phase differences only")
        if self._maybe("rotating frame", 2, can_turn and not (has_laws and self._has("delays on edges"))):
            self._set("integrator", frame="rotating")

    def _add_frequencies(self):
        source = self._pick("frequencies", "drawn", "quantiles", "formula")
        keys = {
            "drawn": {"distribution": "uniform"},
            "quantiles": {"sampling": "quantile"},
            "formula": {"formula": "index/N + normal"},
        }
        self._set("frequencies", **keys[source])
        # The frame turns with the median frequency, so without a mean it would stand still.
        if self._has("rotating frame") or self._maybe(
            "frequencies about a mean", 4, not self._has("motion: phase formula")
        ):
            self._set("frequencies", mean=1.5)

    def _add_start(self):
        """Choose the initial state. If that is an earlier result, return the run that makes it."""
        if self._has_delays() and self._maybe("free history", 2, not self._has("motion: phase formula")):
            self._set("initial", history="free")
        if self._maybe("start from a result", 6):
            earlier = copy.deepcopy(self._table) | {"run": {"time": 0.5}}
            self._set("initial", file="earlier.h5")
            return earlier
        can_lock = self._has("motion: default torque") and not self._has("free history", "geometry: long range")
        is_turning_late = self._has_delays() and "mean" in self._table["frequencies"]
        if self._maybe("locked start", 3, can_lock and not is_turning_late):
            self._set("model", sigma=0 if self._has_delays() else 0.002)
            self._set("initial", state="locked")
        elif self._maybe("start formulas", 2):
            self._set("initial", theta="2*pi*index/N + 2*uniform")
            if self._has("inertia"):
                self._set("initial", velocity="0.3*normal")
        else:
            self._set("initial", state=self._pick("state", "incoherent", "incoherent", "synchronized"))
        return None

    def _nodes(self):
        """Return a rotor of each rank."""
        return [1, self._n // 2 + 1, self._n - 2]

    def _add_basin(self):
        self._set("basin", nodes=self._nodes(), trials=4, theta=[-3, 3], tolerance=1, limit=2)
        if self._has("inertia") and not self._has("inertia in the table"):
            self._set("basin", velocity=[-2, 2])
        if self._maybe("replayed kick", 3):
            self._set("basin", replay=[self._n - 2, 1])

    def _add_outages(self):
        self._set("outages", lines=[[node, node + 1] for node in self._nodes()], time=0.3, tolerance=1)
        if self._maybe("restored line", 2):
            self._set("outages", duration=0.6)

    def _add_rare(self):
        self._set("run", time=10)
        self._set("rare", target=0.6 if self._has("size: small") else 0.07, trials=20)
        sides = len(self._table.get("lattice", {}).get("shape", ()))
        targets = {"winding": 1} if sides == 1 else {"vortices": 0.01} if sides == 2 else {}
        for feature, name in {"variables": "eta", "shared variable": "gain", "recorded field": "shown"}.items():
            targets |= {name: 0.1} if self._has(feature) else {}
        if targets and self._maybe("rare observable", 2):
            name = self._random.choice(list(targets))
            self._set("rare", observable=name, target=targets[name])

    def _add_sweep(self):
        del self._table["run"]["time"]
        parameter = "tau" if self._has_delays() and self._maybe("swept delay", 2) else "coupling"
        if self._has("motion: phase formula") and parameter == "coupling":
            parameter = "a"
        self._set("sweep", parameter=parameter, start=0.3, stop=0.7, points=2, settle=0.25, measure=0.5)

    def _add_protocol(self, kind):
        is_ordinary = kind in ("plain", "sweep")
        if self._maybe("replicas", 2, is_ordinary):
            self._set("run", replicas=19 if self._has("size: small") else 3)
        if self._maybe("events", 2, kind != "rare"):
            events = [{"time": 0.4, "node": self._n - 2, "omega": 1.5}]
            swept = self._table.get("sweep", {}).get("parameter")
            names = ["a"] * (not self._has("motion: default torque")) + ["tau"] * self._has_delays()
            names += ["temperature"] * (not self._has("motion: phase formula"))
            if changes := {name: 0.61 for name in names if name != swept}:
                events.append({"time": 0.65, "set": changes})
            if self._has("geometry: network"):
                events.append({"time": 0.8, "line": [self._n - 1, 0], "weight": 0})
            self._table["events"] = events
        if self._maybe("lyapunov", 3, is_ordinary):
            self._set("lyapunov", count=2, **{} if kind == "sweep" else {"settle": 0.5})
        if self._maybe("stop_above", 3, kind == "plain" and not self._has("lyapunov")):
            self._set("run", stop_above=0.4 if self._has("size: small") else 0.035)

    def _add_records(self, kind):
        has_series = kind in ("plain", "sweep") or self._has("replayed kick")
        if self._maybe("probes", 2, has_series):
            self._set("output", probes=self._nodes())
        if self._maybe("snapshots", 2, has_series):
            self._set("output", snapshot_every=0.75)
        if self._maybe("mean frequencies", 3, has_series):
            self._set("output", mean_frequency_from=0.5)
        if self._maybe("harmonics", 4, has_series):
            self._set("output", harmonics=3)
        # The pairs of a large system take 56 MB for each replica.
        if self._maybe("pairs", 3, kind == "plain" and (self._has("size: small") or not self._has("replicas"))):
            self._set("pairs", **{"from": 0.5})
        sides = len(self._table.get("lattice", {}).get("shape", ()))
        has_energy = self._has("motion: default torque") and not self._has_delays()
        fitting = {
            "vortices": sides == 2,
            "winding": sides == 1,
            "helicity": self._has("geometry: short range") and has_energy,
            "structure_factor": sides > 0,
            "mean_frequency": kind == "sweep" and not self._has("mean frequencies"),
        }
        if names := [name for name, fits in fitting.items() if self._maybe(name, 2, fits and has_series)]:
            self._set("output", observables=names)

    def _add_scan(self):
        if not self._maybe("scan", 3, not self._has("pairs") or self._has("size: small")):
            return
        table, scans = self._table, {"seed": [1, 2], "model.sigma": [0.001, 0.003]}
        if self._has("geometry: network"):
            scans["network.file"] = ["edges.csv", "others.csv"]
        elif "lattice" in table:
            scans["lattice.periodic"] = [True, False]
        if "events" in table:
            scans["events[1].time"] = [0.1, 1.0]
        if "rare" not in table and not self._has("start from a result", "frequencies: formula"):
            scans["frequencies.distribution"] = ["gaussian", "uniform"]
        if "lattice" in table and not self._has("populations", "table", "start from a result"):
            shape = table["lattice"]["shape"]
            scans["lattice.shape"] = [shape, [shape[0] + 1, *shape[1:]]]
        # The keys that were added last apply most seldom, so they are favoured.
        key = self._random.choices(list(scans), range(1, len(scans) + 1))[0]
        self._table["scan"] = {key: scans[key]}

    def _shorter(self):
        """Return a part of the run that --resume can enlarge. A default step could change with the run's length."""
        table = copy.deepcopy(self._table)
        can_grow = not self._has("rare", "outages", "replayed kick", "default step")
        if can_grow and self._has("basin", "replicas") and self._maybe("added trials or replicas", 2):
            table["basin" if self._has("basin") else "run"]["trials" if self._has("basin") else "replicas"] = 2
        if can_grow and not self._has("basin", "sweep") and self._maybe("lengthened", 2):
            # A structure factor is a mean over the second half, which must not have begun yet.
            table["run"]["time"] = 0.85 if self._has("structure_factor") else 1.1
        return table
