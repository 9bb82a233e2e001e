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

    @classmethod
    def of(cls, values: np.ndarray, days: np.ndarray, *rest: Any) -> "Layer":
        """Without the dates that have no value."""
        seen = np.isfinite(values).any(axis=0)
        return cls(values if seen.all() else values[:, seen], days[seen], *rest)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    def at(self, points: np.ndarray, pixel: np.ndarray) -> np.ndarray:
        """The values (n, T) at ``points`` in km, whose pixels in the first covariate are given."""
        if self.points is None:
            return self.values[pixel]
        distance, own = self._tree.query(points)
        return np.where((distance <= self.reach_km)[:, None], self.values[own], np.nan)

    def to_dataset(self) -> xr.Dataset:
        arrays: dict[str, Any] = {"values": (("pixel", "day"), self.values)}
        if self.points is not None:
            arrays |= {"points": (("pixel", "dimension"), self.points), "reach_km": self.reach_km}
        return xr.Dataset(arrays, {"day": to_times(self.days)}, self.attrs)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "Layer":
        own = dataset["values"].values, to_days(dataset["day"].values)
        attrs = {name: str(dataset.attrs[name]) for name in ("name", "units")}
        if "points" not in dataset:
            return cls(*own, attrs)
        return cls(*own, attrs, dataset["points"].values, float(dataset["reach_km"]))
