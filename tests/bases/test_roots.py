"""Each root, times its transpose, against the covariance that it stands for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

from gpufusion.backend import get_backend
from gpufusion.bases import roots
from gpufusion.bases.space import correlation

CPU = get_backend("numpy")
seeds = st.integers(0, 10**6)

KERNELS = {
    "rough": lambda lag: np.exp(-lag / 9),
    "smooth": lambda lag: np.exp(-((lag / 150) ** 2)),
    "slow": lambda lag: (1 + lag / 3000) * np.exp(-lag / 3000),
    "annual": lambda lag: np.exp(np.cos(2 * np.pi * lag / 365.25) - 1 - lag / 3652),
    "weekly": lambda lag: np.cos(2 * np.pi * lag / 7),
}


@pytest.mark.parametrize("count", [1, 40, 600])
@pytest.mark.parametrize("name", KERNELS)
def test_a_stationary_root_gives_its_kernel(name, count):
    rng = np.random.default_rng(count)
    days = 18_000 + np.sort(rng.choice(900, count, replace=False))
    root, index = roots.stationary_root(KERNELS[name], days, CPU), np.arange(count)[::7]
    forward, backward = root.onto(index)
    weights = backward(np.eye(len(index)))
    expected = KERNELS[name](np.abs(days[index, None] - days[index]))
    assert_allclose(weights @ weights.T, expected, atol=1e-4)
    assert_allclose(forward(weights), expected, atol=1e-4)


@given(seeds, st.integers(1, 150))
def test_a_markov_root_gives_its_correlation(seed, count):
    clock = np.random.default_rng(seed).gamma(0.3, 1.0, count).cumsum()
    series = roots.markov_root(clock, CPU)(np.eye(count))
    assert_allclose(series.T @ series, np.exp(-np.abs(clock[:, None] - clock)), atol=1e-9)


@given(seeds, st.sampled_from(["exponential", "matern32", "matern52"]), st.floats(0.01, 30))
def test_a_field_is_exact_at_few_places_though_some_coincide(seed, family, decay):
    points = decay * np.random.default_rng(seed).random((30, 2)).round(1)
    root = roots.field_root(family, points, 4, CPU)
    field = root.apply(np.eye(root.size))
    assert_allclose(field @ field.T, correlation(family, cdist(points, points)), atol=1e-5)
    assert_allclose(field[:4], np.pad(root.anchors, ((0, 0), (0, 26))))


@pytest.mark.parametrize("family", ["exponential", "matern32"])
def test_at_many_places_it_is_near_exact(family, monkeypatch):
    points = np.argwhere(np.ones((30, 20))) / 8
    expected = correlation(family, cdist(points, points))
    smooth = roots.smooth_root(family, points, CPU)
    monkeypatch.setattr(roots, "EXACT_PLACES", 60)
    for root in (roots.field_root(family, points, 5, CPU), smooth):
        field = root.apply(np.eye(root.size))
        errors = np.abs(field @ field.T - expected)
        assert np.quantile(errors, 0.999) < 0.04
        assert (field @ field.T).mean() == pytest.approx(expected.mean(), rel=0.04)


def test_the_quick_normals_are_normal_and_independent():
    values = CPU.normals(np.random.SeedSequence(0))((50_001, 4))
    assert stats.kstest(values.ravel(), "norm").pvalue > 0.01
    assert_allclose(np.cov(values.T), np.eye(4), atol=0.025)
