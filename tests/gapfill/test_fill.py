from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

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
        found = model.fit(design.covariate).patterns["eigenimage"].isel(component=0)
        correlations.append(abs(float(xr.corr(found, design.truth["eigenfunction_1"]))))
    assert np.median(correlations) >= 0.95


@pytest.mark.parametrize(("name", "best_rival"), [("alboran", 0.438), ("oahu", 0.450)])
@pytest.mark.parametrize("mask", [0, pytest.param(1, marks=pytest.mark.slow)])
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


def test_units_and_the_axes_direction_do_not_matter(lake):
    model, source = gf.SSFPCA(n_basis=12), lake.covariate
    flipped = (1e-4 * source).isel(lat=slice(None, None, -1))
    first, second = model.fit(source).fill(), 1e4 * model.fit(flipped).fill().sortby("lat")
    xr.testing.assert_allclose(first.sortby("lat"), second, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("kind", [gf.SSFPCA, gf.MMFPCA])
@pytest.mark.parametrize("preset", ["auto", "published"])
def test_blank_images_uneven_dates_and_new_dates(lake, kind, preset):
    source = lake.covariate.isel(time=[0, 1, 2, 5, 6, 7, 8, 15, 16, 18, 19, 20]).copy()
    source[[0, 4]] = np.nan
    at = [str(source["time"].values[k])[:10] for k in (0, 4)] + ["2021-05-30"]
    filled = kind(preset=preset, n_basis=6).fit(source, at=at).fill()
    assert filled.sizes["time"] == 3
    assert ((filled["sd"] > 0) == source.notnull().any("time")).all()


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
    found = gf.bootstrap(fit, 100).patterns
    # The variance of T normal scores has a relative error of sqrt(2 / T).
    np.testing.assert_allclose(found["eigenvalue_se"] / found["eigenvalue"], 0.02**0.5, rtol=0.25)
    relative = float(found["noise_variance_se"] / found["noise_variance"])
    assert relative == pytest.approx((2 / source.size) ** 0.5, rel=0.25)
    with ThreadPoolExecutor(2) as pool:
        gf.bootstrap(fit, 4, client=pool).save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(gf.load(tmp_path / "fit.nc").patterns, gf.bootstrap(fit, 4).patterns)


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
        ({}, 2, "at least 4 places and 3 dates"),
        ({"n_components": 30, "n_basis": 6}, 20, "Lower --n-components"),
        ({"transition": "full", "n_basis": 30}, 10, "--transition diagonal"),
        ({"variance_share": 90}, 20, "from 0 to 1"),
        ({"transform": "area"}, 20, "none, log"),
    ],
)
def test_refusals(lake, settings, dates, message):
    with pytest.raises(gf.InputError, match=message):
        gf.SSFPCA(**settings).fit(lake.covariate[:dates])
