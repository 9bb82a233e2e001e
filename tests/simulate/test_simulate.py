import numpy as np
import pytest
import xarray as xr

import gpufusion as gf
from gpufusion.simulate import DESIGNS


@pytest.mark.parametrize("design", DESIGNS)
def test_the_seed_fixes_a_design(design):
    first, again, other = (gf.simulate(design, seed=seed) for seed in (1, 1, 2))
    xr.testing.assert_identical(first.response, again.response)
    assert not first.response.equals(other.response)
    xr.testing.assert_equal(gf.read(first.covariate), first.covariate)


@pytest.mark.parametrize(
    ("number", "decay", "precision"), [(1, 15, 10), (5, 40, 50), (9, 300, 100)]
)
def test_the_thesis_scenarios_have_their_stated_noise_and_variogram(number, decay, precision):
    lakes = [gf.simulate(f"thesis-{number}", seed=seed) for seed in range(10)]
    assert lakes[0].response.shape == (39, 15, 15)
    assert float((lakes[0].response - lakes[0].truth).std()) == pytest.approx(0.1, rel=0.03)
    # Over three whole years, the truth's mean is the intercept plus a curve's 1 / sqrt(39).
    steps = [lake.truth[:36].mean("time").diff("lon") for lake in lakes]
    expected = (1 - np.exp(-0.01 * decay)) / precision * (1 + 1 / 39)
    assert np.mean(np.square(steps)) / 2 == pytest.approx(expected, rel=0.1)
