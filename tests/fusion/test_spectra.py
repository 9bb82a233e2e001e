import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import gpufusion as gf
from benchmarks.garda import splines
from gpufusion.fusion.sampler import chain, model
from gpufusion.fusion.spectra.cokriging import cokrige
from gpufusion.output import maps
from gpufusion.prepare.components import Components
from gpufusion.simulate.sensors import MODIS, OLCI
from tests.cli.test_cli import QUICK, run
from tests.fusion.test_dense import assert_matches
from tests.helpers import PUBLISHED, network, quick_fit, spectral_network


@pytest.fixture(scope="module")
def bay():
    """Half a year of the design, on two dozen pixels."""
    lake = gf.simulate("spectra", seed=2)
    part = {"time": slice("2016-10"), "lon": slice(10.6, 10.655), "lat": slice(45.575, 45.615)}
    return type(lake)(*(source.sel(part) for source in vars(lake).values()))


@pytest.mark.slow
def test_predictions_match_a_dense_gaussian_once_the_precisions_and_slope_are_pinned(monkeypatch):
    """With the slope at one, x = d + noise and y = d + intercept + e + noise are jointly normal."""
    shape = 1e8
    variances = {
        "response": 0.02,
        "covariate": 0.05,
        "coefficient": 0.1,
        "intercept": 0.5,
        "slope": 1e-12,
    }
    monkeypatch.setattr(
        model.Model,
        "draw_precision",
        lambda self, rng, name, count, squares: np.full(len(squares), 1 / variances[name]),
    )
    monkeypatch.setattr(model.Model, "prior", lambda self, name: (shape, shape * variances[name]))
    every = chain.steps
    monkeypatch.setattr(
        chain, "steps", lambda *m: [s for s in every(*m) if s is not chain.rescale_field]
    )
    response, covariate = spectral_network(4, 8)
    response = response[response["station"] != "S4"].sample(frac=0.8, random_state=0)
    fit = quick_fit(
        gf.NSD(preset="published", n_basis=4, knots="all", decay=4),
        response, covariate, warmup=100, draws=400, wavelengths=[400, 470, 655],
    )  # fmt: skip
    predicted = fit.predict()
    wanted = predicted["estimate"].to_dataframe().reset_index().rename(columns={"time": "date"})
    rows = pd.concat([response, covariate, wanted], keys=["y", "x", "new"])
    kind = rows.index.get_level_values(0).to_numpy()
    over_time = splines((rows["date"] - rows["date"].min()).dt.days.to_numpy(), 4)
    over_bands = splines(rows["wavelength"].to_numpy(), 4)
    distance = cdist(rows[["lon", "lat"]], rows[["lon", "lat"]])
    space = 100 * (distance == 0) + np.outer(kind != "x", kind != "x") * (
        0.5 * np.exp(-4 * distance) + 0.1 * (distance == 0)
    )
    covariance = (over_time @ over_time.T) * (over_bands @ over_bands.T) * space
    covariance += np.diag(np.where(kind == "x", 0.05, 0.02))
    seen = kind != "new"
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen][:, ~seen])
    variance = covariance.diagonal()[~seen] - (weights * covariance[seen][:, ~seen]).sum(axis=0)
    assert_matches(predicted, rows["Rw"].to_numpy()[seen] @ weights, variance, 0.15, 0.08)


@pytest.mark.parametrize("spec", [PUBLISHED, gf.NSD(n_basis=5)], ids=["published", "auto"])
def test_a_saved_fit_predicts_any_wavelength_in_range_tile_by_tile(spec, tmp_path, monkeypatch):
    fit = quick_fit(spec, *spectral_network())
    fit.save(tmp_path / "fit.nc")
    root, loaded = xr.load_dataset(tmp_path / "fit.nc"), gf.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(root, fit.predict())
    assert root["estimate"].dims == ("time", "wavelength", "location")
    assert loaded.posterior["response_precision"].dims == ("chain", "draw", "response_wavelength")
    monkeypatch.setattr(maps, "TILE_VALUES", 7000)
    loaded.save_predictions(tmp_path / "fine.nc", wavelengths="400:680:1")
    fine = xr.load_dataset(tmp_path / "fine.nc")
    assert fine.sizes["wavelength"] == 281
    xr.testing.assert_allclose(fine.sel(wavelength=root["wavelength"]), root)
    with pytest.raises(gf.InputError, match=r"first 399 nm, lies outside .* 400 to 680 nm"):
        loaded.predict(wavelengths=[399, 500])


def test_the_published_model_finds_each_bands_noise_and_interpolates_its_precision():
    response, covariate = spectral_network(12, 40)
    spec = gf.NSD(preset="published", n_basis=18, n_spectral_basis=5, prior_rate=1e-4)
    fit = quick_fit(spec, response, covariate, warmup=60, draws=60)
    precision = fit.posterior["response_precision"].mean(["chain", "draw"])
    assert_allclose(
        precision**-0.5, 0.05 * (500 / precision["response_wavelength"]) ** 2, rtol=0.15
    )
    noise = fit._predictor(
        fit._problem.days, np.array([445.0]), gf.backend.get_backend("numpy")
    ).noise
    assert_allclose(noise, 1 / precision[:2].mean(), rtol=0.02)


@pytest.mark.slow
def test_the_default_predicts_a_peak_band_that_it_never_saw(bay):
    fit = gf.NSD().fit(bay.response.drop_sel(wavelength=490), bay.covariate)
    predicted = fit.predict(bay.response["time"].values, wavelengths=490)
    held = bay.response.sel(wavelength=490)
    error, noise = predicted["estimate"] - held, float((held - bay.truth.sel(wavelength=490)).std())
    assert fit.converged
    assert np.sqrt((error**2).mean()) < 1.4 * noise
    assert 0.90 <= (abs(error) < 1.96 * predicted["sd"]).sum() / error.count() < 0.999


@pytest.mark.slow
def test_the_default_is_as_good_as_a_fit_of_one_band_despite_heavy_gaps(bay):
    gaps = np.random.default_rng(0).random(bay.response.shape) < 0.25
    train, held = bay.response.where(~gaps).drop_isel(time=range(2, 60, 4)), bay.response[2:60:4, 1]
    fits = (
        quick_fit(gf.NSD(), *sources, warmup=100, draws=150).predict(held["time"].values)
        for sources in ((train, bay.covariate), (train[:, 1], bay.covariate[:, 1]))
    )
    joint, single = ((fit["estimate"] - held) ** 2 for fit in fits)
    assert np.sqrt(joint.sel(wavelength=443).mean()) < 1.05 * np.sqrt(single.mean())


@pytest.mark.slow
def test_the_default_does_not_depend_on_units():
    response, covariate = spectral_network()
    first, second = (
        quick_fit(
            gf.NSD(n_basis=5),
            response.assign(Rw=k * response["Rw"]),
            covariate.assign(Rw=covariate["Rw"] / k),
        ).predict()
        for k in (1.0, 1024.0)
    )
    xr.testing.assert_allclose(first * 1024, second, rtol=1e-3)


def test_components_separate_signal_from_noise_and_weigh_incomplete_spectra():
    rng, points = np.random.default_rng(0), np.random.default_rng(1).random((60, 2))
    signal = rng.normal(size=(1, 200, 2)) @ rng.normal(size=(2, 6))
    values = signal + np.geomspace(0.05, 0.3, 6) * rng.normal(size=(60, 200, 6))
    gappy = np.where(rng.random(values.shape) < 0.3, np.nan, values)
    components = Components.fit(gappy, points)
    assert components.signals == 2
    scores, weights = components.observed_scores(gappy, 2)
    truth = ((signal - components.mean) @ np.linalg.inv(components.loadings))[..., :2]
    standard = (scores - np.moveaxis(truth, 2, 0)) * np.sqrt(weights)
    for part in (weights > 0.99, (weights > 0.05) & (weights < 0.6)):
        assert standard[part].std() == pytest.approx(1.0, abs=0.12)


def test_cokriging_uses_a_related_covariate_and_is_not_misled_by_another():
    def peak(wavelengths):
        return np.exp(-0.5 * ((wavelengths - 490) / 25) ** 2)

    bands, wanted = OLCI[OLCI != 490], OLCI
    guides = 0.3 + 0.7 * peak(MODIS), np.random.default_rng(0).normal(size=10)
    (guided, narrow), (alone, wide) = (
        cokrige(bands, peak(bands), MODIS, g, wanted) for g in guides
    )
    assert abs(guided[2] - 1) < min(0.03, 3 * narrow[2] ** 0.5)
    assert abs(alone[2] - 1) < 3 * wide[2] ** 0.5
    assert narrow[2] < wide[2]
    assert_allclose(np.delete(guided, 2), peak(bands), atol=1e-12)


@pytest.mark.filterwarnings("ignore::gpufusion.ConvergenceWarning")
@pytest.mark.slow
def test_the_commands_take_patterns_and_score_each_band(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for table, name in zip(spectral_network(), ("y.csv", "x.csv"), strict=True):
        wide = table.pivot(
            index=["station", "date", "lon", "lat"], columns="wavelength", values="Rw"
        )
        wide.add_prefix("Rw").assign(Rw490_uncertainty=1.0).to_csv(name)
    sources = f"y.csv x.csv --response-var Rw* --covariate-var Rw* {QUICK} --n-spectral-basis 4"
    area = "--transform area --covariate-transform area --wavelength-span 400:670"
    assert run(*f"fuse {sources} {area} --wavelengths 450:500:25 -o fit.nc".split()) == 0
    assert xr.load_dataset("fit.nc")["wavelength"].values.tolist() == [450, 475, 500]
    assert run("predict", "fit.nc", "--wavelengths", "680", "-o", "far.nc") == 2
    for scheme in ("band", "temporal"):
        assert run(*f"cv {sources} --scheme {scheme} --folds 2 -o {scheme}.csv".split()) == 0
        table = pd.read_csv(f"{scheme}.csv").query("method == 'nsd'")
        assert_allclose(table["wavelength"], [np.nan, 400, 490, 560, 620, 680])
        overall, bands = table.iloc[0], table.iloc[1:]
        assert overall["rmspe"] ** 2 == pytest.approx(
            np.average(bands["rmspe"] ** 2, weights=bands["n"])
        )


def test_spectra_and_single_variables_do_not_mix():
    spectra, plain = spectral_network(), network()
    for call, message in (
        (lambda: gf.NSD().fit(spectra[0], plain[1]), "holds spectra, and the covariate one"),
        (lambda: gf.FRK().fit(*spectra), "fuses one variable"),
        (lambda: gf.Downscaler().fit(*spectra), "fuses one variable"),
        (lambda: gf.NSD(n_spectral_basis=4).fit(*plain), "have no bands"),
        (lambda: gf.NSD().fit(*plain, wavelengths=[500]), "have no bands"),
        (lambda: gf.cross_validate(gf.NSD(), *plain, scheme="band"), "three or more bands"),
        (lambda: gf.NSD(preset="published", n_spectral_basis=3), "at least 4"),
    ):
        with pytest.raises(gf.InputError, match=message):
            call()
