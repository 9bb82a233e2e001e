"""NSD fits of formats 1 and 2, whose models were stored part by part and not as terms."""

import json
from typing import Any

import numpy as np
import xarray as xr

from gpufusion.bases.space import SpatialBasis
from gpufusion.bases.time import TimeBasis
from gpufusion.fusion.auto.basis_form import BasisForm
from gpufusion.fusion.auto.equation import Guesses, Scales, auto_terms
from gpufusion.fusion.auto.regressors import Parts
from gpufusion.fusion.auto.setup import covariate_regressors
from gpufusion.fusion.legacy.covariate import CovariateModel, Variation
from gpufusion.fusion.legacy.parts import with_released_parts
from gpufusion.fusion.published import published_equation
from gpufusion.fusion.spectra.split import Split
from gpufusion.fusion.terms import (
    Basis,
    Curve,
    Equation,
    GammaPrecision,
    KnotField,
    Surface,
    Term,
)
from gpufusion.fusion.terms.equation import make_grid
from gpufusion.io import storage
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.scaler import Scaler

_FIELDS = ("intercept", "slope")
# Prediction uses the draws and the pilot's values, and never the priors, which were not stored.
_ANY_GUESSES, _ANY_PRIOR = Guesses(1.0, 1.0), GammaPrecision(1.0, 1.0)


def without_error_terms(terms: list[Term]) -> list[Term]:
    return [term for term in terms if not term.name.endswith("_error")]


def _renamed(parameters: dict[str, float]) -> dict[str, float]:
    return parameters | {"curve_days": parameters["spline_days"], "level": 1.0}


def _covariate(old: dict[str, Any], stored: xr.Dataset, scales: Scales) -> CovariateModel:
    basis, known = TimeBasis(**old["basis"]), _renamed(old["parameters"])
    days, means, counts = (
        stored[f"covariate_{k}"].values for k in ("days", "date_means", "date_counts")
    )
    terms, span = auto_terms(_ANY_GUESSES, scales)[0], max(int(basis.stop - basis.start), 1)
    prior = Variation.of(terms, known, old["level_variance"], span)
    return CovariateModel.of(Scaler(old["centre"], old["scale"]), basis, prior, days, means, counts)


def _auto(problem: Problem, stored: xr.Dataset, shape: Basis, in_km: bool) -> Equation:
    old = json.loads(stored.attrs["auto_terms"])
    field, slope_field = (SpatialBasis.from_dataset(stored, name) for name in _FIELDS)
    grid = make_grid(problem, problem.sites, problem.response_days, in_km)
    scales = Scales.of(grid.days, max(problem.stop - problem.start, 1), grid.points, field.family)
    covariate = _covariate(old["covariate"], stored, scales)
    usual, swing = np.array(old["typical_variances"]), old["patterns"].get("amplitude")
    regressors = covariate_regressors(
        Parts(covariate, usual[2:]), np.zeros(len(covariate.names)), 1.0
    )
    terms, noise = auto_terms(_ANY_GUESSES, scales, regressors)
    scaler = Scaler(old["centre"], old["scale"])
    equation = BasisForm(
        known=_renamed(old["parameters"]),
        slopes=np.array(old["slopes"]),
        shape=shape,
        field=KnotField(field, float(field.lost_variance(grid.points).mean())),
        slope_field=KnotField(slope_field),
        swing=None if swing is None else Curve(shape.functions, np.array(swing)),
        mean_offset=old["mean_offset"],
    ).equation(Equation(tuple(without_error_terms(terms)), noise, scaler, in_km))
    return with_released_parts(equation, problem, np.array(old["slope_variances"]), usual[:2])


def _migrated(problem: Problem, stored: xr.Dataset) -> xr.Dataset:
    """The draws keep their names, and the rest becomes an equation."""
    attrs, in_km = stored.attrs, bool(stored.attrs["in_km"])
    shape = Basis(TimeBasis(**json.loads(attrs["time_basis"])))
    if "spectral_basis" in attrs:
        shape = Surface(shape.functions, TimeBasis(**json.loads(attrs["spectral_basis"])))
    if "auto_terms" in attrs:
        equation = _auto(problem, stored, shape, in_km)
    else:
        fields = {name: SpatialBasis.from_dataset(stored, name) for name in _FIELDS}
        priors = dict.fromkeys((*_FIELDS, "coefficient", "response", "covariate"), _ANY_PRIOR)
        equation = published_equation(shape, fields, priors, in_km)
    draws = {name: values for name, values in stored.items() if "draw" in values.dims}
    return storage.to_dataset(equation).assign(draws)


def migrate(
    attrs: dict[str, Any], groups: dict[str, xr.Dataset]
) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """A fusion result's root attributes and groups, as they would be stored today."""
    if attrs["format_version"] > 2 or json.loads(attrs["settings"])["model"] != "nsd":
        return attrs, groups
    split = Split.from_dataset(Problem.from_groups(groups), groups["model"])
    parts = zip(split.problems, split.parts(groups["model"]), strict=True)
    return attrs, groups | {"model": split.merge([_migrated(*part) for part in parts])}
