"""A sample's own error."""

from dataclasses import dataclass, field

import numpy as np

from gpufusion.fusion.terms.priors import Parameter
from gpufusion.io.storage import Stored
from gpufusion.output.predictive import NORMAL, Tails

# The noise's variance in each class of sample, over that in the first.
CLASSES = 3.0 ** np.arange(5)
# The scale of a gross error's Cauchy distribution, in standard units. It is wide enough to hold no
# preference among the values that the lake has, and its tails reach a slip of any size.
_GROSS_SCALE = 3.0
# Gauss-Hermite points for a station's uncertain variance.
_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


def class_shares(tail: float | np.ndarray) -> np.ndarray:
    """The probabilities (..., classes), each ``tail`` times the one before."""
    shares = np.asarray(tail)[..., None] ** np.arange(len(CLASSES))
    return shares / shares.sum(axis=-1, keepdims=True)


def gross_density(values: np.ndarray) -> np.ndarray:
    """Of a gross error's value, in standard units."""
    return _GROSS_SCALE / (np.pi * (_GROSS_SCALE**2 + values**2))


@dataclass(frozen=True, eq=False)
class Noise(Stored):
    """Independent and normal. The mean of c observations has ``variance / c``."""

    variance: Parameter

    @property
    def shares(self) -> np.ndarray:
        """The probabilities of the first few `CLASSES`."""
        return np.ones(1)

    @property
    def gross_share(self) -> float:
        return 0.0

    def ratio(self, site: np.ndarray) -> np.ndarray:
        """The first class's variance at these sites (n,), over ``variance``."""
        return np.ones(len(site))

    def at(self, site: np.ndarray) -> tuple[np.ndarray, Tails]:
        """A sound sample's variance (n,) over ``variance``, and its tails.

        The places are all sites, or all -1.
        """
        return np.ones(len(site)), NORMAL


@dataclass(frozen=True, eq=False)
class RobustNoise(Noise):
    """Heavy tails, gross errors, and a variance for each station.

    With probability ``gross``, a sample is a Cauchy number that says nothing of the lake. Otherwise
    it is in class k with a probability in proportion to ``tail^k``, and at site s its error is

        N(0, variance x exp(eta_s) x 3^k / c),    where eta_s ~ N(0, spread^2)

    That falls off like Student's t on ``-2 log(tail) / log(3)`` degrees of freedom, and is normal
    at a ``tail`` of zero. An engine learns all the fields but the first.

    Args:
        etas: The mean of each site's eta, and last that of any other place.
        doubts: Their standard deviations.
    """

    tail: float = 0.0
    gross: float = 0.002
    spread: float = 0.0
    etas: np.ndarray = field(default_factory=lambda: np.zeros(1))
    doubts: np.ndarray = field(default_factory=lambda: np.zeros(1))

    @property
    def shares(self) -> np.ndarray:
        return class_shares(self.tail)

    @property
    def gross_share(self) -> float:
        return self.gross

    def row(self, site: np.ndarray) -> np.ndarray:
        """Into ``etas``. A site beyond those that were learned counts as any other place."""
        return np.minimum(site, len(self.etas) - 1)

    def ratio(self, site: np.ndarray) -> np.ndarray:
        return np.exp(self.etas[self.row(site)])

    def at(self, site: np.ndarray) -> tuple[np.ndarray, Tails]:
        # The sites share one shape, so that one table gives all their quantiles.
        usual = self.doubts[-1] if site[0] < 0 else np.sqrt(np.mean(self.doubts[:-1] ** 2))
        shares = np.outer(self.shares, _WEIGHTS / _WEIGHTS.sum())
        tails = Tails.of(shares, np.outer(CLASSES, np.exp(usual * _POINTS)))
        doubt = np.exp(self.doubts[self.row(site)] ** 2 / 2)
        return self.ratio(site) * doubt * (self.shares @ CLASSES), tails
