"""The exact engine's integration, the two engines side by side, and the choice between them."""

import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gpufusion as gf
from gpufusion.backend import cpu, get_backend
from gpufusion.fusion import by_exact, costs
from gpufusion.fusion.exact import mode, predict, propagation
from gpufusion.fusion.exact.engine import Effort, solve
from gpufusion.fusion.exact.observations import Observations
from gpufusion.fusion.terms import (
    Column,
    Constant,
    Day,
    Equation,
    Exponential,
    Fixed,
    Lake,
    LogNormal,
    Noise,
    Parameter,
    Regressor,
    Site,
    Stationary,
    Term,
)
from gpufusion.io import storage
from gpufusion.prepare.scaler import Scaler
from tests.cli.test_cli import run
from tests.helpers import cloudy_network, network, quick_fit, spectral_network

pytestmark = pytest.mark.filterwarnings("ignore::gpufusion.DataWarning")


def test_the_nodes_integrate_like_quadrature_and_unlike_the_mode_alone():
    problem, prior = gf.NSD()._align(*network(3, 3)), LogNormal(0.2, 2.0)
    terms = (Term("level", Constant(), Lake(), Fixed(1.0)), Term("own", Constant(), Site(), prior))
    equation = Equation(terms, Noise(Parameter("response", prior)), Scaler(3.0, 0.5), True)
    data = Observations.of(equation, problem)
    solved = solve(equation, data, Effort(256, 1), get_backend("numpy"))

    logs = np.stack(np.meshgrid(*[np.linspace(-11, 7, 90)] * 2), axis=-1).reshape(-1, 2)
    site_variance, noise = np.exp(logs.T)[:, :, None, None]
    covariance = 1 + site_variance * (data.site[:, None] == data.site) + noise * np.eye(len(data))
    weights = np.linalg.solve(covariance, data.values[:, None])[:, :, 0]
    deviance = np.linalg.slogdet(covariance)[1] + weights @ data.values
    shares = np.exp(-0.5 * (deviance + (((logs - np.log(0.2)) / 2) ** 2).sum(axis=1)))
    shares /= shares.sum()
    mean = shares @ logs
    sd, posterior = np.sqrt(shares @ (logs - mean) ** 2), solved.posterior
    assert_allclose((posterior.shares @ posterior.logs - mean) / sd, 0, atol=0.06)
    assert_allclose(np.sqrt(posterior.shares @ (posterior.logs - mean) ** 2), sd, rtol=0.06)
    assert posterior.noise_variance(equation) == pytest.approx(shares @ noise.ravel(), rel=0.04)
    assert np.exp(solved.mode.logs[1]) < 0.85 * shares @ noise.ravel()


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"n_basis": 6}, {"basis": "fourier", "knots": 4}])
def test_given_the_same_terms_the_engines_agree(settings, monkeypatch):
    monkeypatch.setattr(by_exact, "exact_effort", lambda problem: Effort(nodes=1500, groups=30))
    exact, gibbs = (
        quick_fit(
            gf.NSD(engine=engine, noise="normal", **settings),
            *cloudy_network(),
            warmup=300,
            draws=1500,
        )
        for engine in ("exact", "gibbs")
    )
    assert exact._stored.attrs["equation"] == gibbs._stored.attrs["equation"]
    ours, theirs = exact.predict("10D"), gibbs.predict("10D")
    # A thousand stored draws leave errors of 0.03 of a curve's own, smaller, sd, and 2% in it.
    assert float(abs((ours["estimate"] - theirs["estimate"]) / theirs["sd"]).max()) < 0.1
    assert_allclose(ours["sd"], theirs["sd"], rtol=0.05)

    assert set(exact.posterior.variables) == set(gibbs.posterior.variables)
    ours, theirs = exact.diagnostics, gibbs.diagnostics.loc[exact.diagnostics.index]
    error = np.sqrt(sum(table["sd"] ** 2 / table["ess"] for table in (ours, theirs)))
    assert (abs(ours["mean"] - theirs["mean"]) / error).max() < 4.5
    assert_allclose(ours["sd"], theirs["sd"], rtol=0.15)


@pytest.mark.parametrize("sources", [network, spectral_network])
def test_an_exact_fit_keeps_the_samplers_options_and_layout(sources, tmp_path):
    options = {"chains": 3, "warmup": 5, "draws": 11, "checkpoint": tmp_path / "chains.nc"}
    exact = gf.NSD().fit(*sources(), **options)
    gibbs = quick_fit(gf.NSD(engine="gibbs"), *sources(), **options)
    assert (exact.settings["engine"], exact.converged) == ("exact", True)
    assert exact.settings.keys() == gibbs.settings.keys()
    assert {k: v.sizes for k, v in exact.posterior.variables.items()} == {
        k: v.sizes for k, v in gibbs.posterior.variables.items()
    }
    assert set(exact.diagnostics.index) == set(gibbs.diagnostics.index)
    assert list(exact.diagnostics) == list(gibbs.diagnostics)
    assert np.isfinite(exact.diagnostics).all(axis=None)


def test_the_monitored_draws_have_the_predictions_moments():
    fit = gf.NSD(noise="normal").fit(*network(), draws=5000)
    draws = fit.posterior["monitored"]
    maps = fit.predict().swap_dims(location="lon").sel(time=draws.point_time, lon=draws.point_lon)
    noise = float((1 / fit.posterior["response_precision"]).mean())
    sd = draws.std(["chain", "draw"])
    assert float(abs((draws.mean(["chain", "draw"]) - maps["estimate"]) / sd).max()) < 0.04
    # Maps also allow for the error in a pixel's curve, which is above its usual only at the ends.
    inside = (draws.point_time > draws.point_time.min()) & (
        draws.point_time < draws.point_time.max()
    )
    assert_allclose(np.sqrt(sd**2 + noise)[inside], maps["sd"][inside], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["auto", "normal"])
def test_a_search_that_stops_short_is_reported(noise, monkeypatch):
    monkeypatch.setattr(mode, "_MOST_STEPS", 1)
    monkeypatch.setattr(propagation.propagate, "__defaults__", (None, 1))
    with pytest.warns(gf.ConvergenceWarning, match="did not settle.*--engine gibbs"):
        fit = gf.NSD(noise=noise).fit(*network(8, 30))
    assert not fit.converged
    assert fit.predict().attrs["converged"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"n_basis": 9}])
def test_how_the_work_is_cut_up_changes_no_prediction(lake, settings, monkeypatch):
    fit = gf.NSD(**settings).fit(lake.response, lake.covariate, backend="numpy")
    whole = fit.predict()
    monkeypatch.setattr(cpu, "_CACHED_VALUES", 500)
    monkeypatch.setattr(predict, "_RUN_VALUES", 20_000)
    # Fewer places than features take the other form of the variance.
    for chunk in (100, 15):
        monkeypatch.setattr(predict.ExactPredictor, "chunk", chunk)
        xr.testing.assert_allclose(
            fit.predict(whole["time"][::7]), whole.isel(time=slice(0, None, 7))
        )


def test_the_default_takes_the_faster_engine():
    def exact(stations, dates):
        return costs.exact_is_faster(
            gf.NSD(), gf.NSD()._align(*network(stations, dates, step="3D"))
        )

    assert exact(8, 70) and exact(70, 30) and exact(200, 3)
    assert not exact(8, 1000) and not exact(300, 40)
    assert quick_fit(gf.NSD(preset="published"), *network()).settings["engine"] == "gibbs"


@pytest.mark.slow
def test_what_an_engine_cannot_do_is_refused(monkeypatch):
    with pytest.raises(gf.InputError, match=r"no exact solution.*--preset auto"):
        gf.NSD(preset="published", engine="exact")
    monkeypatch.setenv("GPUFUSION_MEMORY_GIB", "0.7")
    with pytest.raises(gf.InputError, match=r"exact fit of 2400 values.*--engine gibbs"):
        gf.NSD(engine="exact").fit(*network(80, 30), backend="numpy")
    assert quick_fit(gf.NSD(), *network(80, 30)).settings["engine"] == "gibbs"


@pytest.mark.parametrize("preset", ["auto", "published"])
def test_a_basis_larger_than_the_data_is_refused(preset):
    with pytest.raises(gf.InputError, match=r"--n-basis 200 .* only 105 dates.*at most 108"):
        gf.NSD(preset=preset, n_basis=200).fit(*network(3, 105))


@dataclass(frozen=True, eq=False)
class Weekly(Stationary):
    """A toy shape: a cycle of seven days that fades."""

    memory: Parameter

    def at(self, values, lag):
        return np.cos(2 * np.pi * lag / 7) * np.exp(-lag / self.memory.of(values))


@dataclass(frozen=True, eq=False)
class Eastings(Regressor):
    origin: np.ndarray

    def columns(self, grid):
        return [Column(place=(grid.points - self.origin)[:, 1:2] / 10)]


@dataclass(frozen=True, kw_only=True)
class WithWeeks(gf.NSD):
    def _terms(self, terms, problem):
        shape = Weekly(Parameter("week_memory", LogNormal(300.0, 1.0)))
        return [*terms, Term("week", shape, Lake(), LogNormal(0.1, 2.0))]


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["exact", "gibbs"])
def test_a_term_from_outside_is_fitted_saved_and_predicted_with(engine, tmp_path):
    response, covariate = network(4, 60, step="2D")
    response["chla"] += 0.5 * np.sin(2 * np.pi * response["date"].dt.day_of_week / 7)
    held = response["date"].between("2020-02-20", "2020-03-10")
    errors = []
    for model in (gf.NSD, WithWeeks):
        fit = quick_fit(model(engine=engine), response[~held], covariate, warmup=60, draws=100)
        fit.save(tmp_path / "fit.nc", overwrite=True)
        maps = gf.load(tmp_path / "fit.nc").predict()
        xr.testing.assert_allclose(maps, fit.predict())
        rows = response[held].to_xarray()
        estimate = maps["estimate"].sel(time=rows["date"], location=rows["station"])
        errors.append(float(np.sqrt(((estimate - rows["chla"]) ** 2).mean())))
    assert errors[1] < 0.5 * errors[0]


def test_a_term_that_gibbs_has_no_step_for_needs_the_exact_engine(tmp_path, monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class Tilting(gf.NSD):
        def _terms(self, terms, problem):
            east = Eastings(problem.geometry.to_km(problem.site_xy).mean(axis=0))
            weather = Exponential(Parameter("site_days", LogNormal(20.0, 1.0)))
            prior = LogNormal(0.01, 2.0)
            more = Term("tilt", Day(), Lake(), prior, east), Term("local", weather, Site(), prior)
            return [*terms, *more]

    with pytest.raises(gf.InputError, match=r"no step for the term local.*--engine exact"):
        Tilting(engine="gibbs").fit(*network())
    fit = Tilting().fit(*network())
    assert "local_precision" in fit.posterior
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(gf.load(tmp_path / "fit.nc").predict(), fit.predict())
    monkeypatch.delitem(storage._CLASSES, f"{__name__}.Eastings")
    with pytest.raises(gf.InputError, match=r"Eastings, which is not defined here"):
        gf.load(tmp_path / "fit.nc").predict()


def modules_after(*arguments):
    script = (
        "import atexit, sys; from gpufusion.cli import main; "
        "atexit.register(lambda: print(*(k for k, v in sys.modules.items() if v))); main()"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script, *map(str, arguments)], text=True
    )
    return {name.partition(".")[0] for name in printed.splitlines()[-1].split()}


@pytest.mark.parametrize("line", ["--help", "--version", "fuse --help", "cv --help"])
def test_help_imports_no_numerical_library(line):
    loaded = modules_after(*line.split())
    assert "click" in loaded
    assert not loaded & {"numpy", "scipy", "pandas", "xarray", "numba", "netCDF4"}


@pytest.mark.slow
@pytest.mark.parametrize("sources", [network, spectral_network])
def test_a_small_lake_needs_no_compiler(sources, tmp_path):
    files = [tmp_path / "y.csv", tmp_path / "x.csv"]
    for table, path in zip(sources(), files, strict=True):
        table.to_csv(path, index=False)
    loaded = modules_after("fuse", *files, "-o", tmp_path / "out.nc", "--backend", "numpy")
    assert "scipy" in loaded
    assert not loaded & {"numba", "llvmlite", "arviz_stats", "matplotlib", "distributed"}
    assert run("fuse", *files, "-o", tmp_path / "gibbs.nc", "--engine", "gibbs", "--draws", 9) == 0
    engines = [gf.load(tmp_path / name).settings["engine"] for name in ("out.nc", "gibbs.nc")]
    assert engines == ["exact", "gibbs"]
