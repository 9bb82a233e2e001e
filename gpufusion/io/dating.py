"""Giving each file of a gridded source its dates."""

import logging
from collections import Counter
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion._errors import InputError
from gpufusion.io.crs import crs_of
from gpufusion.io.dates import parse_dates
from gpufusion.io.grids import grid_roles
from gpufusion.io.options import ReadOptions, option
from gpufusion.io.times import named_date, period_middles, stated_date

log = logging.getLogger(__name__)

_ONE_EACH = "List one for each, in the order of the files' names."


class Dater:
    """The user's dates come first, then a time axis, then attributes, and last the file's name."""

    def __init__(self, options: ReadOptions) -> None:
        self._options, self._taken = options, 0
        self._origins: Counter[str] = Counter()
        # Each image that its name dates: what else that name says, and the file.
        self._named: dict[Any, tuple[str, str]] = {}
        self._listed: np.ndarray | None = None
        if options.dates not in (None, ("names",)):
            cells = pd.Series(options.dates, range(1, len(options.dates) + 1), name="dates")
            self._listed = parse_dates(cells, "the listed dates", options.date_order)

    def _from_list(self, dataset: xr.Dataset, time: Hashable, label: str) -> xr.Dataset:
        assert self._listed is not None
        dims = dataset[time].dims if time in {*dataset.coords, *dataset.dims} else ()
        count = dataset.sizes[dims[0]] if dims else 1
        dates, self._taken = self._listed[self._taken :][:count], self._taken + count
        if len(dates) < count:
            raise InputError(
                f"{label}: {len(self._listed)} dates are listed, and there are more images. "
                + _ONE_EACH
            )
        return dataset.assign_coords({time: (dims, dates if dims else dates[0])})

    def date(
        self, dataset: xr.Dataset, label: str, path: Path | None
    ) -> tuple[xr.Dataset, str | None]:
        """The dataset with real dates, and the rest of the file's name if they come from there."""
        by_name = self._options.dates is not None
        time = grid_roles(dataset, self._options, label).get("time", "time")
        if self._listed is not None:
            return self._from_list(dataset, time, label), None
        if not by_name and time in dataset.coords and dataset[time].ndim < 2:
            dates = period_middles(dataset, time, label).reshape(dataset[time].shape)
            return dataset.assign_coords({time: (dataset[time].dims, dates)}), None
        date, rest = None if by_name else stated_date(dataset.attrs), None
        if date is None and path and (stamp := named_date(path, self._options.date_order)):
            date, rest = stamp
        if date is None and not by_name:
            return dataset, None
        if date is None or dataset.sizes.get(time, 1) > 1:
            raise InputError(
                f"{label}: with no time axis to go by, a file needs one image, and a date such as "
                f"2020-06-01 in its name. Rename it, or list the dates with {option('dates')}."
            )
        self._origins["attributes" if rest is None else "names"] += 1
        lone = dataset.drop_vars([time], errors="ignore").isel({time: 0}, missing_dims="ignore")
        return lone.assign_coords({time: date.to_datetime64()}), rest

    def refuse_rival(self, whole: xr.DataArray, rest: str, label: str) -> None:
        """Only its name may tell a file of chlorophyll from one of turbidity beside it."""
        axes = [whole[axis].values for axis in ("lon", "lat", "x", "y") if axis in whole.coords]
        grid = (crs_of(whole), whole.shape, *(axis[:2].tobytes() for axis in axes))
        image = (str(whole["time"].values)[:10], whole.name, grid)
        known, other = self._named.setdefault(image, (rest, label))
        if known != rest:
            raise InputError(
                f"{label}: it has the date and grid of {other}, and may hold another quantity. "
                "Choose the files of one with a quoted glob, such as 'chl_*.tif'."
            )

    def report(self, label: str) -> None:
        if self._listed is not None and self._taken < len(self._listed):
            raise InputError(
                f"{label}: {len(self._listed)} dates are listed for {self._taken} image(s). "
                + _ONE_EACH
            )
        for origin, count in self._origins.items():
            log.info("%s: dated %d file(s) by their %s.", label, count, origin)
