"""A fitted gap-filling model: its maps, its patterns, and its file."""

import copy
import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpufusion._errors import InputError
from gpufusion._words import agreeing, counted
from gpufusion.backend import Backend, get_backend
from gpufusion.backend.base import single_threaded_blas
from gpufusion.gapfill.by_images import ImageFill, Learned
from gpufusion.gapfill.by_patterns import PatternFill
from gpufusion.gapfill.patterns import Fitted
from gpufusion.gapfill.series import ImageSeries
from gpufusion.io import storage
from gpufusion.io.atomic import check_output
from gpufusion.io.netcdf import open_result
from gpufusion.io.store import result_attrs
from gpufusion.output.files import write_maps, write_predictions
from gpufusion.output.maps import Maps, OneMap, lay_out
from gpufusion.output.predictive import Predictive
from gpufusion.prepare.dates import describe_span, to_days, to_times
from gpufusion.prepare.transform import Transform
from gpufusion.summaries.answers import Answers
from gpufusion.summaries.notes import Note, Sampled
from gpufusion.summaries.overview import named, overview
from gpufusion.summaries.periods import Periods


class FillFit(Answers):
    """A fitted `SSFPCA` or `MMFPCA`. Get one from their ``fit``, or from `load`.

    Example:
        >>> images = gf.simulate("lake").covariate[:12]
        >>> fit = gf.SSFPCA(transform="log").fit(images)
        >>> "p_above" in fit.fill(threshold=5)
        True
        >>> fit.save("filled.nc")
    """

    def __init__(
        self, series: ImageSeries, days: np.ndarray, moments: tuple[np.ndarray, np.ndarray],
        fitted: Fitted | None, settings: dict[str, Any], learned: Learned | None = None,
    ) -> None:  # fmt: skip
        self._series, self._days, self._moments = series, days, moments
        self._patterns, self._settings, self._learned = fitted, settings, learned
        self._backend = settings["backend"]
        self._file: list[Path] = []  # the one that it was loaded from, if any
        self._solved: dict[str, ImageFill | PatternFill] = {}  # by the name of its back end

    def __repr__(self) -> str:
        patterns = "no components"
        if self.has_patterns:
            patterns = counted(self._settings["n_components"], "component[s]")
        return (
            f"<FillFit of {self._settings['model']}: {counted(len(self._series.xy), 'pixel[s]')}, "
            f"{describe_span(self._days[0], self._days[-1])}, {patterns}>"
        )

    def _repr_html_(self) -> str:
        series, patterns = self._series, ""
        if self.has_patterns:
            shares = ", ".join(f"{share:.0%}" for share in self._fitted.shares()[0])
            patterns = f"{self._settings['n_components']}, with {shares} of the variance"
        facts = {
            "Source": f"{named(series.attrs, self._settings['transform'])}: "
            f"{counted(len(series.days), 'date[s]')}, {1 - series.seen.mean():.0%} missing",
            "Maps": f"{counted(len(series.xy), 'place[s]')} on "
            f"{counted(len(self._days), 'date[s]')}, {describe_span(*self._days[[0, -1]])}",
            "Patterns": patterns,
            "Converged": "Yes" if self.converged else "No: the likelihood was still rising.",
        }
        hint = "Maps come from .fill(), and lake means from .summarise(). Keep it with .save()."
        return overview(self._settings, facts, hint)

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting as resolved, with the seed and the back end."""
        return copy.deepcopy(self._settings)

    @property
    def has_patterns(self) -> bool:
        """Whether there were the three images that `patterns` need."""
        return self._patterns is not None

    @property
    def _fitted(self) -> Fitted:
        if self._patterns is None:
            raise InputError(
                "This fill is of fewer than 3 images, and so has no patterns. Fill a longer series."
            )
        return self._patterns

    @property
    def converged(self) -> bool:
        """Whether the likelihood had stopped rising."""
        return not self.has_patterns or bool(self._fitted.details["converged"])

    @property
    def _calendar(self) -> tuple[np.ndarray, int, int]:
        ends = *self._days[[0, -1]], *self._series.days[[0, -1]]
        return self._days, int(min(ends)), int(max(ends))

    @property
    def _sampled(self) -> Sampled:
        return Sampled(self._series.xy, self._series.days, self._series.seen, gridded=True)

    def _caveats(self, periods: Periods) -> list[Note]:
        fitted = np.isin(periods.days, np.union1d(self._days, self._series.days))
        blind = int(np.count_nonzero(np.bincount(periods.period, ~fitted)))
        if not blind or self._settings["preset"] != "published":
            return []
        text = (
            f"{blind} of the {len(periods.firsts)} periods {agreeing(blind, '[holds|hold]')} days "
            "that are no filled date. The published models give those the nearest image, so the "
            "intervals are too narrow. Fill with --preset auto, or with --at 1D."
        )
        return [Note(text, grave=True)]

    def _solve(self, backend: Backend) -> ImageFill | PatternFill:
        series = self._series
        used = series.without(series.sparse_images(self._settings["min_coverage"]))
        if self._settings["preset"] == "published":
            return PatternFill(self._fitted, used, backend)
        if self._learned is None:
            raise InputError(
                "This fill was saved by an older gpufusion, without the model that summaries, "
                "thresholds and realisations need. Run fill again."
            )
        return ImageFill.given(self._learned, used.images(), backend)

    def _posterior(self, backend: Backend) -> ImageFill | PatternFill:
        """Only its moments on the filled dates are kept from the fit, so it is solved for again."""
        if backend.name not in self._solved:
            with single_threaded_blas():
                self._solved[backend.name] = self._solve(backend)
        return self._solved[backend.name]

    def _truth(self, days: np.ndarray, backend: str | None, progress: bool) -> Maps:
        device = get_backend(backend or self._backend, self._series.values.size)
        posterior = self._posterior(device)
        return replace(
            self._maps(progress),
            days=days,
            moments=posterior.predictor(days),
            draws=lambda rows, seed: posterior.draws(rows, days, seed, device),
        )

    def _maps(self, progress: bool = False) -> Maps:
        series, (mean, variance) = self._series, self._moments
        return Maps(
            moments=lambda rows: Predictive(mean[rows], variance[rows]),
            draws=lambda rows, seed: self._truth(self._days, None, False).draws(rows, seed),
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

    def _asked(
        self, threshold: float | None, realisations: int | None, backend: str | None, progress: bool
    ) -> Maps:
        if threshold is None and realisations is None:
            return self._maps(progress)
        Transform(self._settings["transform"]).check_threshold(threshold)
        return replace(self._truth(self._days, backend, progress), threshold=threshold)

    def fill(
        self,
        *,
        threshold: float | None = None,
        realisations: int | None = None,
        seed: int | None = None,
        backend: str | None = None,
        progress: bool = False,
    ) -> xr.Dataset:
        """Gap-free images, in single precision. The arguments are as for `Fit.predict`.

        Returns:
            ``estimate``, ``sd``, ``lower`` and ``upper`` of a new observation, as `Fit.predict`
            gives them. Where the source has a value they are its smoothed version. Any ``p_above``
            and ``realisation`` are of the values without the sensor's noise.
        """
        maps = self._asked(threshold, realisations, backend, progress)
        remedy = "Write them to a file with save_predictions instead."
        return self._loaded(maps, realisations, seed, remedy)

    predict = fill

    def save_predictions(
        self,
        path: str | os.PathLike[str],
        *,
        threshold: float | None = None,
        realisations: int | None = None,
        seed: int | None = None,
        backend: str | None = None,
        overwrite: bool = False,
        progress: bool = False,
    ) -> None:
        """Write what `fill` would return, as `Fit.save_predictions` does."""
        inputs = [*self._series.files, *self._file]
        check_output(path, overwrite, inputs)
        maps = self._asked(threshold, realisations, backend, progress)
        draws = self._realisations(maps, realisations, seed)
        write_predictions(path, maps, draws, overwrite=overwrite, inputs=inputs)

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
        patterns = xr.Dataset(arrays, coords).sel(time=to_times(self._days))
        plain = self._settings["transform"] == "none" and self._series.wavelengths is None
        if (units := self._series.attrs["units"]) and plain:
            for name in ("mean", "score", "score_sd"):
                patterns[name].attrs["units"] = units
        return patterns

    def _dynamic(self) -> Maps:
        fitted, points = self._fitted, self._series.points
        standardised = fitted.data["dynamic"].sel(fitted_time=to_times(self._days)).values
        basis, weights = fitted.basis, fitted.details["units"][1] * standardised
        return OneMap.like(
            self._maps(),
            lambda rows: basis.evaluate(points[rows], weights),
            wavelengths=None,
            name="dynamic",
            title="dynamic component",
            in_units=self._settings["transform"] != "log",
        )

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
        inputs = self._series.files
        check_output(path, overwrite, inputs)
        maps = self._maps(progress)
        groups, more = {"model": xr.Dataset(), **self._series.to_groups()}, []
        if self.has_patterns:
            groups = {"patterns": self.patterns} | groups | {"model": self._fitted.data}
            more = [("patterns", self._dynamic())] if "transition" in self._fitted.data else []
        if self._learned is not None:
            groups["image_model"] = storage.to_dataset(self._learned)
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
        learned = storage.from_dataset(groups["image_model"]) if "image_model" in groups else None
        fit = cls(series, days, (transform.forward(mean), sd**2), fitted, settings, learned)
        # A fit made on a GPU must open on a laptop.
        fit._backend, fit._file = "auto", [Path(path).expanduser().absolute()]
        return fit
