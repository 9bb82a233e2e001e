"""Which of the sweep's specialised steps samples each term."""

from dataclasses import dataclass
from types import NoneType
from typing import NamedTuple

import numpy as np

from gpufusion._errors import InputError
from gpufusion.bases.time import TimeBasis
from gpufusion.fusion.terms import (
    Basis,
    Coefficients,
    Column,
    Constant,
    Curve,
    Day,
    Equation,
    Grid,
    KnotField,
    Lake,
    Parameter,
    Regressor,
    Site,
    Stationary,
    Term,
)


@dataclass(frozen=True, eq=False)
class UnknownCurves(Regressor):
    """The covariate's curves ``d_j(s) B_j(t)``, whose coefficients are sampled too.

    The covariate is their sum plus ``noise``. The slope on them varies about one.
    """

    noise: Parameter

    def columns(self, grid: Grid) -> list[Column]:
        raise InputError("The covariate's curves are unknown. Use --engine gibbs.")


class PatternTerms(NamedTuple):
    """The terms NAME_field and NAME_site, and perhaps NAME_slope, on one curve in time."""

    name: str
    coefficients: np.ndarray  # (m,): of that curve
    field: Term
    site: Term
    slope: Term | None  # a regression on one column that depends on the place alone

    def regressor(self, grid: Grid) -> np.ndarray:
        """That column (n,), scaled so that its slope is standard normal a priori."""
        if self.slope is None:
            return np.zeros(len(grid.site))
        assert isinstance(self.slope.prior, Coefficients)
        return self.slope.prior.root.item() * self.slope.columns(grid)[0].values[:, 0]


def _refuse(term: Term) -> InputError:
    return InputError(
        f"The Gibbs engine has no step for the term {term.name}. Use --engine exact, or make the "
        "term lake-wide."
    )


@dataclass(frozen=True)
class Roles:
    equation: Equation
    intercept: Term  # a basis, through knots
    slope: Term  # through knots, on a column for each basis function
    scatter: Term  # a basis, at each site
    daily: Term | None  # new each day, through the intercept's knots
    patterns: list[PatternTerms]
    lake: list[Term]  # lake-wide, with all their parameters known
    other_slopes: list[Term]  # on the unknown curves of each further covariate

    @classmethod
    def of(cls, equation: Equation) -> "Roles":
        left = [term for term in equation.processes if not isinstance(term.reach, Lake)]

        def take(shape: type, reach: type, regressor: type = NoneType) -> list[Term]:
            taken = [
                term
                for term in left
                if isinstance(term.shape, shape)
                and isinstance(term.reach, reach)
                and isinstance(term.regressor, regressor)
            ]
            left[:] = [term for term in left if term not in taken]
            return taken

        (intercept, *more), (scatter, *others) = take(Basis, KnotField), take(Basis, Site)
        assert isinstance(intercept.shape, Basis)
        daily = take(Day, KnotField)
        pattern_fields, pattern_sites = (
            take(Constant, reach) + take(Constant, reach, Curve) for reach in (KnotField, Site)
        )
        sites = {term.name: term for term in pattern_sites}
        slopes = {term.name: term for term in equation.regressions}
        patterns = []
        for field in pattern_fields:
            name, curve = field.name.removesuffix("_field"), field.regressor
            site = sites.pop(f"{name}_site", None)
            if site is None or site.regressor is not curve or name == field.name:
                raise _refuse(field)
            if isinstance(curve, Curve):
                coefficients = curve.coefficients
            else:
                coefficients = intercept.shape.functions.constant
            pattern_slope = slopes.get(f"{name}_slope")
            patterns.append(PatternTerms(name, coefficients, field, site, pattern_slope))
        unknown = take(Constant, KnotField, UnknownCurves)
        slope, *rest = unknown[:1] + take(Constant, KnotField, Regressor)
        if strays := [*left, *more, *others, *daily[1:], *sites.values(), *rest]:
            raise _refuse(strays[0])
        return cls(
            equation=equation,
            intercept=intercept,
            slope=slope,
            scatter=scatter,
            daily=daily[0] if daily else None,
            patterns=patterns,
            lake=[term for term in equation.processes if isinstance(term.reach, Lake)],
            other_slopes=unknown[1:],
        )

    @property
    def basis(self) -> TimeBasis:
        assert isinstance(self.intercept.shape, Basis)
        return self.intercept.shape.functions

    @property
    def fields(self) -> dict[str, KnotField]:
        """The intercept's and the slopes' reaches, by their names."""
        terms = self.intercept, self.slope, *self.other_slopes
        return {t.name: t.reach for t in terms if isinstance(t.reach, KnotField)}

    def slope_coefficients(self, grid: Grid) -> np.ndarray:
        """What the slope field multiplies on each basis function, (m, n)."""
        return np.stack([np.asarray(column.place)[:, 0] for column in self.slope.columns(grid)])

    def lake_curves(self, term: Term, grid: Grid) -> np.ndarray:
        """The columns (k, T) of a lake-wide term, times a root of their slopes' covariance."""
        columns = term.columns(grid)
        mixing = term.prior.root if isinstance(term.prior, Coefficients) else np.eye(len(columns))
        curves = np.zeros((len(columns), len(grid.days)))
        for k, column in enumerate(columns):
            if column.place is None:
                curves[k] = column.values[0]
            elif mixing[k].any():
                raise _refuse(term)
        return mixing.T @ curves

    def lake_wide(self) -> list[tuple[Term, float]]:
        """The terms that make up the lake-wide series, and their variances."""
        placed = [pattern.slope for pattern in self.patterns]
        known = [(term, term.variance.of({}).item()) for term in self.lake]
        return known + [(term, 1.0) for term in self.equation.regressions if term not in placed]

    def lake_covariance(self, first: Grid, second: Grid) -> np.ndarray:
        """The prior covariance (T1, T2) of the lake-wide series."""
        lag = np.abs(first.days[:, None] - second.days)
        total, by_lag = np.zeros(lag.shape), np.zeros(lag.max() + 1)
        lags = np.arange(len(by_lag), dtype=float)[None, None]
        for term, variance in self.lake_wide():
            if term.regressor is None and isinstance(term.shape, Stationary):
                by_lag += variance * term.shape.at({}, lags)[0, 0]
                continue
            part = (variance * self.lake_curves(term, first).T) @ self.lake_curves(term, second)
            if not isinstance(term.shape, Constant):
                part *= term.shape.between({}, first.days, second.days)[0]
            total += part
        return total + by_lag[lag]

    def lake_variance(self, grid: Grid) -> np.ndarray:
        """The diagonal of `lake_covariance`."""
        total = np.zeros(len(grid.days))
        for term, variance in self.lake_wide():
            squares = (self.lake_curves(term, grid) ** 2).sum(axis=0)
            total += variance * term.shape.diagonal({}, grid.days)[0, 0] * squares
        return total
