"""The covariate's parts, as regressors of the response's terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpufusion.bases.time import TimeBasis
from gpufusion.fusion.auto.covariate import CovariateParts, even_days
from gpufusion.fusion.terms import Column, Grid, Regressor


@dataclass(frozen=True, eq=False)
class Parts(Regressor):
    """A covariate's parts.

    ``usual`` is each pixel part's mean variance at the samples. It is ``None`` where their errors
    are a term of the equation, `PixelError`.
    """

    covariate: CovariateParts
    usual: np.ndarray | None

    @property
    def models(self) -> tuple[CovariateParts, ...]:
        """Of each channel."""
        return (self.covariate,)

    def columns(self, grid: Grid) -> list[Column]:
        lake, pixel = self.covariate.lake_parts(grid.days), self.covariate.pixel_parts(grid)
        return [Column(part.mean) for part in lake] + [Column(place=part.mean) for part in pixel]

    def error(self, grid: Grid, part: int) -> np.ndarray:
        """The variance of the error in one part, (n, T) or broadcastable to it."""
        return self.covariate.parts(grid)[part].variance

    def pixel_errors(self, grid: Grid) -> list[np.ndarray]:
        return [self.error(grid, part) for part in range(2, len(self.covariate.names))]

    def _weights(self, squares: np.ndarray) -> np.ndarray:
        """What multiplies the `pixel_errors`."""
        return self.covariate.error_weights(squares[2:])

    def error_variance(self, grid: Grid, squares: np.ndarray) -> np.ndarray | float:
        """A pixel's part with slope b and error variance u adds ``b^2 u`` to the response's.

        The samples had such errors too, so the fitted variances already hold ``b^2 usual``, and
        only the excess is added. At a site, the samples settle the offset, error and all. The
        lake-wide parts' errors are terms of their own.
        """
        if self.usual is None:
            return 0.0
        errors = zip(self.pixel_errors(grid), self._weights(squares), self.usual, strict=True)
        offset, *rest = (weight * np.maximum(error - usual, 0.0) for error, weight, usual in errors)
        return sum(rest, offset * (grid.site < 0)[:, None])


@dataclass(frozen=True, eq=False)
class PixelError(Regressor):
    """The standard deviation of the error in a pixel's parts, which is large under cloud."""

    parts: Parts

    def columns(self, grid: Grid) -> list[Column]:
        return [Column(place=np.sqrt(sum(self.parts.pixel_errors(grid))))]


@dataclass(frozen=True, eq=False)
class LakeError(Regressor):
    """The standard deviation of the error in the lake curve (``part`` 0) or anomaly (1)."""

    covariate: CovariateParts
    part: int

    def columns(self, grid: Grid) -> list[Column]:
        return [Column(np.sqrt(self.covariate.lake_parts(grid.days)[self.part].variance))]


@dataclass(frozen=True, eq=False)
class Swing(Regressor):
    """The lake curve, standardised over the fitted range."""

    covariate: CovariateParts

    @cached_property
    def _whole(self) -> np.ndarray:
        return self.covariate.lake_parts(even_days(self.covariate.basis))[0].mean

    @property
    def flat(self) -> bool:
        return bool(self._whole.std() <= 1e-6)

    def on(self, days: np.ndarray) -> np.ndarray:
        return (self.covariate.lake_parts(days)[0].mean - self._whole.mean()) / self._whole.std()

    def columns(self, grid: Grid) -> list[Column]:
        return [Column(self.on(grid.days))]


@dataclass(frozen=True, eq=False)
class Departure(Regressor):
    """How a pixel lies above the lake, apart from the day's anomaly: its offset plus its curve."""

    covariate: CovariateParts

    def columns(self, grid: Grid) -> list[Column]:
        offset, curve, *_ = self.covariate.pixel_parts(grid)
        return [Column(place=offset.mean + curve.mean)]


@dataclass(frozen=True, eq=False)
class Departures(Departure):
    """Offset and curve apart, so a slope that suits a site's curve is not forced on its offset."""

    def columns(self, grid: Grid) -> list[Column]:
        return [Column(place=part.mean) for part in self.covariate.pixel_parts(grid)[:2]]


@dataclass(frozen=True, eq=False)
class DepartureCoefficients(Regressor):
    """A `Departure` as ``sum over j of d_j(s) B_j(t)``, with a column for each j, as in NSD."""

    covariate: CovariateParts
    functions: TimeBasis

    def columns(self, grid: Grid) -> list[Column]:
        coefficients = self.covariate.departure_onto(grid, self.functions)
        design = self.functions.evaluate(grid.days).T
        return [Column(b, d[:, None]) for b, d in zip(design, coefficients, strict=True)]


@dataclass(frozen=True, eq=False)
class Offset(Regressor):
    """A pixel's offset, less ``centre``."""

    covariate: CovariateParts
    centre: float

    def columns(self, grid: Grid) -> list[Column]:
        return [Column(place=self.covariate.pixel_parts(grid)[0].mean - self.centre)]
