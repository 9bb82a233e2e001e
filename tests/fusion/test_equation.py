"""Both engines against the default model's equation, written out again from docs/models.md.

Only the covariate's six parts are taken from the product; `test_covariate` checks those.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, norm

import gpufusion as gf
from gpufusion.backend import get_backend
from gpufusion.fusion import by_exact
from gpufusion.fusion.auto.basis_form import BasisForm
from gpufusion.fusion.auto.covariate import fit_channels
from gpufusion.fusion.auto.setup import set_up
from gpufusion.fusion.exact.engine import Effort
from gpufusion.fusion.exact.likelihood import Likelihood
from gpufusion.fusion.sampler import chain
from gpufusion.fusion.terms import GammaPrecision, Noise, Parameter
from gpufusion.io import storage
from tests.helpers import cloudy_network, quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::gpufusion.DataWarning")


class Lake:
    """Every pixel on every date as a row, pixel by pixel, with the covariate's parts there."""

    def __init__(self, problem, equation):
        self.problem, self.scaler = problem, equation.scaler
        self.terms = {term.name: term for term in equation.terms}
        self.covariate = self.terms["covariate"].regressor.covariate
        self.grid = grid = equation.grid(problem, problem.pixels, problem.days)
        n, dates = grid.shape
        self.place, self.date = np.divmod(np.arange(n * dates), dates)
        self.days = problem.days[self.date]
        self.lag = np.abs(self.days[:, None] - self.days)
        self.same = self.place[:, None] == self.place
        parts = [*self.covariate.lake_parts(grid.days), *self.covariate.pixel_parts(grid)]
        self.x, self.u = (
            np.array([np.broadcast_to(part[k], grid.shape).ravel() for part in parts])
            for k in (0, 1)
        )
        y, count = np.full(grid.shape, np.nan), np.zeros(grid.shape)
        block = np.ix_(problem.site_pixel, np.searchsorted(problem.days, problem.response_days))
        y[block], count[block] = problem.response, problem.count
        self.y, self.count = (y.ravel() - self.scaler.centre) / self.scaler.scale, count.ravel()
        self.seen = self.count > 0
        self.whole = np.unique(np.linspace(problem.start, problem.stop, 500).round().astype(int))

    def swing(self, days):
        whole = self.covariate.lake_parts(self.whole)[0].mean
        return (self.covariate.lake_parts(days)[0].mean - whole.mean()) / whole.std()

    def lake_wide(self, p):
        lag, slow, sd = self.lag, np.sqrt(3) * self.lag / p["slow_days"], np.sqrt(self.u)
        season = np.exp(-2 * np.sin(np.pi * lag / 365.25) ** 2 - lag / 3652.5)
        error = self.covariate.lake_correlation[lag] * np.outer(sd[0], sd[0])
        return (
            1.0
            + p["lake_slow"] * (1 + slow) * np.exp(-slow)
            + p["lake_season"] * season
            + p["lake_fast"] * np.exp(-lag / p["fast_days"])
            + (p["lake_daily"] + p["lake_anomaly_error"] * np.outer(sd[1], sd[1])) * (lag == 0)
            + p["lake_curve_error"] * error
        )

    def covariance(self, p):
        """Of all the terms but the regression."""
        field = np.exp(-p["decay"] * cdist(*[self.grid.points[self.place]] * 2))
        curve = np.exp(-0.75 * (self.lag / p["curve_days"]) ** 2)
        swing, sd = np.outer(*[self.swing(self.days)] * 2), np.sqrt(self.u[2:].sum(axis=0))
        cloud = field * p.get("cloud_field", 0.0) + self.same * p.get("cloud_site", 0.0)
        return (
            self.lake_wide(p)
            + field * (p["offset_field"] + p["amplitude_field"] * swing + p["intercept"] * curve)
            + field * (p["daily"] * (self.lag == 0))
            + field * p["slope"] * (self.x[2:4].T @ self.x[2:4])
            + cloud * np.outer(sd, sd) * (self.lag == 0)
            + self.same * (p["offset_site"] + p["amplitude_site"] * swing)
            + self.same * p["coefficient"] * curve
        )

    def krige(self, covariance, noise, mean=0.0):
        """A new observation's moments on every row, and the weights of the data."""
        seen, left = self.seen, (self.y - mean)[self.seen]
        among = covariance[np.ix_(seen, seen)] + np.diag(noise / self.count[seen])
        gain = np.linalg.solve(among, covariance[seen])
        variance = covariance.diagonal() - (gain * covariance[seen]).sum(axis=0) + noise
        return mean + left @ gain, variance, among

    def cloud_variance(self, squares):
        usual = np.average(self.u[2:], axis=1, weights=self.count)
        excess = np.maximum(self.u[2:] - usual[:, None], 0.0)
        excess[0] *= self.problem.pixel_site[self.place] < 0
        # The anomaly's error is that of the lasting field too.
        lasting, daily = self.covariate.images.model.prior.totals[2:]
        mixed = (lasting * squares[3] + daily * squares[4]) / (lasting + daily)
        return np.array([*squares[2:4], mixed, squares[5]]) @ excess

    def predicted(self, fit):
        maps = fit.predict()
        maps = maps if "location" in maps.dims else maps.stack(location=("lat", "lon"))
        maps = maps.isel(location=self.problem.pixel_cell)
        mean = (maps["estimate"].values.T.ravel() - self.scaler.centre) / self.scaler.scale
        return mean, maps["sd"].values.T.ravel() / self.scaler.scale


SHARES = np.array([2.0, 1, 2, 2, 2, 1])
SLOPES = np.outer(SHARES, SHARES) + np.diag(0.3 / SHARES)


def with_repeats():
    """Two stations at one place, so that some values are means of two samples."""
    response, covariate = cloudy_network()
    twin = response[response["station"] == "S2"][::2].assign(station="twin")
    return pd.concat([response, twin.assign(chla=twin["chla"] + 0.1)]), covariate


def under_a_grid():
    """The same samples, and a cloudy grid. Each station is at the middle of a cell."""
    response, _ = with_repeats()
    rng, dates = np.random.default_rng(0), np.unique(cloudy_network()[1]["date"])
    coords = {"time": dates, "lat": 45 + 0.02 * np.arange(4), "lon": 10 + 0.02 * np.arange(5)}
    images = np.sin(np.arange(len(dates)) / 3)[:, None, None] + rng.normal(
        0, 0.3, (len(dates), 4, 5)
    )
    images[rng.random(images.shape) < 0.3] = np.nan
    cell = 3 * response["station"].replace("twin", "S2").str[1:].astype(int).to_numpy()
    response = response.assign(lat=coords["lat"][cell // 5], lon=coords["lon"][cell % 5])
    return response, xr.DataArray(images, coords)


@pytest.mark.parametrize("sources", [with_repeats, under_a_grid])
def test_the_exact_engine_is_the_mixture_of_dense_krigings_over_its_nodes(monkeypatch, sources):
    monkeypatch.setattr(by_exact, "exact_effort", lambda problem: Effort(nodes=12, groups=12))
    fit = gf.NSD(noise="normal").fit(*sources(), backend="numpy")
    equation = storage.from_dataset(fit._stored)
    lake, names = Lake(fit._problem, equation), [p.name for p in equation.parameters]
    assert lake.count.max() == 2 and lake.u[0].max() > 3 * lake.u[0].min()
    first, second, squares = 0.0, 0.0, 0.0
    for logs, share in zip(
        *(fit._stored[f"node_{k}"].values for k in ("logs", "shares")), strict=True
    ):
        p = dict(zip(names, np.exp(logs), strict=True))
        covariance = lake.covariance(p) + lake.x.T @ SLOPES @ lake.x
        mean, variance, among = lake.krige(covariance, p["response"])
        gain = np.linalg.solve(among, (SLOPES @ lake.x[:, lake.seen]).T)
        spread = SLOPES - SLOPES @ lake.x[:, lake.seen] @ gain
        squares += share * ((lake.y[lake.seen] @ gain) ** 2 + spread.diagonal())
        first, second = first + share * mean, second + share * (variance + mean**2)
    mean, sd = lake.predicted(fit)
    assert_allclose(mean, first, atol=1e-6)
    assert ("cloud_field" in names) == (sources is under_a_grid)
    excess = 0.0 if sources is under_a_grid else lake.cloud_variance(squares)
    assert_allclose(sd**2, second - first**2 + excess, rtol=1e-5)


def test_the_likelihood_is_the_density_of_the_samples_and_has_the_right_gradient():
    model, rng = gf.NSD(noise="normal"), np.random.default_rng(0)
    problem = model._align(*with_repeats())
    setup = set_up(model, problem, fit_channels(problem, get_backend("numpy")))
    equation, lake = setup.equation, Lake(problem, setup.equation)
    likelihood = Likelihood(equation, [setup.data], get_backend("numpy"))

    def dense(logs):
        p = {name: value.item() for name, value in equation.values(logs).items()}
        among = lake.krige(lake.covariance(p) + lake.x.T @ SLOPES @ lake.x, p["response"])[2]
        # Two samples are their mean, and an independent difference.
        apart = np.sqrt(problem.scatter[problem.count == 2]) / lake.scaler.scale
        repeats = norm.logpdf(apart, scale=np.sqrt(p["response"])).sum()
        return multivariate_normal(cov=among).logpdf(lake.y[lake.seen]) + repeats

    points = setup.pilot.logs + rng.normal(size=(2, len(equation.parameters)))
    values = equation.values(points)
    heights = likelihood.solve(values, likelihood.factor(values)).log_likelihood
    assert heights[1] - heights[0] == pytest.approx(dense(points[1]) - dense(points[0]), abs=1e-5)

    values = equation.values(logs := points[0])
    factors = likelihood.factor(values)
    solution = likelihood.solve(values, factors)
    gradient = likelihood.derivatives(values, factors, solution).gradient
    numeric = [(dense(logs + h) - dense(logs - h)) / 2e-4 for h in 1e-4 * np.eye(len(logs))]
    assert_allclose(gradient, numeric, atol=1e-4)


# No two are alike, so that any exchange of them shows.
PINNED = {
    "response": 0.02,
    "coefficient": 0.15,
    "intercept": 0.6,
    "slope": 2.0,
    "daily": 0.07,
    "offset_field": 1.2,
    "offset_site": 0.04,
    "amplitude_field": 0.01,
    "amplitude_site": 0.3,
}


@pytest.fixture(scope="module")
def pinned_gibbs_fit():
    """A Gamma(shape, shape x variance) prior with a huge shape fixes each variance."""
    shape, equation_of = 1e7, BasisForm.equation

    def pinned(form, whole):
        equation = equation_of(form, whole)
        priors = {name: GammaPrecision(shape * value, value) for name, value in PINNED.items()}
        terms = [replace(term, prior=priors.get(term.name, term.prior)) for term in equation.terms]
        noise = Noise(Parameter("response", priors["response"]))
        return replace(equation, terms=tuple(terms), noise=noise)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(f"{chain.__package__}.model.PRIOR_SHAPE", shape)
        patch.setattr(chain, "_DISPERSION", 0.0)
        patch.setattr(BasisForm, "equation", pinned)
        model = gf.NSD(n_basis=6, range_km=30, engine="gibbs")
        return quick_fit(model, *with_repeats(), warmup=200, draws=1000)


def basis_form_errors(fit, v):
    """How far the fit is from kriging under the variances ``v``: in sd, and in the sd's ratio."""
    lake = Lake(fit._problem, storage.from_dataset(fit._stored))
    problem, terms, place = lake.problem, lake.terms, lake.place
    pilot = {name: getattr(term.prior, "value", None) for name, term in terms.items()}
    pilot["slow_days"] = terms["lake_slow"].shape.days.prior.value
    pilot["fast_days"] = terms["lake_fast"].shape.days.prior.value

    def splines(days):
        knots = np.r_[
            [problem.start] * 3, np.linspace(problem.start, problem.stop, 4), [problem.stop] * 3
        ]
        return BSpline.design_matrix(days.astype(float), knots, 3).toarray()

    design, to_basis = splines(lake.days), np.linalg.pinv(splines(lake.whole))
    swing = np.outer(*[design @ to_basis @ lake.swing(lake.whole)] * 2)
    # The fields are contrasts about their generalised least squares mean over the sites.
    whole = np.exp(np.log(0.05) / 30 * cdist(lake.grid.points, lake.grid.points))
    sites = problem.site_pixel
    to_level = np.zeros(len(whole))
    to_level[sites] = np.linalg.solve(whole[np.ix_(sites, sites)], np.ones(len(sites)))
    contrast = np.eye(len(whole)) - to_level / to_level.sum()
    field = (contrast @ whole @ contrast.T)[np.ix_(place, place)]
    through_knots = whole[:, sites] @ np.linalg.solve(whole[np.ix_(sites, sites)], whole[sites])

    days = replace(lake.grid, days=lake.whole)
    departure = sum(part.mean for part in lake.covariate.pixel_parts(days)[:2]) @ to_basis.T
    loading, same_day = design * departure[place], lake.lag == 0
    offset = lake.x[2] - lake.x[2].reshape(lake.grid.shape)[sites, 0].mean()
    curve = np.exp(-0.75 * (lake.lag * 3 / (problem.stop - problem.start)) ** 2)
    covariance = (
        lake.lake_wide(pilot)
        + pilot["offset_field_level"]
        + pilot["amplitude_field_level"] * swing
        + pilot["intercept_level"] * curve
        + pilot["daily_level"] * same_day
        + 0.3**2 * (lake.x[:2].T @ lake.x[:2] + np.outer(offset, offset))
        + field * (v["offset_field"] + v["amplitude_field"] * swing + v["daily"] * same_day)
        + (field * v["intercept"] + lake.same * v["coefficient"]) * (design @ design.T)
        + lake.same * (v["offset_site"] + v["amplitude_site"] * swing)
        + v["slope"] * through_knots[np.ix_(place, place)] * (loading @ loading.T)
    )
    slopes = terms["covariate"].prior.mean
    expected, variance, _ = lake.krige(covariance, v["response"], slopes @ lake.x)
    spread, (mean, sd) = np.sqrt(variance + lake.cloud_variance(slopes**2)), lake.predicted(fit)
    return np.abs((mean - expected) / spread).max(), np.abs(sd / spread - 1).max()


def test_the_gibbs_engine_matches_dense_kriging_with_unequal_variances(pinned_gibbs_fit):
    in_mean, in_spread = basis_form_errors(pinned_gibbs_fit, PINNED)
    assert in_mean < 0.12
    assert in_spread < 0.05


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("response", "daily"),
        ("coefficient", "intercept"),
        ("offset_field", "offset_site"),
        ("amplitude_field", "amplitude_site"),
        ("slope", "intercept"),
    ],
)
def test_that_check_would_see_two_variances_exchanged(pinned_gibbs_fit, first, second):
    exchanged = PINNED | {first: PINNED[second], second: PINNED[first]}
    in_mean, in_spread = basis_form_errors(pinned_gibbs_fit, exchanged)
    assert in_mean > 0.12 or in_spread > 0.05
