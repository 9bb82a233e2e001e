"""Where and when terms are evaluated."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Grid:
    """Every one of n places on every one of T days."""

    points: np.ndarray  # (n, dimensions): in km, or the input's own coordinates
    site: np.ndarray  # (n,): which of the response's sites each place is, or -1
    covariates: tuple[np.ndarray, ...]  # (n, its dates) each: at the place's pixel, NaN in gaps
    days: np.ndarray  # (T,)
    pixels: tuple[np.ndarray, ...] = ()  # (n,) each: that pixel, or -1 beyond the covariate's reach
    _known: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.points), len(self.days)

    @property
    def sites(self) -> int:
        """How many of the places are sites."""
        return int((self.site >= 0).sum())

    @property
    def covariate(self) -> np.ndarray:
        """The first."""
        return self.covariates[0]

    def take(
        self, places: np.ndarray | slice = slice(None), dates: np.ndarray | slice = slice(None)
    ) -> "Grid":
        covariates = tuple(values[places] for values in self.covariates)
        pixels = tuple(indices[places] for indices in self.pixels)
        return Grid(self.points[places], self.site[places], covariates, self.days[dates], pixels)

    def once(self, key: Hashable, compute: Callable[["Grid"], Result]) -> Result:
        """``compute(self)``, remembered for the other terms that need it."""
        if key not in self._known:
            self._known[key] = compute(self)
        return self._known[key]
