import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.spatial.distance import cdist, pdist
from scipy.special import gamma, kv

from gpufusion._choices import CORRELATIONS
from gpufusion.bases.knots import covering_knots, regular_knots
from gpufusion.bases.space import SpatialBasis, correlation, range_factor
from gpufusion.bases.time import TimeBasis, curve_statistics, variance_weights

seeds = st.integers(0, 2**32 - 1)
bases = st.one_of(
    st.builds(TimeBasis, st.just("bspline"), st.integers(4, 15), st.just(10), st.just(400)),
    st.builds(TimeBasis, st.just("fourier"), st.sampled_from([1, 3, 7]), st.just(10), st.just(400)),
)


@given(basis=bases, seed=seeds)
def test_banded_statistics_match_dense_products(basis, seed):
    rng = np.random.default_rng(seed)
    design = basis.evaluate(np.r_[10, rng.integers(10, 401, 20), 400])
    values = np.where(rng.random((3, 22)) < 0.3, np.nan, rng.normal(size=(3, 22)))
    gram, score = curve_statistics(design, basis.bands, values)
    assert_allclose(design @ basis.constant, 1.0)
    for i, row in enumerate(values):
        seen = design[np.isfinite(row)]
        lower = sum(np.diag(gram[k, k:, i], -k) for k in range(basis.bands))
        assert_allclose(lower, np.tril(seen.T @ seen), atol=1e-12)
        assert_allclose(score[0, :, i], seen.T @ row[np.isfinite(row)], atol=1e-12)
        variance = variance_weights(design, basis.bands) @ gram[:, :, i].ravel()
        assert_allclose(variance, np.diag(design @ seen.T @ seen @ design.T), atol=1e-10)


def test_four_b_splines_are_the_bernstein_polynomials():
    t = np.linspace(0, 1, 11)
    expected = np.column_stack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])
    assert_allclose(TimeBasis("bspline", 4, 0, 100).evaluate(100 * t), expected, atol=1e-12)


def test_fourier_functions_are_orthonormal_over_a_period():
    design = TimeBasis("fourier", 5, 0, 500, period=60).evaluate(np.arange(60))
    assert_allclose(design.T @ design / 60, np.eye(5), atol=1e-12)


@pytest.mark.parametrize(("family", "nu"), list(zip(CORRELATIONS, (0.5, 1.5, 2.5), strict=True)))
def test_correlations_are_matern(family, nu):
    scaled = np.array([0.1, 1.0, range_factor(family)])
    x = np.sqrt(2 * nu) * scaled
    expected = 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)
    assert_allclose(correlation(family, scaled), expected)
    assert expected[-1] == pytest.approx(0.05)


@given(seed=seeds, family=st.sampled_from(CORRELATIONS))
def test_the_whitened_basis_is_the_predictive_process(seed, family):
    rng = np.random.default_rng(seed)
    knots, points = rng.random((6, 2)), rng.random((9, 2))
    # A repeated knot adds nothing, and must break nothing.
    process = SpatialBasis.build(family, 4.0, np.vstack([knots, knots[:1]])).aligned(points)
    among, cross = (correlation(family, 4 * cdist(knots, other)) for other in (knots, points))
    implied = cross.T @ np.linalg.solve(among, cross)
    basis = process.evaluate(points)
    assert_allclose(basis.T @ basis, implied, atol=1e-6)
    assert_allclose(process.lost_variance(points), 1 - np.diag(implied), atol=1e-6)

    # With the level taken out, what is lost is the ordinary kriging variance.
    bordered = np.block([[among, np.ones((6, 1))], [np.ones(6), 0]])
    sides = np.vstack([cross, np.ones(9)])
    ordinary = 1 - (sides * np.linalg.solve(bordered, sides)).sum(axis=0)
    contrasts = process.without_level()
    assert_allclose(contrasts.lost_variance(points), ordinary, atol=1e-6)
    at_knots = contrasts.evaluate(knots)
    assert_allclose(at_knots.T @ at_knots + contrasts.level_variance, among, atol=1e-6)


def test_regular_knots():
    box = np.array([[0.0, 0.0], [10.0, 5.0]])
    assert_allclose(np.unique(regular_knots(box, 25)[:, 0]), [1, 3, 5, 7, 9])
    assert len(regular_knots(box, 25)) == 25
    assert len(regular_knots(box, 8)) == 8
    assert len(regular_knots(box * [1, 0], 4)) == 4
    assert len(regular_knots(box * 0, 4)) == 1


def test_covering_knots_stay_in_a_ring_shaped_lake_and_spread_round_it():
    angle = np.linspace(0, 2 * np.pi, 500, endpoint=False)
    knots = covering_knots(np.column_stack([np.cos(angle), np.sin(angle)]), 12)
    assert_allclose(np.linalg.norm(knots, axis=1), np.ones(12))
    assert pdist(knots).min() > 0.6 * 2 * np.pi / 12


@given(st.integers(4, 40), st.integers(1, 3000))
def test_the_cubic_splines_are_scipys(size, span):
    days, knots = (
        np.linspace(0, span, 53),
        np.r_[0, 0, 0, np.linspace(0, span, size - 2), [span] * 3],
    )
    design = TimeBasis("bspline", size, 100, 100 + span).evaluate(100 + days)
    np.testing.assert_allclose(design, BSpline.design_matrix(days, knots, 3).toarray(), atol=1e-11)
