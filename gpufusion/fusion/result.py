"""A fitted model: predict, save and load."""

import copy
import json
import logging
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion._errors import InputError
from gpufusion._registry import MODELS
from gpufusion._words import agreeing, counted
from gpufusion.backend import Backend, get_backend
from gpufusion.backend.base import single_threaded_blas
from gpufusion.fusion.findings import describe_covariates, find_suspects
from gpufusion.io.atomic import check_output
from gpufusion.io.read import input_files
from gpufusion.io.store import result_attrs
from gpufusion.mcmc import diagnostics as checks
from gpufusion.output.files import write_maps, write_predictions
from gpufusion.output.maps import Maps
from gpufusion.output.predictive import Predictive
from gpufusion.prepare.dates import FORECAST_DAYS, Dates, describe_span, resolve_dates, to_times
from gpufusion.prepare.points import Points, locate_points
from gpufusion.prepare.problem import JointPredictor, Places, Predictor, Problem
from gpufusion.prepare.source import any_band
from gpufusion.prepare.transform import Transform
from gpufusion.prepare.wavelengths import Wavelengths, resolve_wavelengths
from gpufusion.summaries.answers import Answers
from gpufusion.summaries.notes import Sampled
from gpufusion.summaries.overview import named, overview

log = logging.getLogger(__name__)

_NOT_FOUND = (
    "The search for the model's variances and ranges did not settle, so the intervals may be off. "
    "Check the data for extreme values, or use --engine gibbs."
)


def _predictive(predictor: Predictor, places: Places, backend: Backend) -> Predictive:
    """Of a new observation, (n, T, ...). A predictor takes sites or other places, never both."""
    at_sites = places.site >= 0
    groups = [np.flatnonzero(mask) for mask in (at_sites, ~at_sites) if mask.any()]
    chunks = []
    with single_threaded_blas():
        for group in groups:
            firsts = range(0, len(group), predictor.chunk)
            parts = [places.take(group[first : first + predictor.chunk]) for first in firsts]
            chunks += backend.map(predictor.moments, parts)
    order = np.argsort(np.concatenate(groups))
    mean, variance = (np.concatenate(moment)[order] for moment in zip(*chunks, strict=True))
    noises, tails = zip(
        *(predictor.sample_noise(places.take(group)) for group in groups), strict=True
    )
    kind = np.repeat(np.arange(len(groups)), [len(group) for group in groups])[order]
    kind = kind.reshape(-1, *[1] * (mean.ndim - 1))
    return Predictive(mean, variance, np.concatenate(noises)[order], kind, tails)


class Fit(Answers):
    """A fitted fusion model. Get one from a model's ``fit``, or from `load`.

    Example:
        >>> lake = gf.simulate("lake")
        >>> samples, images = lake.response[:8], lake.covariate[:22]
        >>> fit = gf.NSD(transform="log").fit(samples, images)
        >>> intake = fit.predict("7D", points={"lon": [10.70], "lat": [45.66]})
        >>> fit.summarise("month")["statistic"].unique().tolist()
        ['mean', 'trend']
        >>> fit.save("lake.nc")
    """

    def __init__(
        self,
        problem: Problem,
        stored: xr.Dataset,
        settings: dict[str, Any],
        posterior: xr.Dataset,
        diagnostics: pd.DataFrame,
    ) -> None:
        self._problem, self._stored, self._settings = problem, stored, settings
        self._posterior, self._diagnostics = posterior, diagnostics
        self._backend = settings["backend"]
        # The files that it was fitted to, and the one that it was loaded from.
        self._inputs: list[Path] = []
        self._file: Path | None = None

    def __repr__(self) -> str:
        problem = self._problem
        return (
            f"<Fit of {self._settings['model']}: {counted(len(problem.site_xy), 'site[s]')}, "
            f"{counted(len(problem.pixel_xy), 'pixel[s]')}, "
            f"{describe_span(problem.start, problem.stop)}, "
            f"{'converged' if self.converged else 'NOT converged'}>"
        )

    def _repr_html_(self) -> str:
        problem, settings, suspects = self._problem, self._settings, self.suspects
        layers = (
            f"{named(layer.attrs, transform)}: {counted(len(layer.days), 'date[s]')} at "
            f"{counted(len(layer.values), 'place[s]')}"
            for layer, transform in zip(problem.layers, self._covariate_transforms, strict=True)
        )
        response = named(problem.response_attrs, settings["transform"])
        facts = {
            "Response": f"{response}: {counted(problem.observations, 'value[s]')} at "
            f"{counted(len(problem.site_xy), 'site[s]')}",
            agreeing(len(problem.layers), "Covariate[s]"): "; ".join(layers),
            "Maps": f"{counted(len(problem.pixel_xy), 'place[s]')} on "
            f"{counted(len(problem.days), 'date[s]')}, {describe_span(*problem.days[[0, -1]])}",
            "Converged": self._shortfall() or "Yes",
            "What each adds": " ".join(describe_covariates(settings)),
            "Suspect samples": f"{len(suspects)}, listed in .suspects" if len(suspects) else "",
        }
        hint = "Maps come from .predict(), and lake means from .summarise(). Keep it with .save()."
        return overview(settings, facts, hint)

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting as resolved, with the seed and the back end."""
        return copy.deepcopy(self._settings)

    @property
    def posterior(self) -> xr.Dataset:
        """Draws of the precisions and of the ``monitored`` fused values, in ArviZ's layout."""
        return self._posterior.copy()

    @property
    def diagnostics(self) -> pd.DataFrame:
        """``mean``, ``sd``, ``rhat``, ``ess`` and ``geweke_z`` of each quantity in `posterior`."""
        return self._diagnostics.copy()

    @property
    def suspects(self) -> pd.DataFrame:
        """The samples that are probably gross errors, and so have almost no weight in the fit.

        Each has its ``station``, ``date`` and coordinates, its ``value`` and the one ``expected``
        from the other samples, in the response's units, and the ``probability`` that it is one.
        """
        return find_suspects(self._problem, self._stored, Transform(self._settings["transform"]))

    @property
    def converged(self) -> bool:
        """Whether every monitored value passes R-hat, ESS and Geweke's test.

        The exact engine has no chains. There it is whether the most probable parameters were found.
        """
        return self._settled(checks.MAX_RHAT, checks.MIN_ESS)

    @property
    def _covariate_transforms(self) -> list[str]:
        """That of each of the problem's layers, for showing."""
        given = np.ravel(self._settings["covariate_transform"]).tolist()
        if len(given) == (count := len(self._problem.layers)):
            return list(given)
        # They were given by source, and which further layer came from which source is not kept.
        return [given[0]] + [" or ".join(dict.fromkeys(given))] * (count - 1)

    @property
    def _exact(self) -> bool:
        return self._settings.get("engine") == "exact"

    def _settled(self, rhat: float, ess: float) -> bool:
        if self._exact:
            return bool(self._stored.attrs["found"])
        table = self._diagnostics
        return not checks.shortfalls(table[checks.monitored_rows(table)], rhat, ess)

    def _checks(self) -> str | None:
        """The chains' diagnostics in a line, if it has chains."""
        if self._exact or self._settings["model"] == "frk":
            return None
        return f"Diagnostics of the {checks.describe(self._diagnostics)}."

    def _shortfall(self) -> str | None:
        """What fell short and what to do, if anything did."""
        if self._exact:
            return None if self.converged else _NOT_FOUND
        lengths = self._settings["warmup"], self._settings["draws"]
        return checks.warning_text(self._diagnostics, *lengths)

    def _predictor(
        self, days: np.ndarray, wavelengths: np.ndarray | None, backend: Backend
    ) -> Predictor:
        make = MODELS[self._settings["model"]].predictor()
        bands = () if wavelengths is None else (wavelengths,)
        with single_threaded_blas():
            return make(self._problem, self._stored, days, backend, *bands)

    def _predictive(
        self, places: Places, days: np.ndarray, wavelengths: np.ndarray | None, backend: Backend
    ) -> Predictive:
        return _predictive(self._predictor(days, wavelengths, backend), places, backend)

    def _days(self, time: Dates | None) -> np.ndarray:
        problem = self._problem
        days = problem.days if time is None else resolve_dates(time, problem.start, problem.stop)
        forecasts = self._settings["model"] == "nsd" and self._settings["preset"] == "auto"
        beyond, also = (FORECAST_DAYS, ", and the year after it") if forecasts else (0, "")
        outside = days[(days < problem.start) | (days > problem.stop + beyond)]
        if len(outside):
            raise InputError(
                f"{counted(len(outside), 'date[s]')}, first {np.datetime64(int(outside[0]), 'D')}, "
                f"{agreeing(len(outside), '[lies|lie]')} outside the fitted range, "
                f"{describe_span(problem.start, problem.stop)}{also}. "
                "Choose dates within it, or fit again with these dates in --at (at= in Python)."
            )
        if ahead := int((days > problem.stop).sum()):
            last = np.datetime64(problem.stop, "D")
            log.info("Dates after %s are forecasts: %d of %d.", last, ahead, len(days))
        return days

    @property
    def _calendar(self) -> tuple[np.ndarray, int, int]:
        return self._problem.days, self._problem.start, self._problem.stop

    @property
    def _sampled(self) -> Sampled:
        problem = self._problem
        seen = any_band(problem.count > 0)
        return Sampled(problem.site_xy, problem.response_days, seen, problem.response_gridded)

    def _truth(self, days: np.ndarray, backend: str | None, progress: bool) -> Maps:
        return self._maps(to_times(days), backend=backend, progress=progress)

    def _maps(
        self,
        time: Dates | None = None,
        points: Points | None = None,
        wavelengths: Wavelengths | None = None,
        backend: str | None = None,
        progress: bool = False,
        threshold: float | None = None,
    ) -> Maps:
        problem, days, bands = self._problem, self._days(time), self._problem.wavelengths
        if wavelengths is not None:
            bands = resolve_wavelengths(wavelengths, problem.wavelength_span)
        places, layout, cell = problem.pixels, problem.layout, problem.pixel_cell
        if points is not None:
            places, layout = locate_points(problem, points)
            cell = np.arange(len(places.xy))
        device = get_backend(
            backend or self._backend, len(cell) * len(days) * (1 if bands is None else len(bands))
        )
        predictor = self._predictor(days, bands, device)
        title = f"Fused {problem.response_attrs['name']}"

        def draws(rows: np.ndarray, seed: np.random.SeedSequence) -> Iterator[np.ndarray]:
            if not isinstance(predictor, JointPredictor):
                raise InputError(
                    f"--model {self._settings['model']} has no joint draws, which summaries and "
                    "realisations need. Fit with --model nsd."
                )
            return predictor.draws(places.take(rows), seed)

        return Maps(
            moments=lambda rows: _predictive(predictor, places.take(rows), device),
            draws=draws,
            threshold=threshold,
            days=days,
            wavelengths=bands,
            layout=layout,
            cell=cell,
            geometry=problem.geometry,
            transform=Transform(self._settings["transform"]),
            source=problem.response_attrs,
            attrs=result_attrs(title, self._settings, self.converged),
            progress=progress,
        )

    def predict(
        self,
        time: Dates | None = None,
        *,
        points: Points | None = None,
        wavelengths: Wavelengths | None = None,
        threshold: float | None = None,
        realisations: int | None = None,
        seed: int | None = None,
        backend: str | None = None,
        progress: bool = False,
    ) -> xr.Dataset:
        """Predict a new observation of the response, without refitting.

        Args:
            time: Dates within the fitted range, or a step such as ``"1MS"``. If unset, the
                ``at`` of the fit. NSD's ``auto`` preset also takes dates up to a year later.
            points: A table or CSV file of ``lon`` and ``lat`` (or ``x`` and ``y``), with optional
                ``station`` names. Every location of the covariate if unset.
            wavelengths: For spectra, a list or ``"412:680:1"``, in nm and within the two sources'
                bands. If unset, those of the fit.
            threshold: In the response's units. It adds ``p_above``, the probability that the
                noise-free value exceeds it.
            realisations: Adds ``realisation``: so many joint draws of the noise-free maps.
            seed: With the back end, fixes those. The fit's own if unset.
            backend: As for ``fit``. If unset, the fit's own, or ``"auto"`` after `load`.
            progress: Show progress on standard error.

        Returns:
            ``estimate``, ``sd`` and the 95% interval ``lower`` to ``upper``, over time and space.
            Under ``transform="log"``, ``estimate`` is a median and ``log_sd`` replaces ``sd``;
            the others are in the response's units.
        """
        maps = self._maps(time, points, wavelengths, backend, progress, threshold)
        remedy = "Ask for fewer dates or places, or stream them to a file with save_predictions."
        return self._loaded(maps, realisations, seed, remedy)

    def save_predictions(
        self,
        path: str | os.PathLike[str],
        time: Dates | None = None,
        *,
        points: Points | None = None,
        wavelengths: Wavelengths | None = None,
        threshold: float | None = None,
        realisations: int | None = None,
        seed: int | None = None,
        backend: str | None = None,
        overwrite: bool = False,
        progress: bool = False,
    ) -> None:
        """Write what `predict` would return, a tile at a time, however large it is.

        The file is NetCDF, unless its name ends in ``.tif`` or ``.csv``.
        """
        inputs = self._inputs + input_files(self._file, points)
        check_output(path, overwrite, inputs)
        maps = self._maps(time, points, wavelengths, backend, progress, threshold)
        draws = self._realisations(maps, realisations, seed)
        write_predictions(path, maps, draws, overwrite=overwrite, inputs=inputs)

    def save(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, progress: bool = False
    ) -> None:
        """Write the default predictions, the posterior and all that `predict` needs, as NetCDF.

        A name that ends in ``.tif`` or ``.csv`` gets the predictions alone.
        """
        self._write(path, overwrite, progress, {})

    def _write(
        self, path: str | os.PathLike[str], overwrite: bool, progress: bool, attrs: dict[str, str]
    ) -> None:
        check_output(path, overwrite, self._inputs)
        groups = {
            "posterior": self._posterior,
            "diagnostics": xr.Dataset(
                {
                    name: ("quantity", column.to_numpy())
                    for name, column in self._diagnostics.items()
                },
                {"quantity": self._diagnostics.index.to_numpy(dtype=str)},
            ),
            "model": self._stored,
            "suspects": xr.Dataset(
                {
                    name: ("suspect", column.to_numpy(str if name == "station" else None))
                    for name, column in self.suspects.items()
                }
            ),
            **self._problem.to_groups(),
        }
        maps = self._maps(progress=progress)
        maps = replace(maps, attrs=maps.attrs | attrs)
        write_maps(path, maps, groups, overwrite=overwrite, inputs=self._inputs)

    @classmethod
    def _read(cls, attrs: dict[str, object], groups: dict[str, xr.Dataset]) -> "Fit":
        settings, table = json.loads(str(attrs["settings"])), groups["diagnostics"].to_dataframe()
        table.index = table.index.astype(str)
        fit = cls(
            Problem.from_groups(groups), groups["model"], settings, groups["posterior"], table
        )
        # A fit made on a GPU must open on a laptop.
        fit._backend = "auto"
        return fit
