"""The default model as an engine takes it, with the settings that it resolved."""

from typing import Any

import numpy as np

from gpufusion.fusion.auto.basis_form import SizeCheck, basis_form, time_basis
from gpufusion.fusion.auto.pilot import Slopes, estimate_slopes, known_values
from gpufusion.fusion.auto.regressors import PixelError
from gpufusion.fusion.auto.setup import Setup
from gpufusion.fusion.declared import Declared
from gpufusion.fusion.settings import NsdSettings
from gpufusion.fusion.terms import Basis, KnotField

# Stricter than usual, since skewed data make the Gaussian p-value too small.
_CLEAR_RELATION = 1e-3


def pilot_slopes(setup: Setup) -> Slopes:
    equation = setup.equation
    return estimate_slopes(
        equation, setup.piloted_data, setup.blocks, equation.values(setup.pilot.logs)
    )


def _settings(spec: NsdSettings, setup: Setup, decay: float, slopes: Slopes) -> dict[str, Any]:
    equation, models, count = setup.equation, setup.parts.models, len(setup.names)
    by_channel = equation.by_regression(slopes.mean)["covariate"].reshape(len(models), -1)
    by_channel = by_channel * [model.column_scales for model in models]
    weights = [model.channel.weights(count) / model.scaler.scale for model in models]
    in_units = equation.scaler.scale * np.transpose(weights) @ by_channel
    by_part = [dict(zip(models[0].names, row, strict=True)) for row in in_units.tolist()]
    settings = spec._resolved_reach(decay, equation.in_km) | {
        "covariate_slopes": by_part[0],
        "covariate_p_value": slopes.p_value,
    }
    if setup.worth is None:
        return settings
    rows = zip(setup.names, setup.worth.tolist(), by_part, strict=True)
    covariates = [
        {"name": name, "alone": alone, "added": added, "slopes": part_slopes}
        for name, (alone, added), part_slopes in rows
    ]
    return settings | {"covariates": covariates}


def as_written(spec: NsdSettings, setup: Setup, logs: np.ndarray, slopes: Slopes) -> Declared:
    """The equation itself, once the exact engine has found its parameters' ``logs`` (p,).

    It has no basis, so ``n_basis`` is the size of one that could follow its curves.
    """
    values = setup.equation.values(logs)
    known = known_values(setup.equation, values)
    # A basis form has no cloud terms, and its terms of the day would hold their variance.
    for term in setup.equation.terms:
        if isinstance(term.regressor, PixelError):
            known["daily"] += float(term.own_variance(values, setup.data.grid).mean())
    settings = {"n_basis": time_basis(spec, setup, known).size, "knots": "all"}
    settings |= _settings(spec, setup, known["decay"], slopes)
    return Declared(setup.equation, settings, setup.covariate.scaler.scale)


def in_basis_form(
    spec: NsdSettings, setup: Setup, slopes: Slopes, check: SizeCheck | None = None
) -> Declared:
    equation = basis_form(spec, setup, slopes, check)
    intercept = next(term for term in equation.terms if term.name == "intercept")
    assert isinstance(intercept.shape, Basis) and isinstance(intercept.reach, KnotField)
    field = intercept.reach.basis
    knots = "all" if len(field.knots) == len(setup.data.grid.site) else len(field.knots)
    settings = {"n_basis": intercept.shape.functions.size, "knots": knots}
    settings |= _settings(spec, setup, field.decay, slopes)
    return Declared(equation, settings, setup.covariate.scaler.scale)


def covariate_notes(settings: dict[str, Any], name: str) -> tuple[str, ...]:
    """A warning, if the covariate of this ``name`` was tested and is of no clear use."""
    if (p_value := settings.get("covariate_p_value", 0.0)) <= _CLEAR_RELATION:
        return ()
    return (
        f"The covariate ({name}) shows no clear relation to the response (p = {p_value:.2g}), so "
        "it adds little or nothing and the maps rest on the response. Check the covariate's "
        "variable, dates and transform.",
    )
