"""What every fit can be asked about its noise-free values."""

import logging
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion._errors import InputError, warn
from gpufusion._words import agreeing, counted, some_of
from gpufusion.backend.base import single_threaded_blas
from gpufusion.io.crs import positions
from gpufusion.io.regions import Regions, RegionSource, read_regions
from gpufusion.output.maps import Maps
from gpufusion.output.realisations import NAME, Realisations
from gpufusion.prepare import checks
from gpufusion.prepare.dates import to_times
from gpufusion.prepare.transform import Transform
from gpufusion.prepare.water import Water
from gpufusion.summaries import notes
from gpufusion.summaries.estimate import QUICK, Effort, Summary, Where, estimate
from gpufusion.summaries.periods import Periods, make_periods, parse_period
from gpufusion.summaries.places import WHOLE, areas, inside

log = logging.getLogger(__name__)

COLUMNS = ["region", "time", "statistic", "estimate", "lower", "upper"]
# A fit's own dates give its trend if they span this share of its range.
_SPANNING = 0.75


class NoRegionError(InputError):
    """None of the regions reaches this lake."""


@dataclass(frozen=True)
class Question:
    """The arguments of `Answers.summarise`, checked and read."""

    per: str | None = None
    regions: Regions | None = None
    threshold: float | None = None
    seed: int | None = None
    effort: Effort = Effort()  # noqa: RUF009
    among_lakes: bool = False  # whether the regions may well be those of other lakes

    @classmethod
    def of(
        cls, per: str | None, regions: RegionSource | None, threshold: float | None,
        region_field: str | None, region_layer: str | None, seed: int | None,
    ) -> "Question":  # fmt: skip
        parse_period(per)
        if regions is None and (region_field or region_layer):
            raise InputError("A field or a layer needs the file that holds it. Set --regions.")
        read = None if regions is None else read_regions(regions, region_field, region_layer)
        return cls(per, read, threshold, None if seed is None else checks.whole("seed", seed, 0))


def _table(
    summary: Summary, names: list[str], periods: Periods, bands: np.ndarray | None
) -> pd.DataFrame:
    parts, wavelengths = [], [np.nan] if bands is None else bands
    for k, name in enumerate(names):
        blocks = [*zip(("mean", "share_above"), summary.values[:, k], strict=False)]
        for statistic, values in [*blocks, ("trend", summary.trend[k][None])]:
            times = to_times(periods.firsts[: len(values)])
            keys = pd.MultiIndex.from_product([times, wavelengths], names=["time", "wavelength"])
            part = pd.DataFrame(values.reshape(-1, 3), keys, COLUMNS[3:]).reset_index()
            parts.append(part.assign(region=name, statistic=statistic))
    columns = COLUMNS if bands is None else [*COLUMNS[:2], "wavelength", *COLUMNS[2:]]
    return pd.concat(parts, ignore_index=True)[columns]


def _members(
    maps: Maps, xy: np.ndarray, question: Question
) -> tuple[dict[str, np.ndarray], list[notes.Note]]:
    if (regions := question.regions) is None:
        return {WHOLE: np.arange(len(xy))}, []
    masks = inside(regions, maps, xy)
    if not (members := {name: np.flatnonzero(mask) for name, mask in masks.items() if mask.any()}):
        raise NoRegionError(
            f"{regions.label}: no region holds the centre of any of the fit's {len(xy)} places. "
            "Check that they outline parts of this lake, and their coordinate system."
        )
    empty = [name for name in masks if name not in members and not question.among_lakes]
    if not empty:
        return members, []
    text = (
        f"{regions.label}: {len(empty)} of its {len(masks)} regions "
        f"{agreeing(len(empty), '[holds|hold] the centre of no mapped place, and [has|have]')} no "
        f"rows: {some_of(empty)}."
    )
    return members, [notes.Note(text, grave=True)]


def announced(table: pd.DataFrame, remarks: list[notes.Note]) -> pd.DataFrame:
    """The table with its notes, once the user has been told them."""
    for note in remarks:
        (warn if note.grave else log.info)(note.text)
    table.attrs["notes"] = [note.text for note in remarks]
    return table


class Answers(ABC):
    """The base of `Fit` and `FillFit`."""

    _settings: dict[str, Any]

    @property
    @abstractmethod
    def converged(self) -> bool: ...

    @property
    @abstractmethod
    def _calendar(self) -> tuple[np.ndarray, int, int]:
        """The fit's own dates, and the first and the last day of its range."""

    @property
    @abstractmethod
    def _sampled(self) -> notes.Sampled: ...

    @abstractmethod
    def _truth(self, days: np.ndarray, backend: str | None, progress: bool) -> Maps:
        """Its maps on these days, with their noise apart and with their draws."""

    def _caveats(self, periods: Periods) -> list[notes.Note]:
        """Any that are the model's own."""
        return []

    def _seed(self, seed: int | None) -> int:
        return int(self._settings["seed"]) if seed is None else checks.whole("seed", seed, 0)

    def _realisations(self, maps: Maps, count: int | None, seed: int | None) -> Realisations | None:
        seed = self._seed(seed)
        if count is None:
            return None
        return Realisations(maps, checks.whole("realisations", count, 1), seed)

    def _loaded(
        self, maps: Maps, realisations: int | None, seed: int | None, remedy: str
    ) -> xr.Dataset:
        """The ``maps`` and any joint draws, in memory. ``remedy`` is for those that do not fit."""
        draws = self._realisations(maps, realisations, seed)
        return maps.load(remedy).assign({} if draws is None else {NAME: draws.load(remedy)})

    def _answer(
        self, question: Question, backend: str | None = None, progress: bool = False
    ) -> tuple[pd.DataFrame, list[notes.Note]]:
        """The table of `summarise`, and what its reader must be told."""
        dates, start, stop = self._calendar
        periods = make_periods(question.per, dates, start, stop)
        Transform(self._settings["transform"]).check_threshold(question.threshold)

        def maps_on(days: np.ndarray) -> Maps:
            return replace(self._truth(days, backend, progress), threshold=question.threshold)

        with single_threaded_blas():
            maps, seed = maps_on(periods.days), self._seed(question.seed)
            xy, sampled = positions(maps.layout)[maps.cell], self._sampled
            members, remarks = _members(maps, xy, question)
            where = Where(list(members.values()), xy, areas(maps))
            summary = estimate(
                maps, maps_on, where, periods.period, len(dates), seed, question.effort
            )
            spanned = periods
            if parse_period(question.per) is None and np.ptp(dates) < _SPANNING * (stop - start):
                # Dates from one part of the record would give that part's season as its trend.
                spanned = make_periods("month", dates, start, stop)
                whole = maps_on(spanned.days)
                by_month = estimate(whole, maps_on, where, spanned.period, len(dates), seed, QUICK)
                summary = summary._replace(trend=by_month.trend)
        within = {} if question.regions is None else inside(question.regions, maps, sampled.xy)
        remarks += notes.on_samples(
            sampled, periods, {k: within[k] for k in members if k in within}
        )
        remarks += notes.on_periods(periods) + notes.on_trends(spanned.days, summary.trend)
        remarks += self._caveats(periods)
        if not self.converged:
            remarks.append(notes.Note(notes.UNCONVERGED, grave=True))
        if "location" in maps.layout.dims and not Water.of(xy, maps.geometry.to_km(xy)).has_shore:
            text = (
                f"The maps are at {counted(len(xy), 'place[s]')} and not on a grid, so a mean is "
                "over those places, each counted alike."
            )
            remarks.append(notes.Note(text))
        return _table(summary, list(members), periods, maps.wavelengths), remarks

    def summarise(
        self,
        per: str | None = None,
        *,
        regions: RegionSource | None = None,
        threshold: float | None = None,
        region_field: str | None = None,
        region_layer: str | None = None,
        seed: int | None = None,
        backend: str | None = None,
        progress: bool = False,
    ) -> pd.DataFrame:
        """Means, shares above a threshold and the trend, with 95% intervals.

        Args:
            per: ``"date"``, the default, for each of the fit's dates. Or, over every day of each
                period, ``"day"``, ``"week"``, ``"month"``, ``"quarter"``, ``"year"``, a step such
                as ``"10D"``, or a season such as ``"jun-sep"`` or ``"06-15:09-15"``.
            regions: Outlines, as GeoJSON, a shapefile or a GeoPackage. The whole lake if unset.
            threshold: In the input's units. It adds the share of the area that lies above it.
            region_field: The field that names the regions, if that is not plain.
            region_layer: Their layer, in a file with several.
            seed: With the back end, fixes the intervals. The fit's own if unset.
            backend: As for ``fit``. If unset, the fit's own, or ``"auto"`` after `load`.
            progress: Show progress on standard error.

        Returns:
            ``region``, ``time`` (the period's first day), ``statistic``, ``estimate``, ``lower``
            and ``upper``, and for spectra ``wavelength``. A ``mean`` is of the noise-free values,
            by area and in the input's units, even under ``transform="log"``. ``share_above`` runs
            from 0 to 1. Each region has one ``trend`` of its mean, in those units per year.
            ``attrs["notes"]`` says what the figures rest on.

        Warns:
            DataWarning: There are few samples, a period is cut short, or a region is empty.
        """
        question = Question.of(per, regions, threshold, region_field, region_layer, seed)
        return announced(*self._answer(question, backend, progress))
