"""A tile, which is up to 512 consecutive values of a row: where its numbers lie, and what accelerates it."""

from typing import Any, NamedTuple

from mpisync.kernels.elementary import cos_of, signed, unsigned_sin_of
from mpisync.kernels.jit import inlined
from mpisync.kernels.job import DRIVE, MOBILITY, TERMS, TILE, Job
from mpisync.kernels.memory import is_pointer, load_like, numbers_at, operands_at, prefetch, rows_at, store
from mpisync.kernels.moves import Terms
from mpisync.kernels.simd import Lanes, Pointer, fma

Linear = tuple[Any, Any, Any, Any]  # These operands are the factors of cos θ, sin θ, ω and 1 in the acceleration.


class Tile(NamedTuple):
    theta: Pointer
    velocity: Pointer
    omega: Pointer
    cos: Pointer
    sin: Pointer


@inlined
def tile_of(job: Job, row: int, start: int) -> Tile:
    state, phasors, at = job.state, job.phasors, row * job.layout.pitch + start
    phasor = 0 if phasors.recomputed else row * phasors.pitch + start
    return Tile(state.theta + at, state.velocity + at, state.omega + at, phasors.cos + phasor, phasors.sin + phasor)


@inlined
def lag_of(job: Job) -> int:
    return job.geometry.lag if job.geometry else 0


@inlined
def shared_terms(job: Job, row: int, step: int, start: int) -> Terms:
    """Return the terms of identical rotors, as numbers."""
    return numbers_at(job.leg.terms + (row * job.leg.terms_pitch + TERMS * (step > job.clock.leg_start)), TERMS)


@inlined
def own_terms(job: Job, row: int, step: int, start: int) -> Terms:
    """Return the terms of heterogeneous rotors, as pointers to the tile's values."""
    return rows_at(job.leg.term_rows + TERMS * (step > job.clock.leg_start), TERMS, start)


@inlined
def store_cos_sin(tile: Tile, i: int, turns: Lanes) -> None:
    """Store the cosines and then the sines. The phases are loaded again, so that AVX2's registers hold everything."""
    store(tile.cos, i, cos_of(turns))
    store(tile.sin, i, signed(unsigned_sin_of(turns), load_like(tile.theta, i, turns)))


@inlined
def prefetch_state(tile: Tile, i: int, like: Lanes) -> None:
    prefetch(tile.theta, i, like)
    prefetch(tile.velocity, i, like)
    prefetch(tile.omega, i, like)


@inlined
def prefetch_variables(job: Job, at: int, like: Lanes) -> None:
    for row in range(job.state.variable_rows):
        prefetch(job.state.variables[row], at, like)


@inlined
def prefetch_next(tile: Tile, i: int, lag: int, like: Lanes) -> None:
    """Fetch the next tile that will move, and its neighbours' phasors, while the present loop only computes."""
    prefetch_state(tile, i + TILE + lag, like)
    prefetch(tile.cos, i + TILE + 2 * lag, like)
    prefetch(tile.sin, i + TILE + 2 * lag, like)


@inlined
def acceleration(tile: Tile, i: int, linear: Linear, terms: Terms, like: Lanes) -> Lanes:
    return acceleration_at(load_like(tile.cos, i, like), load_like(tile.sin, i, like), tile, i, linear, terms)


@inlined
def acceleration_at(cos: Lanes, sin: Lanes, tile: Tile, i: int, linear: Linear, terms: Terms) -> Lanes:
    """Return the acceleration without friction and noise. Heterogeneous rotors apply their own mobility and drive."""
    omega, factors = load_like(tile.omega, i, cos), operands_at(linear, i, cos)
    a = fma(cos, factors[0], fma(sin, factors[1], fma(omega, factors[2], factors[3])))
    if is_pointer(terms[0]):
        own = operands_at(terms, i, cos)
        return fma(a, own[MOBILITY], omega * own[DRIVE])
    return a
