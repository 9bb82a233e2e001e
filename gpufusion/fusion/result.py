"""A fitted model: predict, save and load."""

import copy
import json
import os
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from tqdm import tqdm

from gpufusion._errors import InputError
from gpufusion.backend import Backend, get_backend
from gpufusion.backend.base import single_threaded_blas
from gpufusion.fusion.auto.predict import AutoPredictor
from gpufusion.fusion.downscaler.predict import DownscalerPredictor
from gpufusion.fusion.frk.predict import FrkPredictor
from gpufusion.fusion.maps import labelled_maps
from gpufusion.fusion.predict import PublishedPredictor
from gpufusion.io.atomic import check_output
from gpufusion.io.store import STAMP, read_result, write_result
from gpufusion.mcmc.diagnostics import monitored_rows, shortfalls
from gpufusion.prepare.dates import Dates, describe_span, resolve_dates
from gpufusion.prepare.points import Points, locate_points
from gpufusion.prepare.problem import Places, Problem


class Predictor(Protocol):
    """A model's predictions on one set of days."""

    chunk: int  # how many places it should be given at once

    def __init__(
        self, problem: Problem, stored: xr.Dataset, days: np.ndarray, backend: Backend
    ) -> None: ...

    def moments(self, places: Places) -> tuple[np.ndarray, np.ndarray]: ...


_PREDICTORS: dict[tuple[str, str], type[Predictor]] = {
    ("nsd", "auto"): AutoPredictor,
    ("nsd", "published"): PublishedPredictor,
    ("downscaler", "auto"): DownscalerPredictor,
    ("downscaler", "published"): DownscalerPredictor,
    ("frk", "auto"): FrkPredictor,
    ("frk", "published"): FrkPredictor,
}


class Fit:
    """A fitted fusion model. Get one from a model's ``fit``, or from `load`."""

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

    def __repr__(self) -> str:
        problem = self._problem
        return (
            f"<Fit of {self._settings['model']}: {len(problem.site_xy)} sites, "
            f"{len(problem.pixel_xy)} pixels, {describe_span(problem.start, problem.stop)}, "
            f"{'converged' if self.converged else 'NOT converged'}>"
        )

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
    def converged(self) -> bool:
        """Whether every monitored value passes R-hat, ESS and Geweke's test."""
        return not shortfalls(self._diagnostics[monitored_rows(self._diagnostics)])

    def _moments(
        self, places: Places, days: np.ndarray, backend: Backend, progress: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance (n, T) of a new observation, on the transformed scale."""
        mean, variance = np.empty((2, len(places.xy), len(days)))
        bar = tqdm(total=len(mean), desc="Predicting", unit="place", disable=not progress)
        with single_threaded_blas(), bar:
            kind = _PREDICTORS[self._settings["model"], self._settings["preset"]]
            predictor = kind(self._problem, self._stored, days, backend)
            for group in (np.flatnonzero(places.site >= 0), np.flatnonzero(places.site < 0)):
                for first in range(0, len(group), predictor.chunk):
                    part = group[first : first + predictor.chunk]
                    mean[part], variance[part] = predictor.moments(places.take(part))
                    bar.update(len(part))
        return mean, variance

    def _days(self, time: Dates | None) -> np.ndarray:
        problem = self._problem
        days = problem.days if time is None else resolve_dates(time, problem.start, problem.stop)
        outside = days[(days < problem.start) | (days > problem.stop)]
        if len(outside):
            raise InputError(
                f"{len(outside)} date(s), first {np.datetime64(int(outside[0]), 'D')}, lie outside "
                f"the fitted range, {describe_span(problem.start, problem.stop)}. Choose dates "
                "within it, or fit again with these dates in --at (at= in Python)."
            )
        return days

    def predict(
        self,
        time: Dates | None = None,
        *,
        points: Points | None = None,
        backend: str | None = None,
        progress: bool = False,
    ) -> xr.Dataset:
        """Predict a new observation of the response, without refitting.

        Args:
            time: Dates within the fitted range, or a step such as ``"1MS"``. If unset, the
                ``at`` of the fit.
            points: A table or CSV file of ``lon`` and ``lat`` (or ``x`` and ``y``), with optional
                ``station`` names. Every location of the covariate if unset.
            backend: As for ``fit``. If unset, the fit's own, or ``"auto"`` after `load`.
            progress: Show a progress bar on standard error.

        Returns:
            ``estimate``, ``sd`` and the 95% interval ``lower`` to ``upper``, over time and space.
            Under ``transform="log"``, ``estimate`` is a median and ``log_sd`` replaces ``sd``;
            the others are in the response's units.
        """
        problem, days = self._problem, self._days(time)
        places, layout, cell = problem.pixels, problem.layout, problem.pixel_cell
        if points is not None:
            places, layout = locate_points(problem, points)
            cell = np.arange(len(places.xy))
        maps = labelled_maps(
            *self._moments(places, days, get_backend(backend or self._backend), progress),
            days=days,
            layout=layout,
            cell=cell,
            geometry=problem.geometry,
            transform=self._settings["transform"],
            source=problem.response_attrs,
        )
        return maps.assign_attrs(
            STAMP,
            title=f"Fused {problem.response_attrs['name']}",
            settings=json.dumps(self._settings),
            # NetCDF has no integer wider than 64 bits.
            seed=seed if (seed := self._settings["seed"]) < 2**63 else str(seed),
            backend=self._settings["backend"],
            converged=int(self.converged),
        )

    def save(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, progress: bool = False
    ) -> None:
        """Write the default predictions, the posterior and all that `predict` needs, as NetCDF."""
        check_output(path, overwrite)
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
            **self._problem.to_groups(),
        }
        write_result(path, self.predict(progress=progress), groups, overwrite=overwrite)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit written by `Fit.save` or ``gpufusion fuse``."""
    attrs, groups = read_result(path)
    if missing := {"model", "inputs", "layout", "posterior", "diagnostics"} - groups.keys():
        raise InputError(
            f"{path}: holds predictions but no fit (the group {min(missing)!r} is missing). Give "
            "the file that `gpufusion fuse` wrote."
        )
    settings, table = json.loads(str(attrs["settings"])), groups["diagnostics"].to_dataframe()
    table.index = table.index.astype(str)
    fit = Fit(Problem.from_groups(groups), groups["model"], settings, groups["posterior"], table)
    # A fit made on a GPU must open on a laptop.
    fit._backend = "auto"
    return fit
