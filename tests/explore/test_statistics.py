"""Each statistic against another library, a plain loop or a known truth."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RBFInterpolator, make_smoothing_spline
from scipy.spatial.distance import cdist

import gpufusion as gf
from gpufusion import explore
from gpufusion.explore import penalised
from gpufusion.explore.curves import Splines
from gpufusion.explore.images import thin_plate_basis

seeds = st.integers(0, 10**6)


def grid(values, step="10D", bands=None):
    """Images (time, [band,] y, x) with pixels 1 km apart."""
    coords = {"time": pd.date_range("2020-01-01", periods=len(values), freq=step)}
    coords |= {} if bands is None else {"wavelength": bands}
    for axis, size in zip("yx", values.shape[-2:], strict=True):
        coords[axis] = xr.Variable(axis, np.arange(size, dtype=float), {"units": "km"})
    return xr.DataArray(values, coords, tuple(coords), "value", {"units": "K"})


def cloudy(values, rng, share=0.3):
    return np.where(rng.random(values.shape) < share, np.nan, values)


def field(rng, side, range_km, count, stretch=1.0):
    points = np.indices((side, side)).reshape(2, -1).T / [1.0, stretch]
    root = np.linalg.cholesky(np.exp(-np.log(20) / range_km * cdist(points, points)))
    return (rng.normal(size=(count, side**2)) @ root.T).reshape(count, side, side)


@given(seeds)
def test_missing_rates_leave_out_the_land(seed):
    rng = np.random.default_rng(seed)
    source = grid(cloudy(rng.normal(size=(9, 4, 5)), rng))[:, ::-1]
    source[:, 0, 1] = np.nan
    gaps, rates = source.isnull().where(source.notnull().any("time")), explore.missing_rate(source)
    np.testing.assert_allclose(rates["by_place"], gaps.mean("time"))
    np.testing.assert_allclose(rates["by_date"], gaps.mean(["y", "x"]))


@given(seeds)
def test_correlation_matches_xarray(seed):
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(2, 30, 3, 4))
    first, second = grid(cloudy(x + noise, rng))[2:], grid(cloudy(x, rng))
    by_place = explore.correlation(first, second)
    np.testing.assert_allclose(by_place["correlation"], xr.corr(first, second, "time"))
    np.testing.assert_array_equal(by_place["pairs"], (first + second).count("time"))


def test_correlation_pairs_the_nearest_day_and_band():
    values = np.random.default_rng(0).normal(size=(20, 3, 2, 2))
    response = grid(values[:, [0, 2]], bands=[412, 560])
    covariate = grid(values, bands=[410, 490, 555])
    covariate["time"] = covariate["time"] + np.timedelta64(2, "D")
    assert explore.correlation(response, covariate, max_days=1)["pairs"].max() == 0
    by_place = explore.correlation(response, covariate, max_days=9)
    np.testing.assert_allclose(by_place["correlation"], np.ones((2, 2, 2)))


def test_functional_distance_between_known_curves():
    gap, bands = np.array([[1.0, 2.0], [0.0, 3.0]]), np.linspace(400, 700, 13)

    def spectra(x, shift):
        line = np.sin(x / 80)[:, None, None] + shift * (x[:, None, None] - 400) / 300
        return grid(np.tile(line, (6, 1, 1, 1)), bands=x)

    distance = explore.functional_distance(spectra(bands, gap), spectra(bands[1:] + 5, 0 * gap))
    expected = gap * np.sqrt((300**3 - 30**3) / 3) / 300
    np.testing.assert_allclose(distance, [expected] * 2, atol=0.02)
    series = grid(np.sin(np.arange(37) / 5)[:, None, None] + 0 * gap)
    np.testing.assert_allclose(
        explore.functional_distance(series + gap, series), gap * 360**0.5, atol=1e-3
    )


@given(seeds, st.floats(1, 1e5))
def test_smoothing_matches_scipys_spline(seed, penalty):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(20, 1, 2))
    values[rng.integers(1, 19, 5), 0, 1] = np.nan
    smoothed, days = explore.smooth(grid(values), penalty=penalty)["smoothed"], 10.0 * np.arange(20)
    for k, seen in enumerate(np.isfinite(values[:, 0]).T):
        spline = make_smoothing_spline(days[seen], values[seen, 0, k], lam=penalty)
        np.testing.assert_allclose(smoothed[:, 0, k], spline(days), atol=1e-5)


@pytest.mark.parametrize("penalty", ["each", "common"])
def test_the_penalty_has_the_least_gcv_of_an_explicit_hat_matrix(penalty):
    rng, days = np.random.default_rng(1), 10.0 * np.arange(25)
    values = np.sin(days / 30)[:, None] + rng.normal(size=(25, 3)) * [0.1, 0.3, 0.6]
    fit = explore.smooth(grid(values[:, None]), penalty=penalty).squeeze("y")

    def gcv(lam):
        hat = np.array([make_smoothing_spline(days, e, lam=lam)(days) for e in np.eye(25)])
        return 25 * ((values - hat @ values) ** 2).sum(axis=0) / (25 - hat.trace()) ** 2

    at_chosen = [gcv(lam)[k] for k, lam in enumerate(fit["penalty"].values)]
    np.testing.assert_allclose(fit["gcv"], at_chosen, rtol=1e-4)
    tried = np.array([gcv(lam) for lam in np.geomspace(100, 1e6, 15)])
    assert sum(at_chosen) < 1.002 * (
        tried.min(axis=0).sum() if penalty == "each" else tried.sum(1).min()
    )


def test_smoothing_along_wavelength_keeps_the_labels():
    bands, rng = np.linspace(400, 700, 8), np.random.default_rng(0)
    source = grid(rng.normal(size=(3, 1, 2, 4)) * bands[:, None, None] / 500, bands=bands)
    smoothed = explore.smooth(source.where(source["wavelength"] != 400), "wavelength")["smoothed"]
    xr.testing.assert_allclose(smoothed, source[:, 1:], atol=1e-4)


def test_curve_pca_matches_pca_on_a_fine_grid():
    rng, days = np.random.default_rng(0), np.arange(0, 361.0, 10)
    weights, fine = rng.normal(size=(30, 3)) * [3, 2, 1], np.linspace(0, 360, 36001)

    def curves(t):
        return 5 + weights @ [np.sin(t / 60), np.cos(t / 40), t / 360]

    pca = explore.curve_pca(grid(curves(days).T.reshape(-1, 5, 6)), 3)
    left, singular, right = np.linalg.svd(curves(fine) - curves(fine).mean(axis=0), False)
    np.testing.assert_allclose(pca["eigenvalue"], singular[:3] ** 2 * 0.01 / 29, rtol=2e-3)
    np.testing.assert_allclose(abs(pca["eigenfunction"]), 10 * abs(right[:3, ::1000]), atol=1e-3)
    np.testing.assert_allclose(
        abs(pca["score"][0]).values.ravel(), abs(left[:, 0]) * singular[0] / 10, atol=0.05
    )
    rebuilt = pca["mean"] + xr.dot(pca["score"], pca["eigenfunction"], dim="component")
    np.testing.assert_allclose(rebuilt.values.reshape(37, -1), curves(days).T, atol=0.01)


def test_image_pca_matches_pca_of_the_pixels():
    rng, (y, x) = np.random.default_rng(0), np.indices((12, 15))
    images = np.tensordot(rng.normal(size=(40, 2)) * [2, 1], [np.sin(x / 4), y / 6 - 1], 1) + 280
    source = grid(cloudy(images, rng, 0.2))
    source[7, 2:] = np.nan
    pca, kept = explore.image_pca(source, 2), np.delete(images, 7, 0).reshape(39, -1)
    _, singular, right = np.linalg.svd(kept - kept.mean(axis=0), False)
    np.testing.assert_allclose(pca["eigenvalue"], singular[:2] ** 2 / 38, rtol=0.02)
    np.testing.assert_allclose(
        abs(pca["eigenimage"]).values.reshape(2, -1), abs(right[:2]), atol=0.005
    )
    assert pca["score"].isnull().any("component").values.nonzero()[0].tolist() == [7]


@given(seeds, st.floats(1e-3, 10))
def test_the_thin_plate_basis_matches_scipy(seed, penalty):
    rng = np.random.default_rng(seed)
    points, values = rng.random((25, 2)), rng.normal(size=25)
    design, roughness = thin_plate_basis(points, points)
    surface = design @ penalised.fit(design, roughness, values[None], penalty).coefficients[0]
    np.testing.assert_allclose(
        surface, RBFInterpolator(points, values, smoothing=penalty)(points), atol=1e-5
    )


def test_the_path_matches_direct_algebra():
    rng, splines, x = np.random.default_rng(0), Splines(8, 0, 1), np.linspace(0, 1, 20)
    y, roughness = rng.normal(size=20), splines.products(2)
    path = penalised.path(penalised.statistics(splines(x), y[None]), roughness, 1e-3)
    whole = splines(x).T @ splines(x) + path.penalty[0, 50] * roughness
    hat = splines(x) @ np.linalg.solve(whole, splines(x).T)
    assert path.log_determinant[0, 50] == pytest.approx(np.linalg.slogdet(whole)[1])
    assert path.penalised_squares[0, 50] == pytest.approx(y @ y - y @ hat @ y)


def test_thin_plate_removes_noise_and_fills_gaps():
    rng, (y, x) = np.random.default_rng(0), np.indices((20, 20))
    truth = np.sin(x / 4) * np.cos(y / 5)
    source = grid(cloudy(truth + 0.3 * rng.normal(size=(3, 20, 20)), rng))
    assert ((explore.thin_plate(source)["smoothed"] - truth) ** 2).mean() < 0.13**2


def test_exponential_residuals_are_told_from_the_surface():
    rng = np.random.default_rng(0)
    values = 0.2 * np.arange(20) + field(rng, 20, 5, 5) + 0.5 * rng.normal(size=(5, 20, 20))
    medians = explore.thin_plate(grid(values), knots=30, residuals="exponential").median("time")
    assert medians["range_km"] == pytest.approx(5, rel=0.35)
    assert medians["partial_sill"] == pytest.approx(1, rel=0.25)
    assert medians["nugget"] == pytest.approx(0.25, abs=0.15)
    assert medians["freedom"] < 6 < 20 < explore.thin_plate(grid(values), knots=30)["freedom"].min()


def seasonal(rng, places, dates=120):
    errors = rng.normal(size=(dates, places))
    for t in range(1, dates):
        errors[t] = 0.6 * errors[t - 1] + 0.8 * errors[t]
    days = 15.0 * np.arange(dates)[:, None]
    return 0.5 * days / 365.25 + 3 * np.cos(2 * np.pi * (days - 200) / 365.25), errors


def test_harmonic_regression_matches_dense_reml():
    rng = np.random.default_rng(0)
    values = cloudy(sum(seasonal(rng, 3)), rng)
    fit = explore.harmonic_regression(grid(values[:, None], "15D")).squeeze("y")
    for k, seen in enumerate(np.isfinite(values).T):
        steps, y, fits = np.flatnonzero(seen), values[seen, k], []
        years = 15 * steps / 365.25
        x = np.column_stack([years**0, years, np.sin(2 * np.pi * years), np.cos(2 * np.pi * years)])
        for memory in np.arange(0.02, 0.99, 0.04):
            precision = np.linalg.inv(memory ** np.abs(steps[:, None] - steps))
            covariance = np.linalg.inv(x.T @ precision @ x)
            beta = covariance @ x.T @ precision @ y
            variance = (y - x @ beta) @ precision @ (y - x @ beta) / (len(y) - 4)
            logs = np.linalg.slogdet(precision)[1] + np.linalg.slogdet(covariance)[1]
            error = np.sqrt(variance * covariance[1, 1])
            fits.append(
                (
                    (len(y) - 4) * np.log(variance) - logs,
                    memory,
                    beta[1],
                    error,
                    np.hypot(*beta[2:]),
                )
            )
        estimates = [fit[name][k] for name in ("autocorrelation", "trend", "trend_se", "amplitude")]
        np.testing.assert_allclose(estimates, min(fits)[1:], rtol=1e-5)


def test_harmonic_regression_recovers_the_truth_with_honest_errors():
    rng = np.random.default_rng(1)
    fit = explore.harmonic_regression(grid(cloudy(sum(seasonal(rng, 600)), rng)[:, None], "15D"))
    truth = {
        "trend": 0.5,
        "amplitude": 3,
        "peak_day": 200,
        "autocorrelation": 0.6,
        "residual_sd": 1,
    }
    assert {k: float(fit[k].mean()) for k in truth} == pytest.approx(truth, rel=0.04)
    assert 0.92 < (abs(fit["trend"] - 0.5) < 1.96 * fit["trend_se"]).mean() < 0.97


def test_autocorrelation_of_an_ar1_series_with_missing_dates():
    rng = np.random.default_rng(0)
    source = grid(cloudy(seasonal(rng, 100, 800)[1], rng)[:, None], "15D")
    by_lag = explore.autocorrelation(source[rng.random(800) < 0.9], 4)
    np.testing.assert_allclose(by_lag["lag"], [15, 30, 45, 60])
    np.testing.assert_allclose(by_lag["autocorrelation"], 0.6 ** np.arange(1, 5), atol=0.025)


@given(seeds)
def test_the_variogram_matches_a_loop_over_pairs(seed):
    rng = np.random.default_rng(seed)
    values = cloudy(rng.normal(size=(2, 4, 5)), rng, 0.2)
    options = {"bins": 3, "max_km": 3.9, "permutations": 0}
    variogram = explore.variogram(
        grid(values), directions=[0, 45, 90, 135], pooled=False, **options
    )
    total, count = np.zeros((2, 2, 4, 3))
    for t in range(2):
        for a, b in combinations(np.argwhere(np.isfinite(values[t])), 2):
            if (distance := np.hypot(*(b - a))) < 3.9:
                where = (
                    t,
                    round(np.degrees(np.arctan2(*(b - a)[::-1])) / 45) % 4,
                    int(distance / 1.3),
                )
                total[where] += (values[t, *a] - values[t, *b]) ** 2 / 2
                count[where] += 1
    np.testing.assert_array_equal(variogram["pairs"], count)
    np.testing.assert_allclose(variogram["semivariance"].fillna(0) * count, total, atol=1e-4)
    pooled = explore.variogram(grid(values), **options)["semivariance"]
    np.testing.assert_allclose(pooled, total.sum((0, 1)) / count.sum((0, 1)), atol=1e-5)


def test_the_variogram_finds_the_model_and_the_long_axis():
    rng = np.random.default_rng(0)
    source = grid(field(rng, 20, 8, 150) + 0.5 * rng.normal(size=(150, 20, 20)))
    variogram = explore.variogram(source, permutations=0)
    truth = {"nugget": 0.25, "partial_sill": 1, "range_km": 8}
    assert {k: float(variogram[k]) for k in truth} == pytest.approx(truth, rel=0.12)
    stretched = explore.variogram(
        grid(field(rng, 20, 4, 80, 3)), directions=[0, 90], permutations=0
    )
    assert stretched["range_km"][1] > 2 * stretched["range_km"][0]


def test_the_envelope_holds_noise_and_not_structure():
    rng = np.random.default_rng(0)
    noise = grid(cloudy(rng.normal(size=(60, 8, 8)) + np.arange(60)[:, None, None], rng))
    variogram = explore.variogram(noise, bins=4, pooled=False)
    inside = (variogram["lower"] <= variogram["semivariance"]) & (
        variogram["semivariance"] <= variogram["upper"]
    )
    assert 0.88 < inside.mean() < 0.98
    variogram = explore.variogram(grid(field(rng, 10, 6, 5)), bins=4)
    assert variogram["semivariance"][0] < variogram["lower"][0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda source: explore.smooth(source, "wavelength"), "no bands"),
        (lambda source: explore.smooth(source[:3]), "four values"),
        (lambda source: explore.smooth(source, penalty=-1), "positive"),
        (explore.harmonic_regression, "longer series"),
        (lambda source: explore.thin_plate(source[:, :1, :3]), "six values"),
        (lambda source: explore.variogram(source[:, :1, :2]), "3 places"),
        (lambda source: explore.curve_pca(source.expand_dims(wavelength=[400, 500])), "one band"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(gf.InputError, match=message):
        call(grid(np.random.default_rng(0).normal(size=(8, 4, 4))))
