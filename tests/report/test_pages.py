import base64
import io
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import Normalize
from PIL import Image

import gpufusion as gf
from gpufusion.cli.commands import commands
from gpufusion.cli.sources import settle_covariates
from gpufusion.report import advice, selector
from gpufusion.report.raster import Raster
from gpufusion.report.result import Wanted, result_page
from tests.cli.test_cli import run
from tests.helpers import PUBLISHED, network, quick_fit, spectral_network
from tests.test_formats import FORMATS

HOSTILE = '"></script><script>window.broken = $a$ + 1 \\x</script><b>'


def pixels(source):
    return np.asarray(
        Image.open(io.BytesIO(base64.b64decode(source.split(",")[1]))).convert("RGBA")
    )


def headings(page):
    return page.locator("h2").all_inner_texts()


@pytest.mark.slow
def test_the_date_selector_shows_each_dates_own_map(lake, tmp_path, browse):
    fit = quick_fit(PUBLISHED, lake.response, lake.covariate)
    gf.write_report(fit, tmp_path / "page.html")
    estimate = fit.predict()["estimate"].sortby("lat", ascending=False)
    with browse(tmp_path / "page.html") as page:
        opening = ["Answers", "Error at held-out stations"]
        assert headings(page) == [*opening, "Summary", "Maps", "Series", "Convergence", "Residuals"]
        assert "fitted again without them" in page.inner_text("#part-2")
        assert "has not converged" in page.locator(".alert").first.inner_text()

        def shows(index):
            image = pixels(page.locator("img.date").first.get_attribute("src"))
            values = estimate[index].values
            water, norm = np.isfinite(values), Normalize(*estimate.quantile([0.01, 0.99]).values)
            expected = colormaps["viridis"](norm(values[water]), bytes=True)
            assert ((image[..., 3] > 0) == water).all()
            return np.abs(image[water].astype(int) - expected).max() <= 6

        page.select_option("#date", str(estimate["time"].values[3])[:10])
        assert (shows(3), shows(20), page.input_value("#slider")) == (True, False, "3")
        page.locator("#slider").fill("19")
        page.locator("#slider").press("ArrowRight")
        assert (shows(3), shows(20)) == (False, True)
        assert page.input_value("#date") == str(estimate["time"].values[20])[:10]


@pytest.mark.slow
def test_users_text_stays_text(tmp_path, browse):
    tables = network()
    for table in tables:
        table["station"] = HOSTILE + table["station"]
    response = gf.read(tables[0]).rename(HOSTILE).assign_attrs(units=HOSTILE)
    gf.write_report(
        quick_fit(gf.Downscaler(range_km=20), response, tables[1]), tmp_path / "fit.html"
    )
    gf.write_exploration(response, tmp_path / "look.html", other=tables[1])
    for name in ("fit.html", "look.html"):
        with browse(tmp_path / name) as page:
            assert HOSTILE in page.inner_text("h1")
            assert page.locator("script").count() == (name == "fit.html")


@pytest.mark.slow
def test_spectra_and_their_predictions_alone(tmp_path, browse):
    fit = quick_fit(PUBLISHED, *spectral_network())
    gf.write_report(fit, tmp_path / "fit.html", wavelength=495)
    with browse(tmp_path / "fit.html") as page:
        assert "Spectra" in headings(page)
        assert "At 490 nm, with the covariate at 470 nm" in page.inner_text("body")
    fit.save_predictions(tmp_path / "one.nc", ["2020-03-01"], points={"lon": [10.1], "lat": [45.1]})
    assert run("report", tmp_path / "one.nc", "-o", tmp_path / "one.html") == 0
    with browse(tmp_path / "one.html") as page:
        assert headings(page) == ["Summary", "Maps", "Series", "Spectra"]


@pytest.mark.slow
def test_a_page_drops_dates_to_stay_small_and_says_so(lake, tmp_path, monkeypatch, browse):
    monkeypatch.setattr(selector, "BUDGET", 60_000)
    gf.write_report(
        gf.SSFPCA(transform="log", n_basis=9).fit(lake.covariate), tmp_path / "page.html"
    )
    with browse(tmp_path / "page.html") as page:
        assert "Patterns" in headings(page)
        assert 30_000 < page.evaluate("images.flat().join('').length") <= 60_000
        kept = page.locator("#date option").count()
        assert f"holds {kept} of the {len(lake.covariate)} dates" in page.inner_text("body")


def test_the_index_of_a_batch(tmp_path, browse):
    for table, name in zip(network(), ("y.csv", "x.csv"), strict=True):
        table.to_csv(tmp_path / name, index=False)
    (tmp_path / "bad.csv").write_text("<b>nothing,here\n1,2\n")
    (tmp_path / "lakes.toml").write_text(
        '[lakes.good]\nresponse = "y.csv"\ncovariate = "x.csv"\nmodel = "frk"\n'
        '[lakes.lost]\nsource = "y.csv"\n[lakes.bad]\nsource = "bad.csv"\n'
    )
    gf.batch(tmp_path / "lakes.toml", tmp_path / "out", workers=0, backend="numpy")
    (tmp_path / "out" / "lost.nc").unlink()
    assert run("report", tmp_path / "out", "-o", tmp_path / "my index.html") == 0
    with browse(tmp_path / "my index.html") as page:
        assert page.locator("p.alert").all_inner_texts() == [
            "1 lake failed.",
            "1 lake cannot be read.",
        ]
        assert "<b>nothing" in page.inner_text("table")
        assert "frk has no joint draws" in page.inner_text("table")
        page.click("text=good")
        assert page.inner_text("h1") == "good: Fused chla"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpufusion.DataWarning")
def test_a_page_opens_with_the_answers_and_an_index_repeats_them(tmp_path, browse):
    response, covariate = network(4, 36, step="30D")
    response["chla"] += 0.8 * (response["date"] - response["date"][0]).dt.days / 365.25
    response.to_csv(tmp_path / "y.csv", index=False)
    covariate.to_csv(tmp_path / "x.csv", index=False)
    (tmp_path / "lakes.toml").write_text('[lakes.mere]\nresponse = "y.csv"\ncovariate = "x.csv"\n')
    gf.batch(tmp_path / "lakes.toml", tmp_path / "out", workers=0, backend="numpy")
    for flags in (["--threshold", "nan"], ["--threshold", 5, "--no-lake-pages"]):
        assert run("report", tmp_path / "out", *flags, "-o", tmp_path / "index.html") == 2
    assert (
        run("summarise", tmp_path / "out/summary.csv", "--workers", 0, "-o", tmp_path / "a.csv")
        == 0
    )
    assert run("report", tmp_path / "out", "--threshold", 5, "-o", tmp_path / "index.html") == 0
    with browse(tmp_path / "index.html") as page:
        mean, trend = page.locator("td").all_inner_texts()[2:4]
        assert float(mean.split(",")[0]) == pytest.approx(response["chla"].mean(), abs=0.1)
        assert float(trend.removeprefix("Rising: ").split()[0]) == pytest.approx(0.8, abs=0.15)
        page.click("text=mere")
        assert trend in page.inner_text("#part-1")
        assert "rests on few samples: 144 at 4 stations" in page.inner_text("#part-1 .alert")
        shown = page.locator("#part-1 figcaption b").all_inner_texts()
        assert shown == ["The lake's mean.", "The area above 5.", "Exceedance."]
        errors = dict(row.split("\t")[:2] for row in page.locator("#part-2 tr").all_inner_texts())
    scores = gf.cross_validate(gf.NSD(), response, covariate).set_index("method")["rmspe"]
    assert float(errors["inverse distance"]) == pytest.approx(scores["inverse distance"], rel=0.01)
    assert float(errors["this model"]) == pytest.approx(scores["nsd"], rel=0.25)


def shore_lake(damage):
    rng, (y, x) = np.random.default_rng(0), np.indices((22, 22))
    ring = np.minimum(np.minimum(x, y), 21 - np.maximum(x, y))
    signal = rng.normal(size=(30, 1, 1)) + 0.3 * rng.normal(size=(2, 30, 22, 22))
    signal += damage * (ring <= 2) * rng.normal(size=signal.shape)
    coords = {
        "time": pd.date_range("2020", periods=30, freq="MS"),
        "lat": y[:, 0] / 100,
        "lon": x[0] / 100,
    }
    return [xr.DataArray(np.where(ring > 0, own, np.nan), coords, name="chl") for own in signal]


@pytest.mark.parametrize(("damage", "width"), [(0, 0), (1, 2)])
def test_the_shore_is_trimmed_as_far_as_it_is_spoiled(damage, width):
    first, second = shore_lake(damage)
    agreement = gf.explore.correlation(first, second)["correlation"]
    assert advice.shore(second, None)[0] == advice.shore(second, agreement)[0] == width


@pytest.mark.slow
def test_the_advised_command_carries_the_options_and_parses(tmp_path, monkeypatch, browse):
    monkeypatch.chdir(tmp_path)
    sparse, dense = (np.exp(own) for own in shore_lake(1))
    xr.Dataset({"chl": dense, "other": dense}).to_netcdf("my dense.nc")
    sparse[::3].to_netcdf("sparse.nc")
    options = ["--var", "chl", "--missing", "-9", "--period", "2020:2022"]
    assert run("explore", "my dense.nc", "sparse.nc", *options, "-o", "page.html") == 0
    with browse(tmp_path / "page.html") as page:
        assert headings(page)[-1] == "Advice"
        assert "There is no" not in page.inner_text("body")
        _, name, *words = shlex.split(page.inner_text("pre"))
    given = commands.commands[name].make_context(name, words).params
    settle_covariates(given)
    expected = {"response": "sparse.nc", "covariate": "my dense.nc", "covariate_var": "chl"}
    expected |= {"covariate_missing": (-9,), "period": "2020:2022", "trim_shore": 2}
    assert (expected | {"transform": "log", "covariate_transform": "log"}).items() <= given.items()


def test_too_little_data_for_a_statistic_leaves_the_rest(tmp_path):
    gf.write_exploration(network(stations=1, dates=3)[0], tmp_path / "page.html")
    text = (tmp_path / "page.html").read_text()
    assert text.count("There is no") == 6
    assert "gpufusion fuse SAMPLES.csv" in text


def test_rasters_follow_uneven_and_reversed_axes():
    values = xr.DataArray(
        np.arange(6.0).reshape(1, 2, 3), {"time": [0], "lat": [1.0, 0.0], "lon": [0, 1, 5.0]}
    )
    raster = Raster.of(values, 15)
    shown = raster.read(values, np.array([0]))[0][raster.lookup]
    assert shown[0].tolist() == [0] * 2 + [1] * 5 + [2] * 8
    assert shown[:, 0].tolist() == [0, 3]


def test_a_page_lists_every_covariate_and_raises_no_alarm_over_its_own_periods():
    sections = result_page(
        path := FORMATS / "5-nsd-two-sensors.nc", gf.load(path), Wanted()
    ).sections
    by_title = {section.title: section for section in sections}
    assert [row[0] for row in by_title["Summary"].tables[0].rows] == [
        "Response",
        *["Covariate"] * 3,
    ]
    assert by_title["Maps"].selector.layers[-1].title == "The first covariate"
    answers = by_title["Answers"]
    assert "days in the fitted range" in answers.paragraphs[-1]
    assert not any("days in the fitted range" in alert for alert in answers.alerts)
