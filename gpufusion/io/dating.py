"""Giving each file of a gridded source its dates."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion._errors import InputError, warn
from gpufusion._words import counted
from gpufusion.io.crs import crs_of
from gpufusion.io.dates import parse_dates
from gpufusion.io.geotiff import UNNAMED
from gpufusion.io.grids import grid_roles
from gpufusion.io.options import ReadOptions, option
from gpufusion.io.stamps import stamp_in
from gpufusion.io.times import named_date, period_middles, stated_date

log = logging.getLogger(__name__)

_ONE_EACH = "List one for each, in the order of the files' names."


class _Named(NamedTuple):
    """An image whose quantity only the name of its file can tell."""

    label: str
    rest: str  # of the name, beside its date
    folder: str
    crs: str | None
    box: np.ndarray  # (2, 2): the least and the greatest coordinates

    @property
    def words(self) -> str:
        return re.sub(r"[\W\d_]", "", self.rest).lower()

    def covers(self, other: "_Named") -> bool:
        """Whether the two show much the same ground, as neighbouring tiles do not."""
        shared = np.minimum(self.box[1], other.box[1]) - np.maximum(self.box[0], other.box[0])
        least = np.minimum(*(image.box[1] - image.box[0] for image in (self, other)))
        return self.crs == other.crs and bool((shared >= least / 2).all())


class Dater:
    """The user's dates come first, then a time axis, then attributes, and last the file's name."""

    def __init__(self, options: ReadOptions) -> None:
        self._options, self._taken = options, 0
        self._origins: Counter[str] = Counter()
        # The images that only their names describe, by their day and by the words in their name.
        self._by_day: dict[str, list[_Named]] = defaultdict(list)
        self._by_words: dict[str, _Named] = {}
        self._stated: dict[Any, Path] = {}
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
        """The dataset with real dates, and the rest of its name if only that says what it holds."""
        by_name = self._options.dates is not None
        time = grid_roles(dataset, self._options, label).get("time", "time")
        if self._listed is not None:
            return self._from_list(dataset, time, label), None
        if not by_name and time in dataset.coords and dataset[time].ndim < 2:
            dates = period_middles(dataset, time, label).reshape(dataset[time].shape)
            return dataset.assign_coords({time: (dataset[time].dims, dates)}), None
        date, rest = None if by_name else stated_date(dataset.attrs), None
        if date is not None and path:
            self._refuse_stale(date, path)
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
        unnamed = dataset.attrs.get(UNNAMED) or "Band1" in dataset
        return lone.assign_coords({time: date.to_datetime64()}), rest if unnamed else None

    def _refuse_stale(self, date: pd.Timestamp, path: Path) -> None:
        """Images cut from a series may all keep the attributes of the whole."""
        other = self._stated.setdefault(date, path)
        if other == path:
            return
        named = [stamp_in(file.stem, str(file), self._options.date_order) for file in (other, path)]
        if named[0] and named[1] and named[0].date != named[1].date:
            raise InputError(
                f"{path}: its attributes date it {date:%Y-%m-%d}, as those of {other} do, but "
                f"their names differ. To go by those, give 'names' for {option('dates')}."
            )

    def check_rivals(self, whole: xr.DataArray, rest: str, label: str) -> None:
        """Only its name may tell a file of chlorophyll from one of turbidity beside it."""
        axes = [whole[axis].values for axis in ("lon", "lat", "x", "y") if axis in whole.coords]
        box = np.array([[axis.min(), axis.max()] for axis in axes], dtype=float).T
        folder = Path(label).absolute().parent.name
        image = _Named(
            label, rest, re.sub(r"[\W\d_]|T\d\d[A-Z]{3}", "", folder), crs_of(whole), box
        )
        remedy = "If so, choose the files of one with a quoted glob, such as 'chl_*.tif'."
        day = self._by_day[str(whole["time"].values)[:10]]
        for other in day:
            twins = image.rest != other.rest and np.array_equal(image.box, other.box)
            if image.covers(other) and (
                twins or (image.words, image.folder) != (other.words, other.folder)
            ):
                raise InputError(
                    f"{label}: it shows the date and ground of {other.label}, and may hold "
                    f"another quantity. {remedy} If not, name the two alike."
                )
        day.append(image)
        if image.words not in self._by_words:
            if rival := next((k for k in self._by_words.values() if image.covers(k)), None):
                warn(
                    f"{label}: it is named unlike {rival.label}, and may hold another quantity. "
                    + remedy
                )
            self._by_words[image.words] = image

    def report(self, label: str) -> None:
        if self._listed is not None and self._taken < len(self._listed):
            raise InputError(
                f"{label}: {len(self._listed)} dates are listed for "
                f"{counted(self._taken, 'image[s]')}. " + _ONE_EACH
            )
        for origin, count in self._origins.items():
            log.info("%s: dated %s %s.", label, counted(count, "file[s] by [its|their]"), origin)
