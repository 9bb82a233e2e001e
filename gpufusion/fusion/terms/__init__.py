"""What a model is, and nothing of how it is solved.

    y(s, t) = sum of the terms + noise
    term(s, t) = sum over k of x_k(s, t) g_k(s, t)
    cov(g_k(s, t), g_k(s', t')) = variance x shape(t, t') x reach(s, s')

The x_k are the columns of the term's regressor, or a single column of ones. Shapes in the
docstrings use n places, T dates and B settings of the parameters.
"""

from gpufusion.fusion.terms.equation import Equation, Term
from gpufusion.fusion.terms.grid import Grid
from gpufusion.fusion.terms.noise import Noise, RobustNoise
from gpufusion.fusion.terms.priors import (
    Coefficients,
    Fixed,
    GammaPrecision,
    LogNormal,
    Parameter,
    Values,
)
from gpufusion.fusion.terms.reaches import Field, KnotField, Lake, Reach, Site
from gpufusion.fusion.terms.regressors import Column, Curve, Regressor
from gpufusion.fusion.terms.shapes import (
    Annual,
    Basis,
    Constant,
    Day,
    Exponential,
    Gaussian,
    Matern,
    Shape,
    Stationary,
    Surface,
    Tabulated,
)

__all__ = [
    "Annual", "Basis", "Coefficients", "Column", "Constant", "Curve", "Day", "Equation",
    "Exponential", "Field", "Fixed", "GammaPrecision", "Gaussian", "Grid", "KnotField", "Lake",
    "LogNormal", "Matern", "Noise", "Parameter", "Reach", "Regressor", "RobustNoise", "Shape",
    "Site", "Stationary", "Surface", "Tabulated", "Term", "Values",
]  # fmt: skip
