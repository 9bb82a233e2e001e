"""The image model against the dense Gaussian process of its equation."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm
from scipy.spatial.distance import cdist

from gpufusion import InputError
from gpufusion.backend import cpu, get_backend
from gpufusion.gapfill.by_images import _Variable
from gpufusion.gapfill.calibrate import Calibration
from gpufusion.images import learn
from gpufusion.images.fit import ImageFit
from gpufusion.images.model import ImageModel, by_pixel
from gpufusion.images.patches import Patch
from gpufusion.images.prior import ImagePrior
from gpufusion.prepare.images import Images
from gpufusion.prepare.scaler import Scaler

CPU = get_backend("numpy")
DAYS = np.array([0, 9, 20, 26, 100, 112, 400, 415])
PRIOR = ImagePrior(
    ranges=np.array([2.0, 7.0]),
    stretches=np.array([[0.3, -0.4], [0.1, -0.2]]),
    variances=np.array([[0.01, 0.05, 0.2], [0.005, 0.02, 0.1], [0.0, 0.1, 0.3], [0.0, 0.08, 0.1]]),
    powers=np.array([0.5, 0.8, 0.2]),
    memory=30.0,
    noise=0.03,
    stated=0.02,
    lake_variances=np.array([0.2, 0.1, 0.1, 0.05]),
    lake_days=np.array([80.0, 12.0]),
)


def in_time(prior, days):
    lag = np.abs(days[:, None] - days)
    angle = 2 * np.pi * lag / 365.25
    season = (np.cos(angle) + 0.3 * np.cos(2 * angle)) / 1.3
    u, (slow, yearly, fast, day) = 3**0.5 * lag / prior.lake_days[0], prior.lake_variances
    lake = 1 + slow * (1 + u) * np.exp(-u) + fast * np.exp(-lag / prior.lake_days[1])
    lake += yearly * np.exp(np.cos(angle) - 1 - lag / 3652.5) + day * (lag == 0)
    return lake, [np.ones(lag.shape), season, np.exp(-lag / prior.memory), np.eye(len(days))]


def equation(prior, points, roughness, days):
    """The covariance of x, pixel by pixel and then date by date, written from the docstring."""
    lake, shapes = in_time(prior, days)
    total, apart = np.kron(np.ones((len(points),) * 2), lake), points[:, None] - points
    scales = [np.eye(len(points))]
    for reach, (a, b) in zip(prior.ranges, prior.stretches, strict=True):
        squares = np.einsum("pqi,ij,pqj->pq", apart, expm([[a, b], [b, -a]]), apart)
        u = np.sqrt(3 * squares) / reach
        scales.append((1 + u) * np.exp(-u))
    for variances, shape in zip(prior.variances, shapes, strict=True):
        for variance, power, scale in zip(variances, prior.powers, scales, strict=True):
            size = np.exp(power * roughness)
            total += variance * np.kron(scale * np.outer(size, size), shape)
    return total


def laddered(model, days):
    """The same for the `Ladder`, which the solver should match exactly."""
    ladder, (lake, shapes) = model.ladder(), in_time(model.prior, days)
    spread = np.linalg.inv(np.eye(len(ladder.variances)) - ladder.weights.toarray())
    spread = spread[1 + np.argsort(ladder.order)]
    total = np.kron(np.outer(spread[:, 0], spread[:, 0]), lake)
    for variances, shape in zip(ladder.variances.T, shapes, strict=True):
        total += np.kron(spread * variances @ spread.T, shape)
    return total


def cloudy_lake(rng, xy, gridded=True, days=DAYS):
    roughness = 0.3 * np.sin(xy[:, 0] / 2)
    model = ImageModel(PRIOR, Scaler(), xy, xy, roughness, gridded)
    root = np.linalg.cholesky(
        equation(PRIOR, xy, roughness, days) + 1e-9 * np.eye(len(xy) * len(days))
    )
    values = (root @ rng.standard_normal(len(root))).reshape(len(xy), -1)
    stated = rng.choice([0.2, 1.0, 5.0], values.shape)
    noise = (0.03 * np.exp(roughness) + 1e-6)[:, None] + 0.02 * stated
    values += np.sqrt(noise) * rng.standard_normal(values.shape)
    cover = np.sin(xy @ rng.normal(0, 0.4, (2, len(days))) + rng.uniform(0, 6, len(days)))
    values[1:][cover[1:] > 0.3] = np.nan
    return model, Images(values, days, xy, xy, stated=stated), noise


def conditioned(covariance, images, noise, days):
    """The posterior mean and covariance on ``days``, which hold the images' own."""
    values, doubts = np.full((2, len(noise), len(days)), np.nan)
    values[:, np.isin(days, images.days)], doubts[:, np.isin(days, images.days)] = (
        images.values,
        noise,
    )
    seen = np.isfinite(values).ravel()
    system = covariance[np.ix_(seen, seen)] + np.diag(doubts.ravel()[seen])
    gain = np.linalg.solve(system, covariance[seen])
    return values.ravel()[seen] @ gain, covariance - covariance[:, seen] @ gain


def grid(columns, rows):
    return np.argwhere(np.ones((columns, rows))).astype(float)


@settings(max_examples=15)
@given(st.integers(0, 2**31), st.integers(1, 40), st.integers(1, 8), st.booleans())
def test_the_solver_gives_the_ladders_dense_posterior(seed, pixels, dates, gridded):
    rng = np.random.default_rng(seed)
    xy = grid(7, 6)[:pixels] if gridded else rng.uniform(0, 9, (pixels, 2))
    model, images, noise = cloudy_lake(rng, xy, gridded, DAYS[:dates])
    posterior = model.posterior(ladder := model.ladder(), images.days, model.weights(images), CPU)
    solved = by_pixel(ladder, posterior.mean(images.values.__getitem__, 1e-7).mean, CPU)
    mean, _ = conditioned(laddered(model, images.days), images, noise, images.days)
    assert_allclose(solved.ravel(), mean, atol=1e-5)


@pytest.mark.parametrize("gridded", [True, False])
def test_moments_are_near_those_of_the_equation_on_and_between_the_images(gridded):
    rng, days = np.random.default_rng(1), np.union1d(DAYS, [-10, 4, 60, 430])
    xy = grid(13, 11) if gridded else rng.uniform(0, 14, (120, 2))
    model, images, noise = cloudy_lake(rng, xy, gridded)
    fit = ImageFit.given(model, model.ladder(), images, CPU)
    mean, variance = (moment.ravel() for moment in fit.moments(slice(None), days, fit.lake(days)))
    true, covariance = conditioned(equation(PRIOR, xy, model.roughness, days), images, noise, days)
    assert np.sqrt(np.mean((mean - true) ** 2 / covariance.diagonal())) < 0.15
    ratios = np.sqrt(variance / covariance.diagonal())
    assert 0.9 < np.median(ratios) < 1.1
    assert 0.75 < np.quantile(ratios, 0.05) < np.quantile(ratios, 0.95) < 1.25


@pytest.mark.parametrize("gridded", [True, False])
def test_errors_drawn_scale_by_scale_average_as_the_dense_posteriors_do(gridded):
    """Over the lake and its parts, on single days and over all of them."""
    rng, days = np.random.default_rng(2), np.union1d(DAYS[:4], np.arange(1, 40, 4))
    xy = grid(13, 11) if gridded else rng.uniform(0, 14, (120, 2))
    model, images, noise = cloudy_lake(rng, xy, gridded, DAYS[:4])
    fit = ImageFit.given(model, model.ladder(), images, CPU)
    variable = _Variable(fit, Calibration(np.zeros(4), np.zeros((2, 4)), 0.0), images)
    each = variable.draws(np.arange(len(xy)), days, np.random.SeedSequence(0), CPU)
    draws = np.array(list(islice(each, 1000)))
    assert_allclose(draws.var(axis=0), fit.moments(slice(None), days, fit.lake(days))[1], rtol=0.25)

    _, covariance = conditioned(equation(PRIOR, xy, model.roughness, days), images, noise, days)
    regions = [xy[:, 0] >= 0, xy[:, 0] < 6, xy[:, 1] < 4, xy.max(axis=1) < 4, xy.min(axis=1) > 7]
    weights = np.kron(regions, np.vstack([np.eye(len(days)), np.ones(len(days))]))
    true = np.sqrt(np.einsum("ra,ab,rb->r", weights, covariance, weights, optimize=True))
    ratios = (draws.reshape(len(draws), -1) @ weights.T).std(axis=0) / true
    assert 0.9 < np.median(ratios) < 1.15
    assert 0.7 < ratios.min() < ratios.max() < 1.45


def test_the_likelihood_and_its_gradient_are_the_equations():
    rng = np.random.default_rng(3)
    model, images, _ = cloudy_lake(rng, xy := rng.uniform(0, 9, (12, 2)), False)
    patch, unknowns = Patch(*np.nonzero(seen := np.isfinite(images.values))), learn._Unknowns(PRIOR)

    def dense(vector):
        prior = unknowns.prior(vector)
        noise = prior.noise * np.exp(2 * prior.powers[0] * model.roughness)[:, None] + 1e-6
        noise = (noise + prior.stated * images.stated)[seen]
        covariance = equation(prior, xy, model.roughness, DAYS)[np.ix_(seen.ravel(), seen.ravel())]
        normal = stats.multivariate_normal(cov=covariance + np.diag(noise))
        return normal.logpdf(images.values[seen]) + seen.sum() * np.log(2 * np.pi) / 2

    block = learn._Block(patch, images.values[seen], images.stated[seen], xy, model.roughness, DAYS)
    fit, at = block.fit(PRIOR), unknowns.centre
    assert fit.value == pytest.approx(dense(at))
    slopes = [(dense(at + step) - dense(at - step)) / 2e-5 for step in 1e-5 * np.eye(len(at))]
    assert_allclose(fit.gradient[unknowns.free], slopes, atol=1e-4)


def streaky_series(rng, dates=30):
    """Streaks from south-west to north-east that last ten days, under noise of sd 0.2."""
    turned = grid(30, 30) @ np.array([[1 / 18, 1 / 6], [1 / 18, -1 / 6]])
    u = np.sqrt(3) * cdist(turned, turned)
    shocks = rng.standard_normal((dates, 900)) @ np.linalg.cholesky((1 + u) * np.exp(-u)).T
    for date in range(1, dates):
        shocks[date] = np.exp(-0.2) * shocks[date - 1] + np.sqrt(1 - np.exp(-0.4)) * shocks[date]
    values = shocks.T + 0.2 * rng.standard_normal((900, dates))
    values[rng.random(values.shape) < 0.3] = np.nan
    return Images(values, 2 * np.arange(dates), grid(30, 30), grid(30, 30))


@pytest.mark.slow
def test_noise_memory_and_the_streaks_direction_are_learned():
    model = ImageModel.learn(streaky_series(np.random.default_rng(4)))
    prior = model.prior
    assert model.scaler.scale * np.sqrt(prior.noise) == pytest.approx(0.2, rel=0.1)
    assert prior.memory == pytest.approx(10, rel=0.3)
    even, diagonal = prior.stretches[prior.variances[2, 1:].argmax()]
    # The streaks are three times as long as they are wide.
    assert np.exp(-diagonal) == pytest.approx(3, rel=0.3)
    assert abs(even) < 0.2


def test_single_precision_and_runs_on_threads_change_nothing_that_matters(monkeypatch):
    images = streaky_series(np.random.default_rng(5), 12)
    model = ImageModel.learn(images.on_dates(slice(3)))

    def moments():
        fit = ImageFit.given(model, model.ladder(), images, CPU)
        return fit.daily.dtype, *fit.moments(slice(None), images.days, fit.lake(images.days))

    _, mean, variance = moments()
    monkeypatch.setattr(cpu, "_DOUBLE_VALUES", 0)
    monkeypatch.setattr(cpu, "_CACHED_VALUES", 64)
    kind, other_mean, other_variance = moments()
    assert kind == np.float32
    assert np.abs((other_mean - mean) / np.sqrt(variance)).max() < 0.01
    assert_allclose(other_variance, variance, rtol=1e-3)


def test_a_series_too_large_for_the_memory_is_refused(monkeypatch):
    model, images, _ = cloudy_lake(np.random.default_rng(0), grid(7, 6))
    monkeypatch.setenv("GPUFUSION_MEMORY_GIB", "1e-5")
    with pytest.raises(InputError, match=r"The image model.*--coarsen"):
        ImageFit.given(model, model.ladder(), images, CPU)
