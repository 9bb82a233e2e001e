"""What a model learns from a problem, and its draws in ArviZ's layout."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion.bases.knots import golden_offsets
from gpufusion.mcmc import diagnostics
from gpufusion.mcmc.loop import Run, Sampling
from gpufusion.prepare.dates import to_times
from gpufusion.prepare.problem import Problem

_MONITORED_POINTS = 200
# For each chain, of a model that needs no sampler.
_DRAWS = 1000


class Estimate(NamedTuple):
    """What a model learns from a problem."""

    stored: xr.Dataset  # all that its predictor needs
    settings: dict[str, Any]  # those that it resolved from the data
    posterior: xr.Dataset
    diagnostics: pd.DataFrame
    notes: tuple[str, ...] = ()  # for the user, as warnings


def monitored_points(problem: Problem) -> tuple[np.ndarray, ...]:
    """Site, date and (for spectra) band indices of some 200 observations, spread over them."""
    seen = np.flatnonzero(problem.count)
    count = min(_MONITORED_POINTS, len(seen))
    # One from each equal stretch, at golden-ratio offsets so as not to beat with the dates.
    edges = np.arange(count + 1) * len(seen) // count
    chosen = edges[:-1] + (golden_offsets(count) * np.diff(edges)).astype(int)
    return np.unravel_index(seen[chosen], problem.count.shape)


def independent_draws(
    design: np.ndarray, mean: np.ndarray, root: np.ndarray, sampling: Sampling
) -> Run:
    """Of ``design @ w``, for weights w with this ``mean`` and the covariance ``root' root``."""
    factor = np.linalg.qr(root @ design.T, mode="r")
    draws = sampling.draws or _DRAWS
    rng = np.random.default_rng(sampling.seed)
    normals = rng.standard_normal((sampling.chains, draws, len(factor)))
    trace = {diagnostics.MONITORED: design @ mean + normals @ factor}
    return Run(trace, kept={}, diagnostics=diagnostics.summarise(trace), warmup=0, draws=draws)


def sampled_estimate(
    problem: Problem,
    run: Run,
    stored: xr.Dataset,
    settings: dict[str, Any],
    fixed_part: np.ndarray | float,
    units: tuple[float, float],
) -> Estimate:
    """An estimate whose posterior is the run's trace, back in the data's units.

    ``fixed_part`` is the unsampled part of the monitored values, and ``units`` are the response's
    and the covariate's inside the sampler.
    """
    trace = {name: values / units[0] ** 2 for name, values in run.trace.items()}
    trace[diagnostics.MONITORED] = fixed_part + units[0] * run.trace[diagnostics.MONITORED]
    if "slope_precision" in trace:
        trace["slope_precision"] *= units[1] ** 2
    sites, dates, *bands = monitored_points(problem)
    chains, draws, points = trace[diagnostics.MONITORED].shape
    coords = {"chain": np.arange(chains), "draw": np.arange(draws), "point": np.arange(points)}
    arrays = {}
    for name, values in trace.items():
        role = name.removesuffix("_precision")
        axis = "point" if name == diagnostics.MONITORED else f"{role}_wavelength"
        arrays[name] = (("chain", "draw", axis)[: values.ndim], values)
        if values.ndim == 3 and axis != "point":
            coords[axis] = problem.bands(role)
    posterior = xr.Dataset(arrays, coords)
    posterior.coords["point_time"] = ("point", to_times(problem.response_days[dates]))
    if bands:
        posterior.coords["point_wavelength"] = ("point", problem.bands("response")[bands[0]])
    for axis, values in zip(problem.geometry.axes, problem.site_xy[sites].T, strict=True):
        posterior.coords[f"point_{axis}"] = ("point", values)
    flat = np.concatenate([np.atleast_3d(values) for values in trace.values()], axis=2)
    table = run.diagnostics.assign(mean=flat.mean(axis=(0, 1)), sd=flat.std(axis=(0, 1), ddof=1))
    lengths = {"chains": chains, "warmup": run.warmup, "draws": draws}
    return Estimate(stored, settings | lengths, posterior, table)


def kept_draws(kept: dict[str, np.ndarray], dimensions: dict[str, tuple[str, ...]]) -> xr.Dataset:
    """A run's kept draws. Single precision is far finer than their Monte Carlo error."""
    return xr.Dataset(
        {
            name: (("draw", *dimensions[name]), v.astype(np.float32)) if v.ndim > 1 else ("draw", v)
            for name, v in kept.items()
        }
    )
