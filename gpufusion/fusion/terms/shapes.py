"""Shapes in time: how alike a term is on two days. Each is a kernel or a basis."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from gpufusion.backend import Backend
from gpufusion.bases.roots import TimeRoot, daily_root, dense_root, lower_root, stationary_root
from gpufusion.bases.time import FAINTEST, YEAR, TimeBasis, spline_correlation
from gpufusion.fusion.terms.priors import Parameter, Parametric, Values


@dataclass(frozen=True, eq=False)
class Shape(Parametric, ABC):
    @abstractmethod
    def between(self, values: Values, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The covariance (B or 1, T1, T2) between two sets of days, for a variance of one."""

    @abstractmethod
    def diagonal(self, values: Values, days: np.ndarray) -> np.ndarray:
        """Each day's variance, (B or 1, 1, T or 1)."""

    def root(self, values: Values, days: np.ndarray, backend: Backend) -> TimeRoot:
        """What draws it on ascending ``days``, for one setting."""
        return dense_root(lower_root(self.between(values, days, days)[0]), backend)


@dataclass(frozen=True, eq=False)
class Stationary(Shape):
    """A shape that depends only on the days between two dates. A new one needs `at` alone."""

    @abstractmethod
    def at(self, values: Values, lag: np.ndarray) -> np.ndarray:
        """The correlation at ``lag`` (1, 1, L) days, as (B or 1, 1, L)."""

    def between(self, values: Values, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        lag = np.abs(first[:, None] - second)
        longest = int(lag.max())
        if longest >= lag.size:
            return self.at(values, lag.reshape(1, 1, -1).astype(float)).reshape(-1, *lag.shape)
        # Days are whole, so there are far fewer lags than pairs.
        return self.at(values, np.arange(longest + 1.0)[None, None])[:, 0].take(lag, axis=1)

    def diagonal(self, values: Values, days: np.ndarray) -> np.ndarray:
        return self.at(values, np.zeros((1, 1, 1)))

    def root(self, values: Values, days: np.ndarray, backend: Backend) -> TimeRoot:
        return stationary_root(lambda lag: self.at(values, lag[None, None])[0, 0], days, backend)


@dataclass(frozen=True, eq=False)
class Constant(Stationary):
    """The same on every day: ``1``."""

    def at(self, values: Values, lag: np.ndarray) -> np.ndarray:
        return np.ones(lag.shape)


@dataclass(frozen=True, eq=False)
class Day(Stationary):
    """New every day: ``1`` at lag 0, and ``0`` at any other."""

    def at(self, values: Values, lag: np.ndarray) -> np.ndarray:
        return (lag == 0).astype(float)

    def root(self, values: Values, days: np.ndarray, backend: Backend) -> TimeRoot:
        return daily_root(len(days), backend)


@dataclass(frozen=True, eq=False)
class Exponential(Stationary):
    """Rough and short-lived, like weather: ``exp(-lag / days)``."""

    days: Parameter

    def at(self, values: Values, lag: np.ndarray) -> np.ndarray:
        return np.exp(-np.minimum(lag / self.days.of(values), FAINTEST))


@dataclass(frozen=True, eq=False)
class Matern(Stationary):
    """A slow drift: ``(1 + u) exp(-u)``, where ``u = sqrt(3) lag / days``."""

    days: Parameter

    def at(self, values: Values, lag: np.ndarray) -> np.ndarray:
        scaled = np.minimum(np.sqrt(3) * lag / self.days.of(values), FAINTEST)
        return (1 + scaled) * np.exp(-scaled)


@dataclass(frozen=True, eq=False)
class Gaussian(Stationary):
    """A smooth curve: ``exp(-0.75 (lag / days)^2)``.

    That is close to the correlation of cubic B-splines whose knots lie ``days`` apart.
    """

    days: Parameter

    def at(self, values: Values, lag: np.ndarray) -> np.ndarray:
        return spline_correlation(lag / self.days.of(values))


@dataclass(frozen=True, eq=False)
class Annual(Stationary):
    """A season that slowly changes its shape: ``exp(-2 sin^2(pi lag / year) - lag / memory)``."""

    memory: float  # in days

    def at(self, values: Values, lag: np.ndarray) -> np.ndarray:
        return np.exp(-2 * np.sin(np.pi * lag / YEAR) ** 2 - lag / self.memory)


@dataclass(frozen=True, eq=False)
class Tabulated(Stationary):
    """A correlation that is given at each whole lag from 0."""

    by_lag: np.ndarray

    def at(self, values: Values, lag: np.ndarray) -> np.ndarray:
        return self.by_lag[lag.astype(int)]


@dataclass(frozen=True, eq=False)
class Basis(Shape):
    """Functions B_j with independent weights: ``sum over j of B_j(t) B_j(t')``.

    Past their end it goes on as a smooth curve, whose new part is `TimeBasis.fresh`.
    """

    functions: TimeBasis

    def between(self, values: Values, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        covariance = self.functions.evaluate(first) @ self.functions.evaluate(second).T
        if min(first.max(), second.max()) > self.functions.stop:
            covariance += self.functions.fresh(first[:, None], second)
        return covariance[None]

    def diagonal(self, values: Values, days: np.ndarray) -> np.ndarray:
        squares = (self.functions.evaluate(days) ** 2).sum(axis=1)
        return (squares + self.functions.fresh(days, days))[None, None]

    def fresh_functions(self, days: np.ndarray) -> np.ndarray:
        """A root (T, k) of the new part, on ascending ``days``."""
        ahead = days[self.functions.fresh(days, days) > 0]
        lower = lower_root(self.functions.fresh(ahead[:, None], ahead))
        return np.vstack([np.zeros((len(days) - len(ahead), len(ahead))), lower])

    def root(self, values: Values, days: np.ndarray, backend: Backend) -> TimeRoot:
        functions = np.hstack([self.functions.evaluate(days), self.fresh_functions(days)])
        return dense_root(functions, backend)


@dataclass(frozen=True, eq=False)
class Surface(Basis):
    """For spectra: each function of time, times each of ``spectral`` over wavelength."""

    spectral: TimeBasis
