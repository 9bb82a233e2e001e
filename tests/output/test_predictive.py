"""Quantiles and scores of a mixture, against quadrature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import norm

from gpufusion.output.predictive import NORMAL, Predictive, Tails
from gpufusion.validation.scores import Observed, observed_within, sample_scores

SHARES, SIZES = np.array([0.7, 0.25, 0.05]), np.array([1.0, 4.0, 40.0])


def forecast(mean, latent, noise, count=1):
    """With its distribution function, written out."""
    total = noise * SHARES @ SIZES
    one = np.ones(count)
    found = Predictive(
        mean * one, (latent + total) * one, total, 1, (NORMAL, Tails.of(SHARES, SIZES))
    )
    return found, lambda x: SHARES @ norm.cdf(x, mean, np.sqrt(latent + noise * SIZES))


@given(st.floats(0, 5), st.floats(1e-3, 5), st.sampled_from([0.5, 0.95]))
def test_an_interval_holds_what_it_claims(latent, noise, level):
    found, cdf = forecast(0.0, latent, noise)
    assert cdf(found.half_width(level).item()) == pytest.approx((1 + level) / 2, abs=1e-4)


@pytest.mark.parametrize(
    ("value", "side", "low", "high"),
    [(2.0, 0, -np.inf, np.inf), (2.0, 0, 0.5, np.inf), (0.5, -1, 0.5, 3.0), (-4.0, 1, -9.0, -4.0)],
)
def test_scores_are_those_of_the_clipped_forecast(value, side, low, high):
    found, cdf = forecast(1.0, 0.3, 0.2)
    row = sample_scores(Observed(np.array([value]), side, low, high), found).iloc[0]
    first, last = max(low, -40), min(high, 40)
    crps = (
        quad(lambda x: cdf(x) ** 2, first, value)[0]
        + quad(lambda x: (1 - cdf(x)) ** 2, value, last)[0]
    )
    assert row["crps"] == pytest.approx(crps, rel=1e-5)
    assert row["error"] == pytest.approx(first + quad(lambda x: 1 - cdf(x), first, last)[0] - value)


def test_the_true_forecast_of_censored_samples_scores_best_and_covers_as_it_should():
    rng, count, limit = np.random.default_rng(0), 20_000, 1.1
    true = 1 + rng.normal(size=count) * np.sqrt(0.3 + 0.2 * rng.choice(SIZES, count, p=SHARES))
    observed = Observed(np.maximum(true, limit), -1 * (true < limit), limit)
    right, high, low, narrow = (
        sample_scores(observed, forecast(*given, count)[0]).mean()
        for given in ((1, 0.3, 0.2), (1.2, 0.3, 0.2), (0.8, 0.3, 0.2), (1, 0.1, 0.1))
    )
    assert right["crps"] < min(high["crps"], low["crps"], narrow["crps"])
    assert right["error"] == pytest.approx(0, abs=0.01)
    assert (right["coverage"], right["coverage_50"]) == pytest.approx((0.95, 0.5), abs=0.007)


def test_a_number_takes_the_limit_of_its_sites_bounds_or_else_the_lakes():
    values = np.array([[1.0, 5, 2, 6, 1.5], [3, 4, 4, 4, 9]])
    side = np.array([[-1, 0, -1, 0, 0], [0, 0, 0, 0, 1]])
    _, _, low, high = observed_within(values, side)
    np.testing.assert_array_equal(low, [[1, 1, 2, 2, -np.inf], [1, 1, 2, 2, 2]])
    np.testing.assert_array_equal(high, np.full((2, 5), 9))
