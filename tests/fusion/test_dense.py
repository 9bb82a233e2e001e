"""Whole fits against dense calculations that share no numerics with them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import gpufusion as gf
from gpufusion.fusion.frk.basis import FrkBasis
from tests.helpers import network, quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::gpufusion.DataWarning")


def gappy(stations, dates, step="20D"):
    """A response without the last station and some rows, the covariate, and both joined."""
    response, covariate = network(stations, dates, step=step)
    response = response[response["station"] != f"S{stations}"].sample(frac=0.85, random_state=1)
    rows = covariate.merge(response, how="left").sort_values(
        "date", kind="stable", ignore_index=True
    )
    return response, covariate, rows


def krige(covariance, noise, y, prior_mean=0.0):
    """A new observation's mean and variance on every row, and the log density of the seen ``y``."""
    seen, left = np.isfinite(y), y - prior_mean
    among = covariance[np.ix_(seen, seen)] + noise * np.eye(seen.sum())
    weights = np.linalg.solve(among, covariance[seen])
    variance = np.diag(covariance) - (weights * covariance[seen]).sum(axis=0) + noise
    density = -0.5 * (
        np.linalg.slogdet(2 * np.pi * among)[1] + left[seen] @ np.linalg.solve(among, left[seen])
    )
    return prior_mean + left[seen] @ weights, variance, density


def assert_matches(maps, mean, variance, within, sd_within):
    z = (maps["estimate"].values.ravel() - mean) / np.sqrt(variance)
    assert np.abs(z).max() < within
    assert_allclose(maps["sd"].values.ravel(), np.sqrt(variance), rtol=sd_within)


def test_the_downscaler_matches_quadrature_over_its_three_variances():
    response, covariate, rows = gappy(6, 3, step="MS")
    x, y = rows["index"].to_numpy(), rows["chla"].to_numpy()
    same_period = rows["date"].to_numpy()[:, None] == rows["date"].to_numpy()
    distance = cdist(rows[["lon", "lat"]], rows[["lon", "lat"]])
    intercept = same_period * np.exp(-5 * distance)
    slope = same_period * np.exp(-2 * distance) * np.outer(x, x)
    grid, results, weights = np.exp(np.linspace(-3.5, 3.5, 15)), [], []
    for variances in np.stack(np.meshgrid(grid, grid, grid), axis=-1).reshape(-1, 3):
        mean, variance, density = krige(
            variances[1] * intercept + variances[2] * slope, variances[0], y, x
        )
        results.append([mean, variance + mean**2])
        weights.append(np.exp(density - (2 * np.log(variances) + 1 / variances).sum()))
    mean, second = np.average(results, axis=0, weights=weights)

    fit = gf.Downscaler(preset="published", decay=5, slope_decay=2).fit(response, covariate)
    # A thousand stored draws leave a Monte Carlo error of about 0.025 sd.
    assert_matches(fit.predict(), mean, second - mean**2, within=0.09, sd_within=0.07)


@pytest.mark.slow
def test_the_downscaler_averages_over_periods_and_finds_the_range():
    response, covariate = network(8, 60, step="5D")
    monthly = [
        t.assign(date=t["date"].dt.to_period("M").dt.start_time)
        .groupby(["station", "date"])
        .mean()
        .reset_index()
        for t in (response, covariate)
    ]
    published = gf.Downscaler(preset="published", decay=5)
    assert_allclose(
        quick_fit(published, response, covariate).predict()["upper"],
        quick_fit(published, *monthly).predict()["upper"],
        rtol=1e-5,
    )

    lake = gf.simulate("thesis-1")
    ranges = [
        quick_fit(
            gf.Downscaler(), gf.simulate(design).response[:8, ::2, ::2], lake.covariate[:8]
        ).settings["range_km"]
        for design in ("thesis-1", "thesis-7")
    ]
    assert ranges[0] > 3 * ranges[1]


@pytest.mark.parametrize("preset", ["auto", "published"])
def test_frk_matches_dense_kriging_at_the_maximum_likelihood(preset):
    response, covariate, rows = gappy(12, 8)
    fit = quick_fit(gf.FRK(preset=preset, n_basis=4, resolutions=2), response, covariate)
    stored, basis = fit._stored, FrkBasis.from_dataset(fit._stored)
    y = (rows["chla"].to_numpy() - basis.response.centre) / basis.response.scale
    x = (rows["index"].to_numpy() - basis.covariate.centre) / basis.covariate.scale
    distance = cdist(fit._problem.geometry.to_km(rows[["lon", "lat"]].to_numpy()), basis.centres)
    space = np.where(distance < basis.radii, (1 - (distance / basis.radii) ** 2) ** 2, 0.0)
    t = (rows["date"] - rows["date"].min()).dt.days.to_numpy() / 140
    time = np.column_stack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])
    levels = [space[:, basis.radii == radius] for radius in np.unique(basis.radii)[::-1]]
    parts = [(level @ level.T) * (time @ time.T) for level in levels]
    line = 1e4 * np.nanmean(y**2) * (np.outer(x, x) / np.mean(x**2) + (preset == "auto"))

    def dense(variances):
        return krige(line + np.tensordot(variances[:-1], parts, 1), variances[-1], y)

    estimates = np.append(stored["group_variance"], stored["noise_variance"])
    mean, variance, density = dense(estimates)
    centre, scale = basis.response.centre, basis.response.scale
    assert_matches(fit.predict(), centre + scale * mean, scale**2 * variance, 1e-4, 1e-4)
    history = stored["log_likelihood"].values
    assert (np.diff(history) >= 0).all()
    assert history[-1] == pytest.approx(density, abs=0.05)
    best = minimize(
        lambda logs: -dense(np.exp(logs))[2], np.log(estimates) + 1, method="Nelder-Mead"
    )
    assert density > -best.fun - 0.05
