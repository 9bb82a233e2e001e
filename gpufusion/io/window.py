"""A period, a box and a span of wavelengths, to cut a source to before its values are loaded."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion._errors import InputError
from gpufusion.io.crs import GEOGRAPHIC, crs_of, positions, reproject, reproject_box

Period: TypeAlias = str | Sequence[object]
Box: TypeAlias = str | Sequence[float]
Span: TypeAlias = str | Sequence[float | None]

# Single-precision coordinates must not fall off an edge of the box that they lie on.
_SLACK = 2e-5


def _period(period: Period) -> tuple[np.datetime64, np.datetime64]:
    """The first and last day. ``2019`` and ``2019-08`` stand for all of their days."""
    ends = period.split(":") if isinstance(period, str) else list(period)
    texts = [
        "" if end is None else str(end).strip()[:10]
        for end in (ends * 2 if len(ends) == 1 else ends)
    ]
    try:
        if not all(re.fullmatch(r"(\d{4}(-\d\d){0,2})?", text) for text in texts):
            raise ValueError
        first, last = texts
        days = (
            pd.Period(first or "1800").asfreq("D", "start"),
            pd.Period(last or "2200").asfreq("D", "end"),
        )
        if days[0] > days[1]:
            raise ValueError
    except ValueError:
        raise InputError(
            f"Cannot use the period {period!r}. Write it FIRST:LAST, as in "
            "2016-05-01:2019-10, or 2016:."
        ) from None
    return np.datetime64(str(days[0])), np.datetime64(str(days[1]))


def _box(box: Box) -> tuple[float, float, float, float]:
    try:
        west, south, east, north = map(float, box.split(",") if isinstance(box, str) else box)
        if not (south <= north and np.isfinite([west, south, east, north]).all()):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"Cannot use the box {box!r}. Give four numbers: WEST,SOUTH,EAST,NORTH."
        ) from None
    return west, south, east, north


def _span(span: Span) -> tuple[float, float]:
    try:
        first, last = span.split(":") if isinstance(span, str) else span
        low, high = float(first or 0.0), float(last or np.inf)
        if not low <= high:
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"Cannot use the wavelength span {span!r}. Write it LOW:HIGH in nm, as in 400:700."
        ) from None
    return low, high


def _runs(chosen: np.ndarray) -> list[slice]:
    """Each run of true values. Files are read far faster by slices than by lists of indices."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    return [slice(int(a), int(b)) for a, b in edges.reshape(-1, 2)]


@dataclass(frozen=True)
class Window:
    """``box`` is west, south, east and north: degrees, or a projected source's own coordinates."""

    days: tuple[np.datetime64, np.datetime64] | None = None
    box: tuple[float, float, float, float] | None = None
    crs: str | None = None  # of the box; if unset, degrees where its numbers allow
    margin: int = 0  # grid cells kept beyond the box
    span: tuple[float, float] | None = None  # of wavelengths, in nm

    @classmethod
    def parse(cls, period: Period | None, box: Box | None, span: Span | None = None) -> "Window":
        return cls(
            None if period is None else _period(period),
            None if box is None else _box(box),
            span=None if span is None else _span(span),
        )

    def holds_dates(self, times: np.ndarray) -> np.ndarray:
        days = times.astype("datetime64[D]")
        return (
            np.ones(len(days), dtype=bool)
            if self.days is None
            else (self.days[0] <= days) & (days <= self.days[1])
        )

    def _system(self, data_crs: str | None) -> str | None:
        """The coordinate system of the box, for data in ``data_crs``."""
        assert self.box is not None
        if data_crs is None:
            return None
        if self.crs is not None:
            return self.crs
        return GEOGRAPHIC if max(map(abs, self.box)) <= 360 else data_crs

    def box_in(self, crs: str | None) -> list[float]:
        assert self.box is not None
        return reproject_box(self.box, self._system(crs), crs)

    def holds(self, xy: np.ndarray, crs: str | None) -> np.ndarray:
        """Which of these points (n, 2), in the system ``crs``, lie in the box."""
        assert self.box is not None
        system = self._system(crs)
        east, north = reproject(xy, crs, system).T
        with np.errstate(invalid="ignore"):  # beyond a projection's reach
            return np.logical_and(*self._holds(east, north, self.box, system == GEOGRAPHIC))

    def _holds(
        self, east: np.ndarray, north: np.ndarray, box: Sequence[float], degrees: bool
    ) -> list[np.ndarray]:
        width = box[2] - box[0]
        along = east - box[0] + _SLACK
        if degrees:
            along, width = along % 360, width if width >= 0 else width % 360
        return [
            (along >= 0) & (along <= width + 2 * _SLACK),
            (box[1] - _SLACK <= north) & (north <= box[3] + _SLACK),
        ]

    def _cut_grid(self, data: xr.DataArray) -> xr.DataArray:
        (north, east), box = data.dims[-2:], self.box_in(crs_of(data))
        axes = [data[dim].values.astype(float) for dim in (east, north)]
        columns, rows = (
            np.convolve(held, np.ones(2 * self.margin + 1))[self.margin : self.margin + len(held)]
            > 0
            for held in self._holds(axes[0], axes[1], box, east == "lon")
        )
        data = data.isel({north: (_runs(rows) or [slice(0)])[0]})
        parts = [data.isel({east: run}) for run in _runs(columns) or [slice(0)]]
        if len(parts) == 1:
            return parts[0]
        # The box lies across the grid's seam, as Greenwich does on a grid from 0 to 360.
        joined = xr.concat(parts, east)
        return joined.assign_coords(lon=(joined["lon"] - box[0] + 90) % 360 + box[0] - 90).sortby(
            "lon"
        )

    def cut(self, data: xr.DataArray) -> xr.DataArray:
        """The part of a standardised array that lies inside. It may be empty."""
        if self.days is not None and "time" in data.dims:
            data = data.isel(time=np.flatnonzero(self.holds_dates(data["time"].values)))
        if self.box is None:
            return data
        if "location" not in data.dims:
            return self._cut_grid(data)
        return data.isel(location=self.holds(positions(data), crs_of(data)))
