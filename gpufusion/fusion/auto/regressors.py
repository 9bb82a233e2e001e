"""The covariate's parts, as regressors of the response's terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpufusion.bases.time import TimeBasis
from gpufusion.fusion.auto.covariate import CovariateModel, even_days
from gpufusion.fusion.terms import Column, Grid, Regressor


@dataclass(frozen=True, eq=False)
class Parts(Regressor):
    """The five parts. ``usual`` (3,) is the pixel parts' mean variance at the samples."""

    covariate: CovariateModel
    usual: np.ndarray

    @property
    def models(self) -> tuple[CovariateModel, ...]:
        """Of each channel."""
        return (self.covariate,)

    def columns(self, grid: Grid) -> list[Column]:
        lake, pixel = self.covariate.lake_parts(grid.days), self.covariate.pixel_parts(grid)
        return [Column(part.mean) for part in lake] + [Column(place=part.mean) for part in pixel]

    def error_variance(self, grid: Grid, squares: np.ndarray) -> np.ndarray | float:
        """A pixel's part with slope b and error variance u adds ``b^2 u`` to the response's.

        The samples had such errors too, so the fitted variances already hold ``b^2 usual``, and
        only the excess is added. At a site, the samples settle the offset, error and all. The
        lake-wide parts' errors are terms of their own.
        """
        offset, curve, anomaly = (
            square * np.maximum(part.variance - usual, 0.0)
            for part, square, usual in zip(
                self.covariate.pixel_parts(grid), squares[2:], self.usual, strict=True
            )
        )
        return offset * (grid.site < 0)[:, None] + curve + anomaly


@dataclass(frozen=True, eq=False)
class LakeError(Regressor):
    """The standard deviation of the error in the lake curve (``part`` 0) or anomaly (1)."""

    covariate: CovariateModel
    part: int

    def columns(self, grid: Grid) -> list[Column]:
        return [Column(np.sqrt(self.covariate.lake_parts(grid.days)[self.part].variance))]


@dataclass(frozen=True, eq=False)
class Swing(Regressor):
    """The lake curve, standardised over the fitted range."""

    covariate: CovariateModel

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

    covariate: CovariateModel

    def columns(self, grid: Grid) -> list[Column]:
        offset, curve, _ = self.covariate.pixel_parts(grid)
        return [Column(place=offset.mean + curve.mean)]


@dataclass(frozen=True, eq=False)
class DepartureCoefficients(Regressor):
    """The same as ``sum over j of d_j(s) B_j(t)``, with a column for each function, as in NSD."""

    covariate: CovariateModel
    functions: TimeBasis

    @cached_property
    def _transfer(self) -> np.ndarray:
        days = even_days(self.functions)
        return self.functions.approximate(days) @ self.covariate.basis.evaluate(days)

    def columns(self, grid: Grid) -> list[Column]:
        curves = self.covariate.pixel_curves(grid)
        coefficients = self._transfer @ (curves.coefficients + curves.offset.mean.T)
        design = self.functions.evaluate(grid.days).T
        return [Column(b, d[:, None]) for b, d in zip(design, coefficients, strict=True)]


@dataclass(frozen=True, eq=False)
class Offset(Regressor):
    """A pixel's offset, less ``centre``."""

    covariate: CovariateModel
    centre: float

    def columns(self, grid: Grid) -> list[Column]:
        return [Column(place=self.covariate.pixel_curves(grid).offset.mean - self.centre)]
