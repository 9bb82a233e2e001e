"""The sources, aligned: what every fusion model starts from.

A *pixel* is a location of the first covariate, gridded or not. A *site* is a place where the
response was seen. A site keeps its own coordinates and takes each covariate from its nearest pixel.
"""

import hashlib
import json
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import numpy as np
import xarray as xr

from gpufusion.output.predictive import Tails
from gpufusion.prepare.dates import to_days, to_times
from gpufusion.prepare.detours import Detours
from gpufusion.prepare.geometry import Geometry
from gpufusion.prepare.images import Images
from gpufusion.prepare.layer import Layer
from gpufusion.prepare.source import any_band

Result = TypeVar("Result")

_RESPONSE_WEIGHT = 5
_DIMENSIONS = {
    "response": ("site", "response_time"),
    "count": ("site", "response_time"),
    "scatter": ("site", "response_time"),
    "site_xy": ("site", "axis"),
    "site_name": ("site",),
    "site_pixel": ("site",),
    "covariate": ("pixel", "covariate_time"),
    "pixel_xy": ("pixel", "axis"),
    "pixel_site": ("pixel",),
    "pixel_cell": ("pixel",),
}
_DAYS = {"response_days": "response_time", "covariate_days": "covariate_time", "days": "fit_time"}
_BANDS = {
    "response_wavelengths": "response_wavelength",
    "covariate_wavelengths": "covariate_wavelength",
    "wavelengths": "fit_wavelength",
}
_FITTED = (
    "response", "count", "scatter", "response_days", "response_wavelengths", "site_xy",
    "site_pixel", "covariate", "covariate_days", "covariate_wavelengths", "pixel_xy",
    "start", "stop",
)  # fmt: skip


class Places(NamedTuple):
    """Where to predict."""

    xy: np.ndarray  # (n, 2)
    pixel: np.ndarray  # (n,): whose covariate applies
    site: np.ndarray  # (n,): whose response applies, or -1

    def take(self, index: np.ndarray | slice) -> "Places":
        return Places(self.xy[index], self.pixel[index], self.site[index])


class Predictor(Protocol):
    """A model's predictions on one set of days and wavelengths."""

    chunk: int  # how many places it should be given at once

    def moments(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance (n, T, ...) of a new observation, on the transformed scale.

        The response was seen at all of ``places`` or at none.
        """

    def sample_noise(self, places: Places) -> tuple[np.ndarray, Tails]:
        """The part (n, 1, ...) of the variance that is a sample's own error, and its tails."""


@runtime_checkable
class JointPredictor(Predictor, Protocol):
    def draws(self, places: Places, seed: np.random.SeedSequence) -> Iterator[np.ndarray]:
        """Joint draws (n, T, ...) of the noise-free values, without end, at any mix of places."""


def _digest(arrays: list[Any], seed: str = "") -> str:
    digest = hashlib.sha256(seed.encode())
    for values in (np.asarray(array, dtype=float) for array in arrays):
        # NaN has many bit patterns.
        digest.update(f"{values.shape}".encode())
        digest.update(np.ascontiguousarray(np.nan_to_num(values, nan=np.inf), "<f8").data)
    return digest.hexdigest()


@dataclass(frozen=True)
class Problem:
    """Values are transformed but keep their units, with NaN in the gaps.

    For spectra, the response, its counts and scatter, and the covariate have a last axis of bands.
    """

    response: np.ndarray  # (sites, response days): the mean of `count` observations
    count: np.ndarray
    scatter: np.ndarray  # their sum of squares about that mean
    response_days: np.ndarray
    site_xy: np.ndarray
    site_name: np.ndarray
    site_pixel: np.ndarray
    covariate: np.ndarray  # (pixels, covariate days)
    covariate_days: np.ndarray
    pixel_xy: np.ndarray
    pixel_site: np.ndarray  # the site that stands for each pixel, or -1
    pixel_cell: np.ndarray  # each pixel's flat position in the layout
    days: np.ndarray  # where to predict by default
    layout: xr.Dataset  # the covariate's spatial coordinates
    start: int  # the fitted range, in days
    stop: int
    xy_units: str
    max_distance_km: float
    response_gridded: bool
    response_attrs: dict[str, str]
    covariate_attrs: dict[str, str]
    response_wavelengths: np.ndarray | None = None  # in nm
    covariate_wavelengths: np.ndarray | None = None
    wavelengths: np.ndarray | None = None  # where to predict by default
    wavelength_span: tuple[float, float] | None = None  # the fitted range
    # As the response, if any of it is censored: -1 where the true value lies below the one that is
    # given, 1 where it lies above, and otherwise 0.
    side: np.ndarray | None = None
    others: tuple[Layer, ...] = ()  # the covariates after the first
    # Whether it was aligned for the image model, with all a mask's water and with these two.
    imaged: bool = False
    detours: Detours | None = None
    covariate_stated: np.ndarray | None = None  # as `Source` has it. It is not stored
    _known: dict[Hashable, Any] = field(default_factory=dict, repr=False, compare=False)

    @property
    def spectral(self) -> bool:
        return self.response_wavelengths is not None

    @property
    def observations(self) -> int:
        """How many values the response has."""
        return int(np.count_nonzero(self.count))

    @property
    def size(self) -> int:
        """The work in a fit, as a count of values. The response's are swept over many times."""
        return _RESPONSE_WEIGHT * self.observations + sum(
            layer.values.size for layer in self.layers
        )

    @property
    def bounds(self) -> np.ndarray:
        """Where the response is only a bound."""
        return np.zeros(self.count.shape, dtype=bool) if self.side is None else self.side != 0

    @property
    def layers(self) -> tuple[Layer, ...]:
        """Every covariate."""
        first = Layer(
            self.covariate, self.covariate_days, self.covariate_attrs, stated=self.covariate_stated
        )
        return first, *self.others

    def pixels_at(self, places: Places) -> tuple[np.ndarray, ...]:
        """Each covariate's pixels (n,), or -1 beyond its reach."""
        points = self.geometry.to_km(places.xy) if self.others else places.xy
        return tuple(layer.pixels_at(points, places.pixel) for layer in self.layers)

    def covariates_at(self, places: Places) -> tuple[np.ndarray, ...]:
        """Each covariate's values (n, its dates, ...)."""
        return tuple(map(Layer.at, self.layers, self.pixels_at(places)))

    def images(self, index: int = 0) -> Images:
        """One of the `layers`."""
        layer = self.layers[index]
        km = self.geometry.to_km(self.pixel_xy) if layer.points is None else layer.points
        xy = self.pixel_xy if layer.xy is None else layer.xy
        return Images(layer.values, layer.days, xy, km, detours=self.detours, stated=layer.stated)

    def once(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """What depends on the covariates alone, remembered for each fold `without` some samples."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def bands(self, role: str) -> np.ndarray:
        """The wavelengths of the ``response`` or the ``covariate`` of a spectral problem."""
        return np.asarray(getattr(self, f"{role}_wavelengths"))

    def with_values(
        self, response: np.ndarray, count: np.ndarray, covariate: np.ndarray
    ) -> "Problem":
        """A problem of one variable at these places and dates, less the covariate's empty dates.

        It remembers what this one does, so its covariates must follow from this one's alone.
        """
        seen, stated = np.isfinite(covariate).any(axis=0), self.covariate_stated
        return replace(
            self,
            response=response,
            count=count,
            scatter=np.zeros(count.shape),
            side=None,
            covariate=covariate[:, seen],
            covariate_days=self.covariate_days[seen],
            covariate_stated=None if stated is None else stated[:, seen],
            **dict.fromkeys([*_BANDS, "wavelength_span"]),  # type: ignore[arg-type]
        )

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.xy_units)

    @property
    def sites(self) -> Places:
        return Places(self.site_xy, self.site_pixel, np.arange(len(self.site_xy)))

    @property
    def pixels(self) -> Places:
        has_site = self.pixel_site[:, None] >= 0
        xy = np.where(has_site, self.site_xy[self.pixel_site], self.pixel_xy)
        # A pixel that repeats a site's own is that site in every way.
        pixel = np.where(
            has_site[:, 0] & self.imaged, self.site_pixel[self.pixel_site], np.arange(len(xy))
        )
        return Places(xy, pixel, self.pixel_site)

    def response_at(self, site: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The response and its counts (n, T, ...) for these sites; none where ``site`` is -1."""
        return self.response[site], (self.count[site].T * (site >= 0)).T

    def without(self, hidden: np.ndarray) -> "Problem":
        """The problem as if the ``hidden`` responses had never been seen."""
        kept = (self.count > 0) & ~hidden
        sites, days = any_band(kept).any(axis=1), any_band(kept).any(axis=0)
        bands = [kept.any(axis=(0, 1))] if self.spectral else []
        block = np.ix_(sites, days, *bands)
        renumbered = np.append(np.where(sites, np.cumsum(sites) - 1, -1), -1)
        side = None if self.side is None else (self.side * kept)[block]
        return replace(
            self,
            side=side if np.any(side) else None,
            response=np.where(kept, self.response, np.nan)[block],
            count=(self.count * kept)[block],
            scatter=(self.scatter * kept)[block],
            response_days=self.response_days[days],
            response_wavelengths=self.bands("response")[bands[0]] if bands else None,
            site_xy=self.site_xy[sites],
            site_name=self.site_name[sites],
            site_pixel=self.site_pixel[sites],
            pixel_site=renumbered[self.pixel_site],
        )

    def digest(self) -> str:
        """A hash of all that a fit depends on, which leaves out where it will predict."""
        arrays = [getattr(self, name) for name in _FITTED]
        if self.side is not None:
            arrays.append(self.side)
        for layer in self.others:
            arrays += [layer.values, layer.days, layer.points, layer.reach_km]
        arrays += [layer.stated for layer in self.layers if layer.stated is not None]
        if self.detours is not None:
            arrays.append(self.detours.cells)
        return _digest(arrays, self.xy_units)

    def to_groups(self) -> dict[str, xr.Dataset]:
        stored = {*_DIMENSIONS, *_DAYS, *_BANDS, "layout", "side", "others"}
        stored |= {"detours", "covariate_stated", "_known"}
        details = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in stored}
        values = {name: getattr(self, name) for name in _DIMENSIONS}
        # These two are nearly always whole and zero, and compress to nothing once marked as gaps.
        for name, usual in (("count", np.isfinite(self.response)), ("scatter", 0.0)):
            values[name] = np.where(values[name] == usual, np.nan, values[name])
        arrays = {
            name: (
                (*dims, dims[-1].replace("time", "wavelength"))[: values[name].ndim],
                values[name],
            )
            for name, dims in _DIMENSIONS.items()
        }
        coords = {dim: to_times(getattr(self, name)) for name, dim in _DAYS.items()}
        coords |= {dim: getattr(self, name) for name, dim in _BANDS.items() if self.spectral}
        inputs = xr.Dataset(arrays, coords, {"details": json.dumps(details)})
        if self.side is not None:
            inputs["side"] = (inputs["response"].dims, self.side)
        if self.detours is not None:
            inputs["water_km"] = (("water", "dimension"), self.detours.cells)
            inputs["detours"] = (("water", "detour"), self.detours.values)
        others = {f"covariate_{k}": layer.to_dataset() for k, layer in enumerate(self.others, 2)}
        return {"inputs": inputs, "layout": self.layout, **others}

    @classmethod
    def from_groups(cls, groups: dict[str, xr.Dataset]) -> "Problem":
        inputs = groups["inputs"]
        parts: dict[str, Any] = {name: inputs[name].values for name in _DIMENSIONS}
        parts["site_name"] = parts["site_name"].astype(str)
        parts["count"] = inputs["count"].fillna(inputs["response"].notnull()).values
        parts["scatter"] = np.nan_to_num(parts["scatter"])
        parts |= {name: to_days(inputs[dim].values) for name, dim in _DAYS.items()}
        parts |= {name: inputs[dim].values for name, dim in _BANDS.items() if dim in inputs}
        parts["side"] = inputs["side"].values if "side" in inputs else None
        if "detours" in inputs:
            parts["detours"] = Detours(inputs["water_km"].values, inputs["detours"].values)
        names = (f"covariate_{k}" for k in range(2, len(groups)))
        parts["others"] = tuple(Layer.from_dataset(groups[k]) for k in names if k in groups)
        return cls(**parts, layout=groups["layout"], **json.loads(inputs.attrs["details"]))
