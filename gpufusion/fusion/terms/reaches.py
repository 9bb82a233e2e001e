"""Reaches in space: how alike a term is at two places."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from gpufusion._errors import InputError
from gpufusion.backend import Array, Backend
from gpufusion.bases.roots import SpaceRoot, field_root
from gpufusion.bases.space import FARTHEST, SpatialBasis, correlation
from gpufusion.fusion.terms.grid import Grid
from gpufusion.fusion.terms.priors import Parameter, Parametric, Values


@dataclass(frozen=True, eq=False)
class Reach(Parametric, ABC):
    @abstractmethod
    def between(self, values: Values, first: Grid, second: Grid) -> np.ndarray:
        """The covariance (B or 1, n1, n2) between two sets of places, for a variance of one."""

    def diagonal(self, values: Values, grid: Grid) -> np.ndarray:
        """Each place's variance, (B or 1, n or 1, 1)."""
        return np.ones((1, 1, 1))

    def root(self, values: Values, grid: Grid, backend: Backend) -> SpaceRoot:
        """What draws it, for one setting. The ``grid`` lists its sites first, as the anchors."""
        raise InputError(f"The reach {type(self).__name__} has no joint draws. Give it a `root`.")


@dataclass(frozen=True)
class Lake(Reach):
    """The same all over the lake."""

    def between(self, values: Values, first: Grid, second: Grid) -> np.ndarray:
        return np.ones((1, len(first.site), len(second.site)))

    def root(self, values: Values, grid: Grid, backend: Backend) -> SpaceRoot:
        """Its one row stands for every place."""
        return SpaceRoot(1, np.ones((grid.sites, 1)), lambda weights: weights)


@dataclass(frozen=True)
class Site(Reach):
    """Each place's own, which says nothing of any other."""

    def between(self, values: Values, first: Grid, second: Grid) -> np.ndarray:
        return ((first.site[:, None] == second.site) & (second.site >= 0))[None].astype(float)

    def root(self, values: Values, grid: Grid, backend: Backend) -> SpaceRoot:
        return SpaceRoot(len(grid.site), np.eye(grid.sites), lambda weights: weights)


@dataclass(frozen=True)
class Field(Reach):
    """Alike at places near each other: ``correlation(decay x distance)``."""

    family: str
    decay: Parameter

    def between(self, values: Values, first: Grid, second: Grid) -> np.ndarray:
        scaled = self.decay.of(values) * cdist(first.points, second.points)
        return correlation(self.family, np.minimum(scaled, FARTHEST))

    def root(self, values: Values, grid: Grid, backend: Backend) -> SpaceRoot:
        points = self.decay.of(values).item() * (grid.points - grid.points[0])
        return field_root(self.family, points, grid.sites, backend)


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
        return grid.once(self, lambda _: self.basis.evaluate(grid.points))

    def between(self, values: Values, first: Grid, second: Grid) -> np.ndarray:
        return (self.functions(first).T @ self.functions(second))[None]

    def lost(self, grid: Grid) -> np.ndarray:
        """Each place's loss beyond ``usual_loss`` (n,), which is zero at the sites."""
        if self.usual_loss is None:
            return np.zeros(len(grid.site))
        excess = self.basis.lost_variance(grid.points) - self.usual_loss
        return np.maximum(excess, 0.0) * (grid.site < 0)

    def diagonal(self, values: Values, grid: Grid) -> np.ndarray:
        return ((self.functions(grid) ** 2).sum(axis=0) + self.lost(grid))[None, :, None]

    def lost_root(self, grid: Grid, backend: Backend) -> SpaceRoot:
        """What draws the `lost` part: the parent field, given that it is zero at the knots."""
        basis, lost, xp = self.basis, self.lost(grid), backend.xp
        if not lost.any():
            return SpaceRoot(0, np.zeros((grid.sites, 0)), lambda weights: 0.0)
        knots = len(basis.knots)
        points = basis.decay * (np.vstack([basis.knots, grid.points]) - basis.knots[0])
        parent = field_root(basis.family, points, knots, backend)
        share = lost / np.maximum(basis.lost_variance(grid.points), 1e-12)
        scale = backend.to_device(np.sqrt(share)[:, None])

        def apply(weights: Array) -> Array:
            pinned = xp.concatenate([xp.zeros((knots, weights.shape[1])), weights])
            return scale * parent.apply(pinned)[knots:]

        return SpaceRoot(len(lost), np.zeros((grid.sites, 0)), apply)

    def root(self, values: Values, grid: Grid, backend: Backend) -> SpaceRoot:
        functions, lost = self.functions(grid).T, self.lost_root(grid, backend)
        rank, on_device = functions.shape[1], backend.to_device(functions)
        return SpaceRoot(
            rank + lost.size,
            functions[: grid.sites],
            lambda weights: on_device @ weights[:rank] + lost.apply(weights[rank:]),
        )
