"""What only large lakes use, forced onto small ones."""

import tracemalloc

import numba
import numpy as np
import pytest
import xarray as xr

import gpufusion as gf
from gpufusion.backend import cpu
from gpufusion.fusion import memory
from gpufusion.fusion.sampler import binned, chain
from gpufusion.output import maps
from tests.helpers import PUBLISHED, network, quick_fit


@pytest.fixture(scope="module")
def grids():
    lake = gf.simulate("reflectance")
    return lake.response * 100, lake.covariate * 100


def spy_on_steps(monkeypatch):
    used, steps = [], chain.steps
    monkeypatch.setattr(chain, "steps", lambda model, on: used.append(on) or steps(model, on))
    return used


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["published", "auto"])
def test_the_binned_move_finds_the_exact_draws_posterior(grids, preset, monkeypatch):
    model = gf.NSD(preset=preset, n_basis=7, knots=4, engine="gibbs")
    exact = quick_fit(model, *grids, warmup=150, draws=400).diagnostics
    monkeypatch.setattr(binned, "_LEAST_WORK", 0)
    used = spy_on_steps(monkeypatch)
    moved = quick_fit(model, *grids, warmup=150, draws=400, seed=1).diagnostics
    assert all(used)
    error = np.sqrt(sum(table["sd"] ** 2 / table["ess"] for table in (exact, moved)))
    assert (abs(exact["mean"] - moved["mean"]) / error).max() < 4.5
    assert moved["ess"].median() > 0.5 * exact["ess"].median()


def test_a_poor_proposal_gives_way_to_the_exact_draw(grids, monkeypatch):
    mass = binned.BinnedRegression._mass
    monkeypatch.setattr(binned.BinnedRegression, "_mass", lambda *a: mass(*a) / 30)
    monkeypatch.setattr(binned, "_LEAST_WORK", 0)
    used = spy_on_steps(monkeypatch)
    quick_fit(gf.NSD(preset="published", n_basis=7, knots=4), *grids, warmup=100)
    assert used == [True] * 100 + [False] * 20


@pytest.mark.slow
def test_blocks_and_tiles_change_nothing_and_threads_not_even_the_rounding(
    grids, monkeypatch, tmp_path
):
    model = gf.NSD(n_basis=7, knots=4, engine="gibbs")
    whole, saved = quick_fit(model, *grids, warmup=2, draws=8).predict(), []
    for name in ("_CACHED_VALUES", "_LONG_WORK", "_MANY_THREADS", "_MANY_VALUES", "_PRODUCT_RUN"):
        monkeypatch.setattr(cpu, name, 100)
    monkeypatch.setattr(maps, "TILE_VALUES", 39 * 11)
    for threads in (1, numba.config.NUMBA_NUM_THREADS):
        numba.set_num_threads(threads)
        quick_fit(model, *grids, warmup=2, draws=8).save(tmp_path / "fit.nc", overwrite=True)
        saved.append(xr.load_dataset(tmp_path / "fit.nc"))
    xr.testing.assert_identical(*saved)
    xr.testing.assert_allclose(saved[0], whole, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["published", "auto"])
def test_the_memory_estimate_is_near_the_peak(preset, monkeypatch):
    sources, estimates = network(stations=2500, dates=30), []
    model = gf.NSD(preset=preset, n_basis=20, knots=25)
    quick_fit(model, *sources, warmup=1, draws=8)
    monkeypatch.setattr(
        memory, "require_memory", lambda size, *_: estimates.append(size - memory._BASE)
    )
    tracemalloc.start()
    try:
        quick_fit(model, *sources, warmup=1, draws=8)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.7 < estimates[-1] / peak < 1.6


def test_what_cannot_fit_is_refused_with_the_remedy(monkeypatch):
    with pytest.raises(gf.InputError, match=r"5001 knots.*--knots 100"):
        gf.NSD(knots="all").fit(*network(stations=5001, dates=2))
    fit = quick_fit(PUBLISHED, *network(stations=400))
    monkeypatch.setenv("GPUFUSION_MEMORY_GIB", "0.6")
    for model, options, remedy in (
        (gf.NSD(preset="published", knots="all"), {}, "fewer knots"),
        (gf.NSD(), {"chains": 500}, "fewer --chains"),
    ):
        with pytest.raises(gf.InputError, match=rf"needs about .* GiB.*there are 0.6.*{remedy}"):
            model.fit(*network(stations=2000), backend="numpy", **options)
    monkeypatch.setenv("GPUFUSION_MEMORY_GIB", "0.001")
    with pytest.raises(gf.InputError, match="save_predictions"):
        fit.predict("1D")
