"""What a fit has found out about its inputs: the suspect samples, and each covariate's worth."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion._words import agreeing, counted
from gpufusion.fusion.samples import SUSPECT
from gpufusion.fusion.spectra.split import Split
from gpufusion.prepare.dates import to_times
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.source import any_band
from gpufusion.prepare.transform import Transform

_MOST_NAMED = 20
# Slips are seldom commoner than this, but a skewed variable's peaks are.
_MANY = 0.03


def find_suspects(problem: Problem, stored: xr.Dataset, transform: Transform) -> pd.DataFrame:
    """A row for each, in order of date. A spectrum is given by its band that is farthest out."""
    split = Split.from_dataset(problem, stored)
    site, date = np.nonzero(any_band(problem.count > 0))
    chance, expected = np.zeros(len(site)), problem.response[site, date]
    if samples := split.samples(stored):
        chance, expected = np.max([own.gross for own in samples], axis=0), samples[0].expected
    if samples and split.reduction is not None:
        curves = split.reduction.at(problem.bands("response"))[0]
        expected = curves[0] + np.transpose([own.expected for own in samples]) @ curves[1:]
    rows = np.flatnonzero(chance > SUSPECT)
    rows = rows[np.argsort(date[rows], kind="stable")]
    site, date, chance, expected = site[rows], date[rows], chance[rows], expected[rows]
    values, bands = problem.response[site, date], {}
    if problem.spectral:
        band = np.nan_to_num(np.abs(values - expected)).argmax(axis=1)
        values, expected = (own[np.arange(len(band)), band] for own in (values, expected))
        bands = {"wavelength": problem.bands("response")[band]}
    return pd.DataFrame(
        {
            "station": problem.site_name[site],
            "date": to_times(problem.response_days[date]),
            **dict(zip(problem.geometry.axes, problem.site_xy[site].T, strict=True)),
            **bands,
            "value": transform.back(values),
            "expected": transform.back(expected),
            "probability": chance,
        }
    )


def place_names(suspects: pd.DataFrame) -> list[str]:
    """Each one's station, or on a grid its coordinates."""
    return [name or f"({x:.6g}, {y:.6g})" for name, _, x, y in suspects.iloc[:, :4].to_numpy()]


def describe_suspects(suspects: pd.DataFrame, count: int) -> str | None:
    """A warning that names them, out of ``count`` values."""
    if suspects.empty:
        return None
    shown = suspects.nlargest(_MOST_NAMED, "probability").sort_index()
    named = [
        f"{place} on {row['date']:%Y-%m-%d} is {row['value']:.4g}, for about {row['expected']:.3g}"
        for place, (_, row) in zip(place_names(shown), shown.iterrows(), strict=True)
    ]
    if more := len(suspects) - len(shown):
        named.append(f"and {more} more, which the result and its report list")
    many = len(suspects) > max(_MANY * count, _MOST_NAMED / 2)
    skewed = " So many may be the peaks of a skewed variable, which needs --transform log." * many
    return (
        f"{counted(len(suspects), 'suspect sample[s] [lies|lie]')} too far from the rest to be "
        f"noise, and the fit gives {agreeing(len(suspects), '[it|them]')} almost no weight: "
        f"{'; '.join(named)}. Check their units and digits. If they are real, --noise normal takes "
        f"them at their word.{skewed}"
    )


def describe_covariates(settings: dict[str, Any]) -> list[str]:
    """A line on each of several covariates. For spectra, it is for the leading component."""
    leading = settings.get("components", [settings])[0]
    return [
        f"Covariate {own['name']}: its slope is {own['slope']:.3g} on average."
        if "slope" in own
        else f"Covariate {own['name']}: on unsampled dates it cuts the error by {own['alone']:.1%} "
        f"alone, and by {own['added']:.1%} beside the others."
        for own in leading.get("covariates", [])
    ]
