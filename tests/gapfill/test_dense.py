"""The filter, the smoother and the reductions, against one dense Gaussian over every value."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from gpufusion.backend import get_backend
from gpufusion.bases.image import ImageBasis
from gpufusion.gapfill.reduce import expand_images, reduce_images
from gpufusion.gapfill.smoother import Dynamics, Parameters, coefficients, posterior
from gpufusion.validation.bootstrap import simulate_images

CPU = get_backend("numpy")
seeds = st.integers(0, 10**6)


def small_lake(rng, dates=6):
    """Scattered pixels with gaps, a blank image and an image of one value."""
    points = rng.random((25, 2))
    basis = ImageBasis.build(points, (2, 2))
    values = rng.normal(size=(25, dates))
    values[rng.random(values.shape) < 0.4] = np.nan
    values[:, 2] = values[1:, 4] = np.nan
    return points, basis, basis.evaluate(points, np.eye(basis.size)), values


def parameters(rng, size, moving=True):
    roots = rng.normal(size=(2, size, size))
    dynamics = Dynamics(0.4 * rng.normal(size=(size, size)), *(roots @ roots.transpose(0, 2, 1)))
    dynamics = dynamics._replace(initial=dynamics.initial + np.eye(size))
    patterns = np.linalg.qr(rng.normal(size=(size, 2)))[0]
    return Parameters(patterns, np.array([1.5, 0.4]), 0.3, dynamics if moving else None)


def state_covariance(dynamics, count):
    power, size = np.linalg.matrix_power, len(dynamics.transition)
    lift = np.block(
        [
            [
                power(dynamics.transition, t - s) if s <= t else np.zeros((size, size))
                for s in range(count)
            ]
            for t in range(count)
        ]
    )
    return lift @ block_diag(dynamics.initial, *[dynamics.innovation] * (count - 1)) @ lift.T


@given(seeds)
def test_the_smoother_matches_a_dense_gaussian(seed):
    rng, steps = np.random.default_rng(seed), np.array([0, 1, 2, 4, 5, 8])
    points, basis, design, values = small_lake(rng)
    p, size = parameters(rng, basis.size), basis.size
    smoothed = posterior(CPU, reduce_images(CPU, basis, points, values), p, steps)

    prior = block_diag(state_covariance(p.dynamics, 9), np.diag(np.tile(p.variances, 6)))
    whole = np.hstack([np.kron(np.eye(9)[steps], np.eye(size)), np.kron(np.eye(6), p.patterns)])
    seen = np.isfinite(values.T.ravel())
    observe, y = (np.kron(np.eye(6), design) @ whole)[seen], values.T.ravel()[seen]
    marginal = observe @ prior @ observe.T + p.noise * np.eye(len(y))
    gain = np.linalg.solve(marginal, observe @ prior).T
    mean, covariance = gain @ y, prior - gain @ observe @ prior

    close = {"rtol": 1e-6, "atol": 1e-7}
    assert smoothed.log_likelihood == pytest.approx(multivariate_normal(cov=marginal).logpdf(y))
    np.testing.assert_allclose(smoothed.scores.ravel(), mean[9 * size :], **close)
    estimate, spread = coefficients(CPU, smoothed, p.patterns)
    np.testing.assert_allclose(estimate.ravel(), whole @ mean, **close)
    blocks = (whole @ covariance @ whole.T).reshape(6, size, 6, size)
    np.testing.assert_allclose(spread, np.einsum("tatb->tab", blocks), **close)
    second = (covariance + np.outer(mean, mean))[: 9 * size, : 9 * size].reshape(9, size, 9, size)
    sums = [second[:-1, :, :-1], second[1:, :, :-1], second[1:, :, 1:]]
    np.testing.assert_allclose(smoothed.states.steps, np.einsum("ktatb->kab", sums), **close)

    images, variances = expand_images(CPU, basis, points, estimate, spread)
    np.testing.assert_allclose(images, design @ estimate.T, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(variances, np.einsum("na,tab,nb->nt", design, spread, design), 1e-5)


@given(seeds)
def test_without_dynamics_the_mean_is_generalised_least_squares(seed):
    rng = np.random.default_rng(seed)
    points, basis, design, values = small_lake(rng)
    p = parameters(rng, basis.size, moving=False)
    smoothed = posterior(CPU, reduce_images(CPU, basis, points, values), p, np.arange(6))
    seen, loadings = np.isfinite(values.T.ravel()), design @ p.patterns
    image = loadings * p.variances @ loadings.T + p.noise * np.eye(25)
    marginal = np.kron(np.eye(6), image)[np.ix_(seen, seen)]
    x, y = np.tile(design, (6, 1))[seen], values.T.ravel()[seen]
    beta = np.linalg.solve(x.T @ np.linalg.solve(marginal, x), x.T @ np.linalg.solve(marginal, y))
    np.testing.assert_allclose(smoothed.states.mean[3], beta, atol=1e-7)
    assert smoothed.log_likelihood == pytest.approx(
        multivariate_normal(x @ beta, marginal).logpdf(y)
    )


@given(seeds, st.integers(1, 7), st.integers(1, 7), st.booleans())
def test_the_basis_is_orthonormal_on_any_lake(seed, along, across, by_roughness):
    points = np.random.default_rng(seed).random((300, 2))
    points = points[(points < 0.3).any(axis=1)]  # an L, which leaves splines on dry land
    basis = ImageBasis.build(points, (along, across), by_roughness)
    design = basis.evaluate(points, np.eye(basis.size))
    np.testing.assert_allclose(design.T @ design / len(points), np.eye(basis.size), atol=1e-6)


def test_bootstrap_statistics_are_distributed_as_those_of_simulated_pixels():
    rng = np.random.default_rng(0)
    points, basis, _, values = small_lake(rng)
    p, gaps = parameters(rng, basis.size, False), reduce_images(CPU, basis, points, values)
    draws = [simulate_images(rng, gaps, p, np.arange(6), None) for _ in range(4000)]
    signal, gram = p.patterns * p.variances @ p.patterns.T, gaps.gram[0]
    expected = gram @ signal @ gram + p.noise * gram
    covariance = np.cov([draw.score[0] for draw in draws], rowvar=False)
    np.testing.assert_allclose(covariance, expected, atol=0.07 * expected.max())
    squares = np.einsum("tab,ab->t", gaps.gram, signal) + p.noise * gaps.count
    np.testing.assert_allclose(np.mean([d.squares for d in draws], 0), squares, 0.07, 1e-9)
