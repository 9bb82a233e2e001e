"""A covariate on its own places and dates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from gpufusion.prepare.dates import to_days, to_times


@dataclass(frozen=True, eq=False)
class Layer:
    values: np.ndarray  # (pixels, T): transformed, with NaN in the gaps
    days: np.ndarray  # (T,), each with a value
    attrs: dict[str, str]  # name and units
    # Its pixels (pixels, dimensions) in km. ``None`` where they are the first covariate's.
    points: np.ndarray | None = None
    reach_km: float = np.inf  # a place farther than this from all of them has no value
    # These two serve the fit alone, and are not stored. The first goes with ``points``.
    xy: np.ndarray | None = None  # (pixels, 2): in its own coordinates
    stated: np.ndarray | None = None  # as `Source` has it

    @classmethod
    def of(
        cls, values: np.ndarray, days: np.ndarray, attrs: dict[str, str],
        stated: np.ndarray | None = None, **place: Any,
    ) -> "Layer":  # fmt: skip
        """A layer without the dates that have no value."""
        if not (seen := np.isfinite(values).any(axis=0)).all():
            values, stated = values[:, seen], None if stated is None else stated[:, seen]
        return cls(values, days[seen], attrs, stated=stated, **place)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    def pixels_at(self, points: np.ndarray, pixel: np.ndarray) -> np.ndarray:
        """Its pixel or -1 at ``points`` in km, whose ``pixel`` in the first covariate is given."""
        if self.points is None:
            return pixel
        distance, nearest = self._tree.query(points)
        return np.where(distance <= self.reach_km, nearest, -1)

    def at(self, pixels: np.ndarray) -> np.ndarray:
        """The values (n, T) at these ``pixels``, and NaN where one is -1."""
        values = self.values[pixels]
        values[pixels < 0] = np.nan
        return values

    def to_dataset(self) -> xr.Dataset:
        arrays: dict[str, Any] = {"values": (("pixel", "day"), self.values)}
        if self.points is not None:
            arrays |= {"points": (("pixel", "dimension"), self.points), "reach_km": self.reach_km}
        return xr.Dataset(arrays, {"day": to_times(self.days)}, self.attrs)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "Layer":
        values, days = dataset["values"].values, to_days(dataset["day"].values)
        attrs = {name: str(dataset.attrs[name]) for name in ("name", "units")}
        if "points" not in dataset:
            return cls(values, days, attrs)
        return cls(values, days, attrs, dataset["points"].values, float(dataset["reach_km"]))
