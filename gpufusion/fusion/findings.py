"""What a fit has found out about its inputs: the suspect samples, and each covariate's worth."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion._words import agreeing, counted, some_of
from gpufusion.fusion.samples import SUSPECT
from gpufusion.fusion.spectra.split import Split, leading_settings
from gpufusion.prepare.dates import to_times
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.source import any_band
from gpufusion.prepare.transform import Transform

_CHECK = (
    "Check [its|their] units and digits. If [it is|they are] real, --noise normal takes "
    "[it at its|them at their] word."
)
_MOST_NAMED = 20
# Slips are seldom commoner than this, but a skewed variable's peaks are.
_MANY = 0.03
# Slips seldom share a date. So this many on one, if they are half of its samples, have one cause.
_TOGETHER = 3


def find_suspects(problem: Problem, stored: xr.Dataset, transform: Transform) -> pd.DataFrame:
    """A row for each, in order of date. A spectrum is given by its band that is farthest out."""
    split = Split.from_dataset(problem, stored)
    site, date = np.nonzero(any_band(problem.count > 0))
    chance, expected = np.zeros(len(site)), problem.response[site, date]
    if samples := split.samples(stored):
        chance = np.max([part.gross for part in samples], axis=0)
        expected = samples[0].expected
    if samples and split.reduction is not None:
        curves = split.reduction.at(problem.bands("response"))[0]
        expected = curves[0] + np.transpose([part.expected for part in samples]) @ curves[1:]
    rows = np.flatnonzero(chance > SUSPECT)
    rows = rows[np.argsort(date[rows], kind="stable")]
    site, date, chance, expected = site[rows], date[rows], chance[rows], expected[rows]
    values, bands = problem.response[site, date], {}
    if problem.spectral:
        band = np.nan_to_num(np.abs(values - expected)).argmax(axis=1)
        values, expected = (spectra[np.arange(len(band)), band] for spectra in (values, expected))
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


def _crowded_dates(suspects: pd.DataFrame, problem: Problem) -> list[str]:
    """Those on which at least half of the samples, and several, are suspect."""
    sampled = pd.Series(any_band(problem.count > 0).sum(axis=0), to_times(problem.response_days))
    named = suspects["date"].value_counts().reindex(sampled.index, fill_value=0)
    return [f"{date:%Y-%m-%d}" for date in sampled.index[named >= (sampled / 2).clip(_TOGETHER)]]


def suspects_advice(suspects: pd.DataFrame, problem: Problem, transform: str) -> str:
    """What to do about them. ``transform`` is the response's."""
    untransformed = transform == "none"
    if dates := _crowded_dates(suspects, problem):
        remedy = "--transform log or --noise normal" if untransformed else "--noise normal"
        return (
            f"At least half of the samples of {some_of(dates)} are suspect, so check the units of "
            f"{agreeing(len(dates), '[that date|those dates]')}. If they are right, the maps miss "
            f"a real event, such as a bloom: use {remedy}."
        )
    advice = agreeing(len(suspects), _CHECK)
    if untransformed and len(suspects) > max(_MANY * problem.observations, _MOST_NAMED / 2):
        advice += " So many may be the peaks of a skewed variable, which needs --transform log."
    return advice


def describe_suspects(suspects: pd.DataFrame, problem: Problem, transform: str) -> str | None:
    """A warning that names them."""
    if suspects.empty:
        return None
    shown = suspects.nlargest(_MOST_NAMED, "probability").sort_index()
    named = [
        f"{place} on {row['date']:%Y-%m-%d} is {row['value']:.4g}, for about {row['expected']:.3g}"
        for place, (_, row) in zip(place_names(shown), shown.iterrows(), strict=True)
    ]
    if more := len(suspects) - len(shown):
        named.append(f"and {more} more, which the result and its report list")
    return (
        f"{counted(len(suspects), 'suspect sample[s] [lies|lie]')} too far from the rest to be "
        f"noise, and the fit gives {agreeing(len(suspects), '[it|them]')} almost no weight: "
        f"{'; '.join(named)}. {suspects_advice(suspects, problem, transform)}"
    )


def describe_covariates(settings: dict[str, Any]) -> list[str]:
    """A line on each of several covariates. For spectra, it is for the leading component."""
    return [_describe_worth(worth) for worth in leading_settings(settings).get("covariates", [])]


def _describe_worth(worth: dict[str, Any]) -> str:
    if "slope" in worth:
        return f"Covariate {worth['name']}: its slope is {worth['slope']:.3g} on average."
    return (
        f"Covariate {worth['name']}: on unsampled dates it cuts the error by {worth['alone']:.1%} "
        f"alone, and by {worth['added']:.1%} beside the others."
    )
