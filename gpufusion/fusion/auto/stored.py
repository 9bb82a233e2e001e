"""A stored equation, made ready for days past its range and for joint draws.

Both need the covariate's image model, which fits from before format 5 lack.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from gpufusion._errors import InputError
from gpufusion.backend import Array, Backend
from gpufusion.backend.base import Normals
from gpufusion.fusion.auto.covariate import CHANNELS, ImagedCovariate
from gpufusion.fusion.auto.regressors import Parts, Swing
from gpufusion.fusion.terms import Column, Curve, Equation, Grid, Stationary, Tabulated, Values
from gpufusion.images.errors import PixelErrors
from gpufusion.images.prior import ImagePrior
from gpufusion.io import storage
from gpufusion.prepare.problem import Problem


@dataclass(frozen=True, eq=False)
class LakeCorrelation(Stationary):
    """That of the covariate's lake-wide curve, at any lag."""

    prior: ImagePrior

    def at(self, values: Values, lag: np.ndarray) -> np.ndarray:
        return np.asarray(self.prior.lake_curve(lag) / self.prior.lake_curve(np.zeros(1)))


@dataclass(frozen=True, eq=False)
class ContinuedCurve(Curve):
    """Past the end of its B-splines, it is the ``swing`` that they followed."""

    swing: Swing

    def columns(self, grid: Grid) -> list[Column]:
        (inside,) = super().columns(grid)
        ahead = self.functions.fresh(grid.days, grid.days) > 0
        return [Column(np.where(ahead, self.swing.on(grid.days), inside.values[0]))]


def _leading(equation: Equation, purpose: str) -> ImagedCovariate | None:
    parts = [term.regressor for term in equation.terms if isinstance(term.regressor, Parts)]
    if not parts:
        return None
    if not isinstance(covariate := parts[0].covariate, ImagedCovariate):
        raise InputError(
            f"This fit was made by an older gpufusion, and lacks the model of its images that "
            f"{purpose} need. Run fuse again."
        )
    return covariate


def continued(equation: Equation, purpose: str) -> Equation:
    """The equation, extended beyond its fitted range. ``purpose`` is for the refusal."""
    if (covariate := _leading(equation, purpose)) is None:
        return equation
    regressors = (term.regressor for term in equation.terms)
    curves = {
        id(curve): ContinuedCurve(curve.functions, curve.coefficients, Swing(covariate))
        for curve in regressors
        if type(curve) is Curve
    }
    terms = [
        replace(term, shape=LakeCorrelation(covariate.images.model.prior))
        if isinstance(term.shape, Tabulated) and term.name == "lake_curve_error"
        else replace(term, regressor=curves.get(id(term.regressor), term.regressor))
        for term in equation.terms
    ]
    return replace(equation, terms=tuple(terms))


def stored_equation(stored: xr.Dataset, ahead: bool) -> Equation:
    """If it must reach ``ahead`` of its range, it is `continued`."""
    equation: Equation = storage.from_dataset(stored)
    return continued(equation, "forecasts") if ahead else equation


def cloud_errors(
    equation: Equation, grid: Grid, variance: np.ndarray, backend: Backend
) -> Callable[[Normals], Array]:
    """What draws the part of the covariate's error that is no term, of this ``variance`` (n, T)."""
    if (covariate := _leading(equation, "joint draws")) is None or not variance.any():
        return lambda normals: 0.0
    pixels = covariate.channel.pixels(grid)
    if (beyond := pixels < 0).any():
        # The nearest place that has a pixel lends it.
        if beyond.all():
            pixels = np.arange(len(pixels)) % len(covariate.images.weights)
        else:
            nearest = KDTree(grid.points[~beyond]).query(grid.points)[1]
            pixels = pixels[~beyond][nearest]
    return PixelErrors(covariate.images, pixels, grid.days, variance, backend).draw


def reuse_channels(problem: Problem, stored: xr.Dataset) -> None:
    """Make `fit_channels` give this problem, and its folds, the channels that a fit ``stored``."""
    regressors = (term.regressor for term in storage.from_dataset(stored).terms)
    models = next(regressor.models for regressor in regressors if isinstance(regressor, Parts))
    problem.once(CHANNELS, lambda: list(models))
