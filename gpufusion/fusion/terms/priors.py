"""Parameters, and what is believed of them beforehand. All are positive, and fitted as logs."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from gpufusion.io.storage import Stored

# The papers give every precision a Gamma prior of this shape.
PRIOR_SHAPE = 2.0
# A variance further than this factor from a first guess at it would only lose precision.
_FARTHEST = 1e9

# Each parameter by name, (B,).
Values = dict[str, np.ndarray]


@dataclass(frozen=True)
class Fixed(Stored):
    """Taken as known."""

    value: float


@dataclass(frozen=True)
class LogNormal(Stored):
    """``log value ~ N(log guess, spread^2)``, between ``low`` and ``high``."""

    guess: float
    spread: float
    low: float = 1e-12
    high: float = 1e12

    def log_density(self, logs: Any) -> Any:
        """Of the value's logarithm, less a constant."""
        return -0.5 * ((logs - math.log(self.guess)) / self.spread) ** 2

    def derivatives(self, log: float) -> tuple[float, float]:
        """The gradient of `log_density`, and its second derivative negated."""
        return (math.log(self.guess) - log) / self.spread**2, self.spread**-2


@dataclass(frozen=True)
class GammaPrecision(Stored):
    """``1 / variance ~ Gamma(2, rate)``. The ``guess`` at the variance only starts the search."""

    rate: float
    guess: float

    @property
    def low(self) -> float:
        return self.guess / _FARTHEST

    @property
    def high(self) -> float:
        return self.guess * _FARTHEST

    def log_density(self, logs: Any) -> Any:
        return -PRIOR_SHAPE * logs - self.rate * np.exp(-logs)

    def derivatives(self, log: float) -> tuple[float, float]:
        pull = self.rate * math.exp(-log)
        return pull - PRIOR_SHAPE, pull


@dataclass(frozen=True, eq=False)
class Coefficients(Stored):
    """For a plain regression on K columns: its slopes are N(mean, covariance)."""

    mean: np.ndarray  # (K,)
    covariance: np.ndarray  # (K, K), which may be singular

    @property
    def root(self) -> np.ndarray:
        """R (K, K), with ``R R' = covariance``."""
        values, vectors = np.linalg.eigh(self.covariance)
        return vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T


Prior = Fixed | LogNormal | GammaPrecision


@dataclass(frozen=True)
class Parameter(Stored):
    """A variance, a time scale or a spatial decay. Parts that give the same name share it."""

    name: str
    prior: Prior

    @property
    def free(self) -> bool:
        return not isinstance(self.prior, Fixed)

    def of(self, values: Values) -> np.ndarray:
        """Its value in each setting, (B or 1, 1, 1), to broadcast against matrices."""
        value = self.prior.value if isinstance(self.prior, Fixed) else values[self.name]
        return np.reshape(value, (-1, 1, 1))

    def fixed(self, values: Values) -> "Parameter":
        """The parameter, fixed at its value in the one setting of ``values``."""
        return Parameter(self.name, Fixed(self.of(values).item()))


@dataclass(frozen=True, eq=False)
class Parametric(Stored):
    """A part of a term. Any of its fields may be a `Parameter`."""

    def by_field(self) -> dict[str, Parameter]:
        attributes = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in attributes.items() if isinstance(value, Parameter)}

    @property
    def parameters(self) -> list[Parameter]:
        """Those that are not known."""
        return [parameter for parameter in self.by_field().values() if parameter.free]

    def fixed(self, values: Values) -> Self:
        known: dict[str, Any] = {k: v.fixed(values) for k, v in self.by_field().items()}
        return replace(self, **known)
