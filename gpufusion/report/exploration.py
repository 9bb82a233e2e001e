"""The page that looks at one or two sources before a fit."""

import logging
from collections.abc import Mapping

import numpy as np
import xarray as xr

from gpufusion._errors import collected_warnings, warn
from gpufusion._progress import quiet, stage
from gpufusion.prepare.dates import describe_span, to_days
from gpufusion.prepare.source import make_source
from gpufusion.prepare.transform import Transform
from gpufusion.report import advice, looks
from gpufusion.report.advice import Given
from gpufusion.report.fits import nearest_band
from gpufusion.report.page import Section, Table

log = logging.getLogger(__name__)

# The statistics of each place take about this many values, and between so many places.
_VALUES, _PLACES = 1_500_000, (300, 6000)


def _scaled(given: Given) -> xr.DataArray:
    array, name = given.array.sortby("time"), str(given.array.name or "value")
    attrs = {k: v for k, v in array.attrs.items() if k in ("units", "source_file")}
    array = array.drop_attrs(deep=False).assign_attrs(attrs).rename(name)
    transform = Transform(given.transform or "none")
    scaled = array.copy(data=transform.forward(array.values)).rename(transform.label(name))
    return scaled.assign_attrs(units="") if transform.logged else scaled


def _one_band(array: xr.DataArray, wavelength: float | None) -> xr.DataArray:
    if "wavelength" not in array.dims:
        return array
    bands = array["wavelength"].values[
        array.notnull().any([k for k in array.dims if k != "wavelength"])
    ]
    band = bands[nearest_band(bands, wavelength)]
    return array.sel(wavelength=band, drop=True).rename(f"{array.name} at {band:g} nm")


def _thinned(array: xr.DataArray) -> tuple[xr.DataArray, list[str]]:
    """Few enough places for the slower statistics, and a note if that is not all."""
    water = int(array.notnull().any("time").sum())
    excess = water / np.clip(_VALUES / array.sizes["time"], *_PLACES)
    if (step := int(np.ceil(excess ** (1 / (array.ndim - 1))))) <= 1:
        return array, []
    thinned = array.isel(dict.fromkeys(array.dims[1:], slice(None, None, step)))
    kept = int(thinned.notnull().any("time").sum())
    return thinned, [f"This part takes {kept:,} of the {water:,} places, evenly spread."]


def _look_exchanged(first: xr.DataArray, second: xr.DataArray) -> bool:
    """Finer pixels alone do not make a sensor the dense one."""
    rarer = "location" in second.dims or first.sizes["time"] > 2 * second.sizes["time"]
    return rarer and bool(first.count() > 2 * second.count())


def _describe(role: str, given: Given) -> list[str]:
    array, days = given.array, to_days(given.array["time"].values)
    places = array.notnull().any([k for k in ("time", "wavelength") if k in array.dims]).sum()
    counts = (f"{int(k):,}" for k in (places, len(np.unique(days)), array.count()))
    names = (role, given.path or "", str(array.name or ""), str(array.attrs.get("units", "")))
    return [*names, describe_span(days.min(), days.max()), *counts]


def _advice(
    sources: list[Given], common: Mapping[str, object], findings: list[str], trim: int
) -> Section:
    if trim:
        common = {**common, "trim_shore": trim + int(common.get("trim_shore") or 0)}  # type: ignore[call-overload]
    if len(sources) == 2:
        closing = "Try this. With cv in place of fuse, and -o scores.csv, it measures the error."
        return Section("Advice", [*findings, closing], commands=[advice.command(sources, common)])
    samples = Given(sources[0].array, sources[0].transform, "SAMPLES.csv", {})
    commands = [advice.command([samples, *sources], common)]
    closing = "With a trusted source in place of SAMPLES.csv, the fuse command fuses the two."
    if "wavelength" not in sources[0].array.dims:
        commands.insert(0, advice.command(sources, common))
        closing = f"The fill command fills the gaps. {closing}"
    return Section("Advice", [*findings, closing], commands=commands)


def exploration_sections(
    sources: list[Given], common: Mapping[str, object], wavelength: float | None
) -> tuple[str, list[Section]]:
    """A page's title and parts. ``common`` are the options that the sources were both read with."""
    findings, roles = [], ["Source"] if len(sources) == 1 else ["Response", "Covariate"]
    for given in sources:
        # Refuses what no statistic could use.
        make_source(given.array, "source", "none", lean=True)
    if len(sources) == 2 and _look_exchanged(sources[0].array, sources[1].array):
        sources = sources[::-1]
        findings.append(
            "The second source is much the sparser, so it is taken as the response. Exchange "
            "them if it is not the one that you trust."
        )
    scales = [advice.choose_scale(given) for given in sources]
    sources = [
        given._replace(transform=scale) for given, (scale, _) in zip(sources, scales, strict=True)
    ]
    findings += dict.fromkeys(text for _, text in scales)
    arrays = [_scaled(given) for given in sources]
    if "wavelength" in arrays[0].dims:
        bands = arrays[0]["wavelength"].values
        wavelength = float(bands[nearest_band(bands, wavelength)])
    dense = _one_band(arrays[-1], wavelength)
    header = ["", "File", "Variable", "Units", "Period", "Places", "Dates", "Values"]
    summary = Section("Sources", tables=[Table(header, list(map(_describe, roles, sources)))])
    log.info("Computing the statistics.")
    with quiet(), stage("Computing the statistics"), collected_warnings() as messages:
        look, few = looks.Looks(findings), _thinned(dense)
        sections = [summary, look.gaps(dict(zip(roles, arrays, strict=True)))]
        if len(arrays) == 2:
            sections.append(look.agreement(arrays[0], arrays[1]))
            sections.append(look.over_time(*_thinned(_one_band(arrays[0], wavelength))))
        sections += [look.over_time(*few), look.over_space(*few)]
        trim, text = advice.shore(dense, look.correlation)
    summary.alerts = list(dict.fromkeys(messages))
    for message in summary.alerts:
        warn(message)
    names = " and ".join(dict.fromkeys(str(given.array.name or "a source") for given in sources))
    return f"A look at {names}", [*sections, _advice(sources, common, [*findings, text], trim)]
