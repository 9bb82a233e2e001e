"""The response as a list of observations."""

from dataclasses import dataclass, fields, replace

import numpy as np

from gpufusion.fusion.terms import Equation, Grid
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.scaler import Scaler


@dataclass(frozen=True, eq=False)
class Observations:
    """In standard units, and sorted by site, then date."""

    grid: Grid  # the sites and the dates that have any
    site: np.ndarray  # (N,): indices into the grid
    date: np.ndarray  # (N,)
    values: np.ndarray  # (N,): each the mean of `count` samples
    count: np.ndarray  # (N,): below one for a value that is noisier than the rest
    scatter: np.ndarray  # (N,): those samples' sum of squares about their mean
    repeats: np.ndarray  # (N,): the degrees of freedom in that
    side: np.ndarray  # (N,): -1 or 1 where the value is only a bound, as in `Problem`
    excess: np.ndarray  # (N,): a known variance of each one's error, beside the noise's

    @classmethod
    def of(cls, equation: Equation, problem: Problem) -> "Observations":
        grid = equation.grid(problem, problem.sites, problem.response_days)
        return cls.on(grid, equation.scaler, problem)

    @classmethod
    def on(cls, grid: Grid, scaler: Scaler, problem: Problem) -> "Observations":
        """``grid`` is the problem's sites on the response's days."""
        seen = np.nonzero(problem.count)
        values, scatter = scaler.standardise(problem.response[seen]), problem.scatter[seen]
        count, zeros = problem.count[seen], np.zeros(len(values))
        return cls(
            grid,
            site=seen[0],
            date=seen[1],
            values=values,
            count=count,
            scatter=scatter / scaler.scale**2,
            repeats=np.ceil(count) - 1,
            side=zeros if problem.side is None else problem.side[seen].astype(float),
            excess=zeros,
        )

    @classmethod
    def single(
        cls, grid: Grid, table: np.ndarray, site: np.ndarray, date: np.ndarray
    ) -> "Observations":
        """Some cells of a ``table`` (n, T) on the ``grid``, each of them one sample."""
        order = np.lexsort([date, site])
        site, date = site[order], date[order]
        zeros = np.zeros(len(order))
        return cls(
            grid,
            site=site,
            date=date,
            values=table[site, date],
            count=np.ones(len(order)),
            scatter=zeros,
            repeats=zeros,
            side=zeros,
            excess=zeros,
        )._on_own_grid()

    def __len__(self) -> int:
        return len(self.values)

    def rows(self, site: np.ndarray, date: np.ndarray) -> np.ndarray:
        """Which observations these are."""
        dates = len(self.grid.days)
        return np.searchsorted(self.site * dates + self.date, site * dates + date)

    def take(self, rows: np.ndarray) -> "Observations":
        """Some of them, on a grid of their own. ``rows`` are ascending."""
        if len(rows) == len(self):
            return self
        arrays = (getattr(self, field.name) for field in fields(self)[1:])
        return Observations(self.grid, *(array[rows] for array in arrays))._on_own_grid()

    def _on_own_grid(self) -> "Observations":
        sites, site = np.unique(self.site, return_inverse=True)
        dates, date = np.unique(self.date, return_inverse=True)
        return replace(self, grid=self.grid.take(sites, dates), site=site, date=date)

    def gather(self, columns: list[np.ndarray]) -> np.ndarray:
        """Values on the grid, (n or 1, T or 1) each, at the observations: (k, N)."""
        picked = [np.broadcast_to(x, self.grid.shape)[self.site, self.date] for x in columns]
        return np.array(picked).reshape(len(columns), len(self))

    def to_table(self, vectors: np.ndarray) -> np.ndarray:
        """Values at the observations (..., N), as (..., T, n) with zeros in the gaps."""
        table = np.zeros((*vectors.shape[:-1], *self.grid.shape[::-1]))
        table[..., self.date, self.site] = vectors
        return table
