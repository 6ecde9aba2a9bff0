"""The curve of self-consistent states in the plane of σ and r."""

from dataclasses import dataclass, field

from mpisync.theory.arguments import Array, TheoryError
from mpisync.theory.distributions import Distribution, DistributionLike, resolve


@dataclass(frozen=True, eq=False)
class Branch:
    """Stationary states in the order of ascending r. The arrays are read-only.

    `stable` marks the part on which r falls with σ, where a slow change of r dies out; oscillations are
    not tested. (`sigma_coh`, `r_coh`) is the point of largest σ, and `error` the estimated error of `sigma_coh`.
    """

    sigma: Array = field(repr=False)
    r: Array = field(repr=False)
    stable: Array = field(repr=False)
    sigma_coh: float
    r_coh: float
    error: float

    def __post_init__(self) -> None:
        for array in (self.sigma, self.r, self.stable):
            array.setflags(write=False)  # branches are cached


def symmetric(distribution: DistributionLike) -> Distribution:
    g = resolve(distribution)
    if not g.symmetric:
        raise TheoryError(
            "the synchronized state is computed only for symmetric distributions, and these frequencies are not "
            "symmetric about their median; use evolve, which takes any frequencies, or a simulation"
        )
    return g
