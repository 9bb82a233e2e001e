"""Distances on the ground, for geographic and projected coordinates."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gpufusion._choices import KM_PER_UNIT
from gpufusion._errors import InputError
from gpufusion.io.crs import near_longitude

EARTH_RADIUS_KM = 6371.0088


@dataclass(frozen=True)
class Geometry:
    """What a pair of coordinates means: ``units`` is ``degrees``, or one of `KM_PER_UNIT`."""

    units: str

    @property
    def axes(self) -> tuple[str, str]:
        return ("lon", "lat") if self.units == "degrees" else ("x", "y")

    def to_km(self, xy: np.ndarray) -> np.ndarray:
        """Points (n, 2) as Cartesian kilometres.

        Geographic points go on the sphere, in three dimensions. Chords keep every correlation
        function valid, and over 500 km are within 0.03% of the arc.
        """
        if self.units != "degrees":
            return xy * KM_PER_UNIT[self.units]
        lon, lat = np.radians(xy).T
        ring = np.cos(lat)
        return EARTH_RADIUS_KM * np.stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)], 1)

    def on_plane(self, xy: np.ndarray) -> np.ndarray:
        """Points (n, 2) in kilometres east and north of the first. A grid stays a grid."""
        if self.units != "degrees":
            return self.to_km(xy - xy[0])
        narrowing = np.cos(np.radians(xy[:, 1].mean()))
        return EARTH_RADIUS_KM * np.radians(self.near(xy, xy) - xy[0]) * [narrowing, 1.0]

    def near(self, xy: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """``xy`` with longitudes in the convention (0 to 360, or signed) of ``reference``."""
        if self.units != "degrees":
            return xy
        return np.column_stack([near_longitude(xy[:, 0], reference[0, 0]), xy[:, 1]])

    def attrs(self, axis: str) -> dict[str, str]:
        """CF attributes of one coordinate."""
        if self.units != "degrees":
            return {"standard_name": f"projection_{axis}_coordinate", "units": self.units}
        if axis == "lon":
            return {"standard_name": "longitude", "units": "degrees_east"}
        return {"standard_name": "latitude", "units": "degrees_north"}


def check_degrees(xy: np.ndarray, label: str) -> None:
    """Refuse longitudes and latitudes (n, 2) that cannot be such."""
    lon, lat = np.abs(xy).max(axis=0)
    if lat > 90 and lon <= 90 and lat <= 360:
        raise InputError(
            f"{label}: latitude reaches {lat:g}, so latitude and longitude look swapped. "
            "Exchange the two names."
        )
    if lat > 90 or lon > 360:
        raise InputError(
            f"{label}: longitude reaches {lon:g} and latitude {lat:g}, which are not degrees. "
            "Correct them, or name projected coordinates x and y."
        )


def spacing(points: np.ndarray) -> float:
    """The median distance from a point to its nearest distinct neighbour; 0 for a lone point."""
    points = np.unique(points, axis=0)
    if len(points) < 2:
        return 0.0
    sample = points[:: max(len(points) // 2000, 1)]
    return float(np.median(KDTree(points).query(sample, k=2)[0][:, 1]))


def diameter(points: np.ndarray) -> float:
    """Nearly the largest distance between two points, in linear time."""
    far = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmax()]
    return float(np.linalg.norm(points - far, axis=1).max())
