"""Reaches in space: how alike a term is at two places."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from gpufusion.bases.space import SpatialBasis, correlation
from gpufusion.fusion.terms.grid import Grid
from gpufusion.fusion.terms.priors import Parameter, Parametric, Values

# Decay times distance is capped here, as subnormal numbers slow every later product.
_FARTHEST = 30.0


@dataclass(frozen=True, eq=False)
class Reach(Parametric, ABC):
    @abstractmethod
    def between(self, values: Values, first: Grid, second: Grid) -> np.ndarray:
        """The covariance (B or 1, n1, n2) between two sets of places, for a variance of one."""

    def own(self, values: Values, grid: Grid) -> np.ndarray:
        """Each place's variance, (B or 1, n or 1, 1)."""
        return np.ones((1, 1, 1))


@dataclass(frozen=True)
class Lake(Reach):
    """The same all over the lake."""

    def between(self, values: Values, first: Grid, second: Grid) -> np.ndarray:
        return np.ones((1, len(first.site), len(second.site)))


@dataclass(frozen=True)
class Site(Reach):
    """Each place's own, which says nothing of any other."""

    def between(self, values: Values, first: Grid, second: Grid) -> np.ndarray:
        return ((first.site[:, None] == second.site) & (second.site >= 0))[None].astype(float)


@dataclass(frozen=True)
class Field(Reach):
    """Alike at places near each other: ``correlation(decay x distance)``."""

    family: str
    decay: Parameter

    def between(self, values: Values, first: Grid, second: Grid) -> np.ndarray:
        scaled = self.decay.of(values) * cdist(first.points, second.points)
        return correlation(self.family, np.minimum(scaled, _FARTHEST))


@dataclass(frozen=True, eq=False)
class KnotField(Reach):
    """A field through its values at knots: ``A(s)'A(s')``, for the functions A of ``basis``.

    The knots miss a share ``lost(s)`` of the field's variance. At the sites that is independent
    from one to the next, so the fitted site terms already hold its mean, ``usual_loss``. Any other
    place has the excess over that as well. Without ``usual_loss``, the field is A'A and no more.
    """

    basis: SpatialBasis
    usual_loss: float | None = None

    def functions(self, grid: Grid) -> np.ndarray:
        """A, (r, n)."""
        return grid.once(self, lambda own: self.basis.evaluate(own.points))

    def between(self, values: Values, first: Grid, second: Grid) -> np.ndarray:
        return (self.functions(first).T @ self.functions(second))[None]

    def lost(self, grid: Grid) -> np.ndarray:
        """That excess, (n,)."""
        if self.usual_loss is None:
            return np.zeros(len(grid.site))
        excess = self.basis.lost_variance(grid.points) - self.usual_loss
        return np.maximum(excess, 0.0) * (grid.site < 0)

    def own(self, values: Values, grid: Grid) -> np.ndarray:
        return ((self.functions(grid) ** 2).sum(axis=0) + self.lost(grid))[None, :, None]
