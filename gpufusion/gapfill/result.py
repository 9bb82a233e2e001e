"""A fitted gap-filling model: its maps, its patterns, and its file."""

import copy
import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpufusion._errors import InputError
from gpufusion.gapfill.patterns import Fitted
from gpufusion.gapfill.series import ImageSeries
from gpufusion.io.atomic import check_output
from gpufusion.io.netcdf import open_result
from gpufusion.io.store import result_attrs
from gpufusion.output.files import write_maps
from gpufusion.output.maps import Maps, lay_out
from gpufusion.output.predictive import Predictive
from gpufusion.prepare.dates import describe_span, to_days, to_times
from gpufusion.prepare.transform import Transform


@dataclass(frozen=True, kw_only=True)
class _Dynamic(Maps):
    """The one variable whose values are the means of ``moments``."""

    @property
    def variables(self) -> dict[str, dict[str, str]]:
        attrs = list(super().variables.values())[1]
        return {"dynamic": attrs | {"long_name": "dynamic component"}}

    def _values(self, predictive: Predictive) -> list[np.ndarray]:
        return [predictive.mean]


class FillFit:
    """A fitted `SSFPCA` or `MMFPCA`. Get one from their ``fit``, or from `load`."""

    def __init__(
        self, series: ImageSeries, days: np.ndarray, moments: tuple[np.ndarray, np.ndarray],
        fitted: Fitted | None, settings: dict[str, Any],
    ) -> None:  # fmt: skip
        self._series, self._days, self._moments = series, days, moments
        self._found, self._settings = fitted, settings

    def __repr__(self) -> str:
        return (
            f"<FillFit of {self._settings['model']}: {len(self._series.xy)} pixels, "
            f"{describe_span(self._days[0], self._days[-1])}, "
            f"{self._settings['n_components'] if self.has_patterns else 'no'} components>"
        )

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting as resolved, with the seed and the back end."""
        return copy.deepcopy(self._settings)

    @property
    def has_patterns(self) -> bool:
        """Whether there were the three images that `patterns` need."""
        return self._found is not None

    @property
    def _fitted(self) -> Fitted:
        if self._found is None:
            raise InputError(
                "This fill is of fewer than 3 images, and so has no patterns. Fill a longer series."
            )
        return self._found

    @property
    def converged(self) -> bool:
        """Whether the likelihood had stopped rising."""
        return not self.has_patterns or bool(self._fitted.details["converged"])

    def _maps(self, progress: bool = False) -> Maps:
        series, (mean, variance) = self._series, self._moments
        return Maps(
            moments=lambda rows: Predictive(mean[rows], variance[rows]),
            days=self._days,
            wavelengths=series.wavelengths,
            layout=series.layout,
            cell=series.cell,
            geometry=series.geometry,
            transform=Transform(self._settings["transform"]),
            source=series.attrs,
            attrs=result_attrs(f"Filled {series.attrs['name']}", self._settings, self.converged),
            dtype=np.float32,
            progress=progress,
        )

    def fill(self) -> xr.Dataset:
        """Gap-free images, in single precision.

        Returns:
            ``estimate``, ``sd``, ``lower`` and ``upper`` of a new observation, as `Fit.predict`
            gives them. Where the source has a value they are its smoothed version.
        """
        return self._maps().load("Write them to a file with save instead.")

    @property
    def patterns(self) -> xr.Dataset:
        """What the model found, on the transformed scale. For spectra, of the leading component.

        The ``mean`` image; each component's ``eigenimage``, ``score`` and ``score_sd`` by date,
        ``eigenvalue`` and ``explained_variance``; ``noise_variance``; the ``log_likelihood`` by
        iteration; for SS-FPCA the ``transition`` and ``dynamic_share``; and after `bootstrap`,
        standard errors with names that end in ``_se``.
        """
        layout, cell = self._series.layout, self._series.cell
        arrays = {
            name: (*lay_out(layout, cell, dims, np.asarray(values)), {"long_name": title})
            for name, (dims, values, title) in self._fitted.summary(self._series.points).items()
        }
        frame = self._maps().frame.drop_vars("wavelength", errors="ignore")
        coords = {**frame.coords, "time": self._fitted["fitted_time"]}
        coords["component"] = np.arange(self._settings["n_components"]) + 1
        found = xr.Dataset(arrays, coords).sel(time=to_times(self._days))
        plain = self._settings["transform"] == "none" and self._series.wavelengths is None
        if (units := self._series.attrs["units"]) and plain:
            for name in ("mean", "score", "score_sd"):
                found[name].attrs["units"] = units
        return found

    def _dynamic(self) -> Maps:
        fitted, points = self._fitted, self._series.points
        own = fitted.data["dynamic"].sel(fitted_time=to_times(self._days)).values
        basis, own = fitted.basis, fitted.details["units"][1] * own
        maps = replace(
            self._maps(),
            wavelengths=None,
            moments=lambda rows: Predictive(
                basis.evaluate(points[rows], own), np.zeros((len(rows), 1))
            ),
        )
        return _Dynamic(**vars(maps))

    def dynamic(self) -> xr.DataArray:
        """The smooth image that evolves about the mean, on the transformed scale. SS-FPCA's."""
        return self._dynamic().load("Write it to a file with save instead.")["dynamic"]

    def save(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, progress: bool = False
    ) -> None:
        """Write the filled images, the patterns, the dynamic component and the fit, as NetCDF.

        A name that ends in ``.tif`` or ``.csv`` gets the filled images alone.
        """
        self._write(path, overwrite, progress, {})

    def _write(
        self, path: str | os.PathLike[str], overwrite: bool, progress: bool, attrs: dict[str, str]
    ) -> None:
        check_output(path, overwrite, inputs := self._series.files)
        maps = self._maps(progress)
        groups, more = {"model": xr.Dataset(), **self._series.to_groups()}, {}
        if self.has_patterns:
            groups = {"patterns": self.patterns} | groups | {"model": self._fitted.data}
            more = {"patterns": self._dynamic()} if "transition" in self._fitted.data else {}
        maps = replace(maps, attrs=maps.attrs | attrs)
        write_maps(path, maps, groups, more, overwrite=overwrite, inputs=inputs)

    @classmethod
    def _read(
        cls, path: str | os.PathLike[str], attrs: dict[str, object], groups: dict[str, xr.Dataset]
    ) -> "FillFit":
        series, settings = ImageSeries.from_groups(groups), json.loads(str(attrs["settings"]))
        transform = Transform(settings["transform"])
        with open_result(Path(path).expanduser()) as root:
            days = to_days(root["time"].values)
            shape = len(days), *series.values.shape[2:], -1
            mean, sd = (
                np.moveaxis(root[name].values.reshape(shape), -1, 0)[series.cell]
                for name in ("estimate", transform.sd_name)
            )
        fitted = Fitted(groups["model"]) if groups["model"] else None
        return cls(series, days, (transform.forward(mean), sd**2), fitted, settings)
