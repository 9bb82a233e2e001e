from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import gpufusion as gf
from benchmarks import filling
from gpufusion.gapfill.clouds import borrowed_clouds

PAPER = {"preset": "published", "n_basis": 7, "n_components": 2}


def transect(seed=0):
    return gf.simulate("transect", seed=seed)


@pytest.fixture(scope="module")
def fit(lake):
    return gf.SSFPCA(transform="log", n_basis=20).fit(lake.covariate)


@pytest.mark.filterwarnings("ignore::gpufusion.ConvergenceWarning")
@pytest.mark.parametrize(
    "model",
    [
        gf.MMFPCA(**PAPER),
        gf.MMFPCA(n_basis=7),
        gf.SSFPCA(n_basis=7),
        *(gf.SSFPCA(transition=kind, **PAPER) for kind in ("identity", "diagonal", "full")),
    ],
)
def test_the_log_likelihood_never_falls(model):
    history = model.fit(transect().covariate).patterns["log_likelihood"].values
    assert len(history) > 2
    assert history[-1] > history[0]
    assert np.diff(history).min() > -1e-9 * abs(history[0])


@pytest.mark.slow
def test_the_first_eigenfunction_is_recovered():
    correlations, model = [], gf.SSFPCA(transition="identity", **PAPER)
    for seed in range(7):
        design = transect(seed)
        eigenimage = model.fit(design.covariate).patterns["eigenimage"].isel(component=0)
        correlations.append(abs(float(xr.corr(eigenimage, design.truth["eigenfunction_1"]))))
    assert np.median(correlations) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize(("name", "best_rival"), [("alboran", 0.438), ("oahu", 0.450)])
@pytest.mark.parametrize("mask", [0, 1])
def test_hidden_clouds_in_real_images(real_data, name, best_rival, mask):
    source, (_, _, transform, masks) = filling.read(name), filling.DATA[name]
    scale = np.log if transform == "log" else np.asarray
    training, scored = filling.hide(source, *masks[mask])
    filled, truth = gf.SSFPCA(transform=transform).fit(training).fill(), source.values[scored]

    def error(values):
        return np.sqrt(np.mean((values[scored] - scale(truth)) ** 2))

    rivals = map(error, filling.simple_fills(scale(training.values)).values())
    assert error(scale(filled["estimate"].values)) < (min(rivals) if mask else best_rival)
    inside = (filled["lower"].values[scored] < truth) & (truth < filled["upper"].values[scored])
    assert 0.90 <= inside.mean() <= 0.98


def test_water_is_filled_and_land_stays_empty(lake, fit):
    filled, water = fit.fill(), lake.covariate.notnull().any("time")
    assert list(filled) == ["estimate", "log_sd", "lower", "upper"]
    assert (filled["estimate"].notnull() == water).all()
    gaps = lake.covariate.isnull() & water
    assert filled["log_sd"].where(gaps).mean() > filled["log_sd"].where(~gaps).mean()
    patterns = fit.patterns
    images = patterns["eigenimage"].fillna(0).values.reshape(patterns.sizes["component"], -1)
    np.testing.assert_allclose(images @ images.T, np.eye(len(images)), atol=1e-6)
    assert 0 < patterns["explained_variance"].sum() + patterns["dynamic_share"] < 1


def test_a_saved_fit_opens_whole(fit, tmp_path):
    fit.save(tmp_path / "filled.nc")
    loaded = gf.load(tmp_path / "filled.nc")
    assert loaded.settings == fit.settings
    xr.testing.assert_allclose(loaded.fill(), fit.fill())
    xr.testing.assert_allclose(loaded.patterns, fit.patterns)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "filled.nc"), fit.fill())
    stored = xr.load_dataset(tmp_path / "filled.nc", group="patterns")
    np.testing.assert_allclose(stored["dynamic"], fit.dynamic())


@pytest.mark.slow
def test_units_and_the_axes_direction_do_not_matter(lake):
    model, source = gf.SSFPCA(n_basis=12), lake.covariate
    flipped = (1e-4 * source).isel(lat=slice(None, None, -1))
    first, second = model.fit(source).fill(), 1e4 * model.fit(flipped).fill().sortby("lat")
    xr.testing.assert_allclose(first.sortby("lat"), second, rtol=2e-3, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [gf.SSFPCA, gf.MMFPCA])
@pytest.mark.parametrize("preset", ["auto", "published"])
def test_blank_images_uneven_dates_and_new_dates(lake, kind, preset):
    source = lake.covariate.isel(time=[0, 1, 2, 5, 6, 7, 8, 15, 16, 18, 19, 20]).copy()
    source[[0, 4]] = np.nan
    at = [str(source["time"].values[k])[:10] for k in (0, 4)] + ["2021-05-30"]
    filled = kind(preset=preset, n_basis=6).fit(source, at=at).fill()
    assert filled.sizes["time"] == 3
    assert ((filled["sd"] > 0) == source.notnull().any("time")).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpufusion.ConvergenceWarning")
@given(
    st.integers(1, 5),
    st.integers(4, 7),
    st.integers(3, 25),
    st.sampled_from([gf.SSFPCA, gf.MMFPCA]),
)
def test_even_tiny_lakes_are_filled(rows, columns, dates, kind):
    rng = np.random.default_rng(rows * columns * dates)
    values = rng.normal(size=(dates, rows, columns))
    values[3:][rng.random(values[3:].shape) < 0.5] = np.nan
    coords = {
        "time": pd.date_range("2020", periods=dates),
        "lat": range(rows),
        "lon": range(columns),
    }
    filled = kind().fit(xr.DataArray(values, coords)).fill()
    assert (abs(filled["estimate"]) < 10).all()
    assert ((filled["sd"] > 0) & (filled["sd"] < 10)).all()


@pytest.mark.slow
def test_the_papers_threshold_blanks_sparse_images(caplog):
    source, model = transect().covariate.copy(), gf.SSFPCA(transition="identity", **PAPER)
    source[10] = np.nan
    blank = model.fit(source).fill()
    source[10, :3] = 1e3
    with caplog.at_level("INFO", "gpufusion"):
        sparse = model.fit(source).fill()
    assert "count as blank" in caplog.text
    xr.testing.assert_allclose(blank, sparse, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("criterion", ["aic", "bic", "variance"])
def test_each_criterion_finds_the_number_of_patterns(criterion):
    rng, along = np.random.default_rng(1), np.linspace(0, 1, 60)
    values = rng.normal(size=(80, 2)) * [2, 1.5] @ [along - 0.5, np.cos(6 * along) / 2]
    coords = {"time": pd.date_range("2020", periods=80), "lat": [45.0], "lon": along}
    source = xr.DataArray((values + 0.1 * rng.normal(size=values.shape))[:, None], coords)
    fit = gf.MMFPCA(preset="published", criterion=criterion).fit(source)
    assert fit.settings["n_components"] == 2
    assert float(fit.patterns["noise_variance"]) == pytest.approx(0.01, rel=0.1)


def test_bootstrap_errors_match_theory_wherever_they_run(tmp_path):
    source = gf.simulate("transect-clean").covariate
    fit = gf.MMFPCA(**PAPER).fit(source)
    patterns = gf.bootstrap(fit, 100).patterns
    # The variance of T normal scores has a relative error of sqrt(2 / T).
    np.testing.assert_allclose(
        patterns["eigenvalue_se"] / patterns["eigenvalue"], 0.02**0.5, rtol=0.25
    )
    relative = float(patterns["noise_variance_se"] / patterns["noise_variance"])
    assert relative == pytest.approx((2 / source.size) ** 0.5, rel=0.25)
    with ThreadPoolExecutor(2) as pool:
        gf.bootstrap(fit, 4, client=pool).save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(gf.load(tmp_path / "fit.nc").patterns, gf.bootstrap(fit, 4).patterns)


@pytest.mark.slow
def test_cross_validation_hides_clouds(lake):
    table = gf.cross_validate(gf.SSFPCA(transform="log", n_basis=20), lake.covariate, folds=2)
    assert table["method"].iloc[0].startswith("ssfpca")
    assert len(table) == 3
    assert 0.9 < table["coverage"].iloc[0] < 0.99


def test_borrowed_clouds_leave_every_pixel_a_value():
    rng = np.random.default_rng(0)
    seen = rng.random((200, 6)) < 0.4
    hidden = borrowed_clouds(seen, np.array([1, 4]), rng)
    assert np.flatnonzero(hidden.any(axis=0)).tolist() == [1, 4]
    assert not (hidden & ~seen).any()
    assert ((seen & ~hidden).any(axis=1) == seen.any(axis=1)).all()


@pytest.mark.parametrize(
    ("settings", "dates", "message"),
    [
        ({"preset": "published"}, 2, "need at least 3. Use --preset auto"),
        ({"n_components": 30, "n_basis": 6}, 20, "Lower --n-components"),
        ({"transition": "full", "n_basis": 30}, 10, "--transition diagonal"),
        ({"variance_share": 90}, 20, "from 0 to 1"),
        ({"transform": "area"}, 20, "none, log"),
    ],
)
def test_refusals(lake, settings, dates, message):
    with pytest.raises(gf.InputError, match=message):
        gf.SSFPCA(**settings).fit(lake.covariate[:dates])


@pytest.mark.slow
def test_one_image_is_filled_within_its_mask(lake, tmp_path):
    whole = np.log(lake.truth[120:121])
    water, rng = whole[0].notnull().drop_vars("time"), np.random.default_rng(0)
    cloud = ndimage.gaussian_filter(rng.standard_normal(whole.shape), (0, 2, 2)) > 0.05
    image = (whole + 0.02 * rng.standard_normal(whole.shape)).where(~cloud)
    with pytest.warns(gf.DataWarning, match="cannot tell cloud from land"):
        assert gf.SSFPCA().fit(image).fill()["estimate"].count() == image.count()
    fit = gf.SSFPCA().fit(gf.read(image, lake_mask=water.astype(int)))
    filled = fit.fill().reindex_like(whole)
    assert (filled["estimate"].notnull() == water).all()
    errors = (filled["estimate"] - whole).where(cloud)
    nearest = ndimage.distance_transform_edt(image.isnull(), return_indices=True)[1]
    assert (errors**2).mean() < 0.7 * ((image.values[*nearest] - whole).where(cloud) ** 2).mean()
    assert float((abs(errors) < 1.96 * filled["sd"]).sum() / errors.count()) > 0.85
    fit.save(tmp_path / "one.nc")
    xr.testing.assert_allclose((loaded := gf.load(tmp_path / "one.nc")).fill(), fit.fill())
    assert not loaded.has_patterns
    with pytest.raises(gf.InputError, match="fewer than 3 images"):
        loaded.patterns  # noqa: B018
    gf.write_report(tmp_path / "one.nc", tmp_path / "one.html")


@pytest.mark.slow
def test_spectra_are_filled_and_a_missing_band_is_taken_from_the_others(lake, tmp_path):
    rng, bands = np.random.default_rng(0), np.array([443.0, 560.0, 665.0])
    level = np.log(lake.truth.sel(time=lake.covariate["time"])[:, 4:20, 5:30])
    shape = xr.DataArray([0.5, 1.0, -0.4], {"wavelength": bands})
    truth = (3 + shape * level).transpose("time", "wavelength", ...).rename("Rw")
    source = truth + 0.03 * rng.standard_normal(truth.shape)
    source = source.where(lake.covariate[:, 4:20, 5:30].notnull())
    source[::2, 1] = np.nan
    fit = gf.SSFPCA().fit(source)
    errors = (fit.fill()["estimate"] - truth) ** 2
    beside = source[::2, 0].notnull().drop_vars("wavelength")
    assert float(errors[::2, 1].where(beside).mean()) ** 0.5 < 0.04
    new = truth + 0.03 * rng.standard_normal(truth.shape) - fit.fill()["estimate"]
    inside = (abs(new) < 1.96 * fit.fill()["sd"]).where(source.isnull() & new.notnull())
    assert 0.92 < float(inside.mean()) < 0.98
    fit.save(tmp_path / "spectra.nc")
    xr.testing.assert_allclose((loaded := gf.load(tmp_path / "spectra.nc")).fill(), fit.fill())
    xr.testing.assert_allclose(loaded.patterns, fit.patterns)
    gf.write_report(tmp_path / "spectra.nc", tmp_path / "spectra.html")
    with pytest.raises(gf.InputError, match="published models fill one band"):
        gf.SSFPCA(preset="published").fit(source)


@pytest.mark.slow
def test_a_products_own_uncertainty_weights_its_pixels(lake):
    rng, truth = np.random.default_rng(0), np.log(lake.truth[::10]).rename("chla")
    stated = truth.copy(data=np.where(rng.random(truth.shape) < 0.3, 0.6, 0.04))
    product = xr.Dataset({"chla": truth + stated * rng.standard_normal(truth.shape)})

    def error(source):
        filled = gf.SSFPCA(n_basis=4).fit(source).fill()["estimate"]
        return float(((filled - truth) ** 2).mean()) ** 0.5

    plain = error(product)
    assert error(product.assign(chla_uncertainty=stated)) < 0.5 * plain
    shuffled = stated.copy(data=rng.permutation(stated.values))
    assert error(product.assign(chla_uncertainty=shuffled)) < 1.05 * plain
