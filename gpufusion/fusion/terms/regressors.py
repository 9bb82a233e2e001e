"""Regressors: the known values that a term is multiplied by."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpufusion.bases.time import TimeBasis
from gpufusion.fusion.terms.grid import Grid
from gpufusion.io.storage import Stored


class Column(NamedTuple):
    """``x(s, t) = time(t) x place(s, t)``. A factor that is left out is one.

    Give all that depends on the date alone as ``time``, since that costs the engines nothing.
    """

    time: np.ndarray | None = None  # (T,)
    place: np.ndarray | None = None  # (n, T), or (n, 1)

    @property
    def values(self) -> np.ndarray:
        """(n or 1, T or 1)."""
        time = np.ones((1, 1)) if self.time is None else self.time[None]
        if self.place is None:
            return time
        return self.place if self.time is None else time * self.place


@dataclass(frozen=True, eq=False)
class Regressor(Stored, ABC):
    @abstractmethod
    def columns(self, grid: Grid) -> list[Column]:
        """Its K columns."""

    def error_variance(self, grid: Grid, squares: np.ndarray) -> np.ndarray | float:
        """What errors in the columns add to a prediction's variance, (n, T).

        ``squares`` (K,) is the mean square of each column's slope.
        """
        return 0.0


@dataclass(frozen=True, eq=False)
class Curve(Regressor):
    """One fixed curve in time, as the ``coefficients`` (m,) of a basis."""

    functions: TimeBasis
    coefficients: np.ndarray

    def columns(self, grid: Grid) -> list[Column]:
        return [Column(self.functions.evaluate(grid.days) @ self.coefficients)]
