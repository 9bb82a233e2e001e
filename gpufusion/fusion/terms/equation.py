"""Terms, and the equation that is their sum."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpufusion._errors import InputError
from gpufusion.fusion.spatial import coordinates
from gpufusion.fusion.terms.grid import Grid
from gpufusion.fusion.terms.noise import Noise
from gpufusion.fusion.terms.priors import Coefficients, Fixed, Parameter, Prior, Values
from gpufusion.fusion.terms.reaches import Lake, Reach
from gpufusion.fusion.terms.regressors import Column, Regressor
from gpufusion.fusion.terms.shapes import Constant, Shape
from gpufusion.io.storage import Stored
from gpufusion.prepare.problem import Places, Problem
from gpufusion.prepare.scaler import Scaler


@dataclass(frozen=True, eq=False)
class Term(Stored):
    """``sum over k of x_k(s, t) g_k(s, t)``, for independent Gaussian processes g_k.

    Args:
        name: Of the term, and of its variance.
        shape: How g varies in time.
        reach: How g varies in space.
        prior: Of g's variance. `Coefficients` makes the term a plain regression, whose g are
            constant, lake-wide slopes with that joint prior.
        regressor: Gives the x. If there is none, the term is g itself.
    """

    name: str
    shape: Shape
    reach: Reach
    prior: Prior | Coefficients
    regressor: Regressor | None = None

    def __post_init__(self) -> None:
        plain = isinstance(self.shape, Constant) and isinstance(self.reach, Lake)
        if isinstance(self.prior, Coefficients) and not plain:
            raise InputError(f"The term {self.name} has slopes. Make it Constant and Lake-wide.")

    @cached_property
    def variance(self) -> Parameter:
        assert not isinstance(self.prior, Coefficients)
        return Parameter(self.name, self.prior)

    def columns(self, grid: Grid) -> list[Column]:
        regressor = self.regressor
        return [Column()] if regressor is None else grid.once(regressor, regressor.columns)

    def own_variance(self, values: Values, grid: Grid) -> np.ndarray:
        """Before any data, (B or 1, n or 1, T or 1)."""
        squares = sum(column.values**2 for column in self.columns(grid))
        unit = self.shape.diagonal(values, grid.days) * self.reach.diagonal(values, grid)
        return self.variance.of(values) * unit * squares

    def fixed(self, values: Values) -> "Term":
        """The same term, with its variance and its shape known."""
        known = Fixed(self.variance.of(values).item())
        return replace(self, shape=self.shape.fixed(values), prior=known)


@dataclass(frozen=True, eq=False)
class Equation(Stored):
    """``(y - centre) / scale = sum of the terms + noise``."""

    terms: tuple[Term, ...]
    noise: Noise
    scaler: Scaler
    in_km: bool  # whether distances are kilometres, or in the input's own coordinates

    def __post_init__(self) -> None:
        names = [term.name for term in self.terms] + [self.noise.variance.name]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise InputError(f"Two terms are named {min(repeated)}. Give each its own name.")

    @property
    def regressions(self) -> list[Term]:
        return [term for term in self.terms if isinstance(term.prior, Coefficients)]

    @property
    def processes(self) -> list[Term]:
        """The other terms, each of which has a variance."""
        return [term for term in self.terms if not isinstance(term.prior, Coefficients)]

    @cached_property
    def variances(self) -> list[Parameter]:
        """Those that are not known."""
        every = [term.variance for term in self.processes] + [self.noise.variance]
        return [parameter for parameter in every if parameter.free]

    @cached_property
    def parameters(self) -> list[Parameter]:
        """All that is not known: the variances, then the time scales and the decays."""
        parts = [part for term in self.processes for part in (term.shape, term.reach)]
        scales = {parameter.name: parameter for part in parts for parameter in part.parameters}
        return [*self.variances, *scales.values()]

    def values(self, logs: np.ndarray) -> Values:
        """The `parameters` by name, from their logarithms (B, p) or (p,)."""
        columns = np.exp(np.atleast_2d(logs)).T
        return {p.name: column for p, column in zip(self.parameters, columns, strict=True)}

    @cached_property
    def slopes(self) -> Coefficients:
        """The prior of all the regressions' slopes together."""
        priors = [term.prior for term in self.terms if isinstance(term.prior, Coefficients)]
        mean = np.concatenate([np.empty(0), *(prior.mean for prior in priors)])
        covariance = np.zeros((len(mean), len(mean)))
        for prior, span in zip(priors, self._spans.values(), strict=True):
            covariance[span, span] = prior.covariance
        return Coefficients(mean, covariance)

    @property
    def _spans(self) -> dict[str, slice]:
        """Where each regression's slopes lie among them all."""
        spans, first = {}, 0
        for term in self.regressions:
            assert isinstance(term.prior, Coefficients)
            last = first + len(term.prior.mean)
            spans[term.name] = slice(first, last)
            first = last
        return spans

    def by_regression(self, slopes: np.ndarray) -> dict[str, np.ndarray]:
        """Values for all the slopes (K,), as those of each regression."""
        return {name: slopes[span] for name, span in self._spans.items()}

    def design(self, grid: Grid) -> list[np.ndarray]:
        """The K columns that the slopes multiply, (n or 1, T or 1) each."""
        return [column.values for term in self.regressions for column in term.columns(grid)]

    def known_mean(self, grid: Grid) -> np.ndarray:
        """The regressions at their prior means, (n, T)."""
        total = np.zeros(grid.shape)
        for slope, column in zip(self.slopes.mean, self.design(grid), strict=True):
            total += slope * column
        return total

    def error_variance(self, grid: Grid, squares: np.ndarray) -> np.ndarray | float:
        """What errors in the regressions' columns add, given each slope's mean square (K,)."""
        by_name = self.by_regression(squares)
        return sum(
            term.regressor.error_variance(grid, by_name[term.name])
            for term in self.regressions
            if term.regressor is not None
        )

    def grid(self, problem: Problem, places: Places, days: np.ndarray) -> Grid:
        return make_grid(problem, places, days, self.in_km)


def make_grid(problem: Problem, places: Places, days: np.ndarray, in_km: bool) -> Grid:
    points = coordinates(problem, places.xy, in_km)
    return Grid(points, places.site, problem.covariates_at(places), days, problem.pixels_at(places))
