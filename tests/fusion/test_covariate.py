"""The covariate's parts, today's and those of older fits, against dense conditioning."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gpufusion as gf
from gpufusion.backend import get_backend
from gpufusion.bases.banded import BandedFactors
from gpufusion.bases.time import curve_statistics
from gpufusion.fusion.auto.covariate import fit_channels
from gpufusion.fusion.auto.pilot import run_pilot
from gpufusion.fusion.legacy.covariate import CovariateModel
from gpufusion.fusion.terms.equation import make_grid
from gpufusion.images.lake import krige_lake
from tests.helpers import cloudy_network


def condition(prior, loading, noise, y):
    gain = np.linalg.solve(loading @ prior @ loading.T + np.diag(noise), loading @ prior)
    return y @ gain, prior - prior @ loading.T @ gain


def lake_series(length, share):
    rng, lag = np.random.default_rng(0), np.arange(length)
    season = np.exp(-2 * np.sin(np.pi * lag / 365.25) ** 2 - lag / 3652.5)
    days = np.flatnonzero(rng.random(length) < share)
    means = np.sin(days / 58.1) + 0.5 * rng.normal(size=len(days))
    curve, noise = 0.5 * season + 0.3 * np.exp(-lag / 12), 0.45 / rng.integers(1, 20, len(days))
    return curve, 0.1, days, means, noise, lag


def test_the_lake_wide_parts_are_the_dense_conditionals():
    curve, anomaly, days, means, noise, wanted = lake_series(90, 0.3)
    lag, zero = np.abs(np.arange(90)[:, None] - np.arange(90)), np.zeros((90, 90))
    both = np.block([[1 + curve[lag], zero], [zero, 0.1 * np.eye(90)]])
    mean, covariance = condition(both, np.tile(np.eye(90)[days], 2), noise, means)
    expected = [mean[:90], covariance.diagonal()[:90], mean[90:], covariance.diagonal()[90:]]
    assert_allclose(
        krige_lake(curve, anomaly, 700 + days, means, noise, 700 + wanted), expected, atol=1e-10
    )


def test_a_long_series_in_stretches_is_close_to_the_whole():
    series = lake_series(2000, 0.7)
    parts, whole = krige_lake(*series), krige_lake(*series, whole=np.inf)
    assert 0 < np.abs((parts - whole)[::2] / np.sqrt(whole[1::2])).max() < 0.05
    assert_allclose(parts[1::2], whole[1::2], rtol=0.01)


@pytest.mark.slow
def test_the_parts_add_up_to_what_was_seen_and_the_pixels_average_to_the_lake(lake):
    problem = gf.NSD(covariate_transform="log")._align(lake.response[:12], lake.covariate[:30])
    (model,) = fit_channels(problem, get_backend("numpy"))
    grid = make_grid(problem, problem.pixels, problem.covariate_days, in_km=True)
    parts, seen = model.parts(grid), np.isfinite(problem.covariate)
    total = sum(part.mean / scale for part, scale in zip(parts, model.column_scales, strict=True))
    assert_allclose(model.scaler.restore(total)[seen], problem.covariate[seen])
    assert_allclose([part.mean.mean(axis=0) for part in parts[3:5]], 0.0, atol=1e-9)
    assert parts[4].variance[~seen].mean() > 1.5 * parts[4].variance[seen].mean()
    assert fit_channels(problem.without(problem.count < 0), get_backend("numpy"))[0] is model


def test_an_older_fits_pixel_parts_are_the_dense_conditionals():
    problem = gf.NSD()._align(*cloudy_network())
    model = CovariateModel.fit(
        problem, "exponential", 7, lambda *arguments: run_pilot(*arguments).logs
    )
    grid = make_grid(problem, problem.pixels, problem.days, in_km=True)
    offset, curve, anomaly = model.pixel_parts(grid)
    sizes, imaged = model.pixel_variances, np.isin(problem.days, model.days)
    left = model.scaler.standardise(problem.covariate)
    left -= sum(part.mean for part in model.lake_parts(model.days))
    design = np.column_stack([np.ones(len(problem.days)), model.basis.evaluate(problem.days)])
    for k, values in enumerate(left):
        seen, prior = np.isfinite(values), np.diag([sizes[0], *[sizes[1] / 0.479] * 7])
        rows, noise = np.flatnonzero(imaged)[seen], np.full(seen.sum(), sizes[2])
        mean, covariance = condition(prior, design[rows], noise, values[seen])
        assert_allclose([offset.mean[k, 0], offset.variance[k, 0]], [mean[0], covariance[0, 0]])
        assert_allclose(curve.mean[k], design[:, 1:] @ mean[1:], atol=1e-10)
        # The curve's variance is given the offset, whose own is counted apart.
        given_offset = condition(prior[1:, 1:], design[rows, 1:], noise, values[seen])[1]
        assert_allclose(curve.variance[k], (design[:, 1:] @ given_offset * design[:, 1:]).sum(1))
        assert_allclose(anomaly.mean[k, rows], values[seen] - design[rows] @ mean, atol=1e-10)
        assert np.flatnonzero(anomaly.variance[k] == 0).tolist() == rows.tolist()


@given(st.integers(1, 4), st.integers(4, 9), st.integers(1, 5), st.integers(0, 2**31))
def test_banded_factors_match_dense_algebra(width, m, n, seed):
    rng = np.random.default_rng(seed)
    design = np.triu(np.tril(rng.normal(size=(m, m)), width - 1))
    weights, sides = rng.random((n, m)), rng.normal(size=(2, m, n))
    bands = curve_statistics(design, width, weights, weights)[0]
    bands[0] += 0.5
    factors = BandedFactors(bands)
    solved, inverse_bands = factors.solve(sides), factors.inverse_bands()
    for i in range(n):
        inverse = np.linalg.inv(design.T * weights[i] @ design + 0.5 * np.eye(m))
        assert_allclose(solved[:, :, i], sides[:, :, i] @ inverse, atol=1e-10)
        for k in range(width):
            assert_allclose(inverse_bands[k, k:, i], inverse.diagonal(k), atol=1e-10)
