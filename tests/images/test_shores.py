"""Correlation follows the water, and maps are as good as the images allow."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import gpufusion as gf
from benchmarks import maps
from gpufusion.prepare.detours import Detours, with_detours
from gpufusion.prepare.geometry import Geometry
from gpufusion.prepare.water import Water

KM = Geometry("km")


def hairpin(length=60):
    """Two arms, five cells wide, that meet at x = 0."""
    water = np.ones((length, 11), dtype=bool)
    water[5:, 5] = False
    return np.argwhere(water).astype(float)


@pytest.mark.parametrize("length", [60, 1000])
def test_distances_go_round_the_ridge(length):
    xy = hairpin(length)
    places = np.array([[length - 2.0, 4], [length - 2, 6], [length // 2, 4], [2, 4], [2, 6]])
    points = with_detours(places, places, Detours.find(KM, xy))
    apart = cdist(points, points)
    assert apart[0, 1] == pytest.approx(2 * (length - 7), rel=0.2)
    assert apart[0, 2] < 1.6 * (length / 2)
    assert apart[3, 4] < 0.1 * length


def test_open_water_and_scattered_places_have_no_detours():
    cells = np.argwhere(np.hypot(*np.mgrid[-30:31, -30:31]) < 30) * [1.0, 0.6]
    assert Detours.find(KM, cells) is None
    assert Detours.find(KM, hairpin() + np.random.default_rng(0).normal(0, 0.3, (605, 2))) is None


def test_fine_neighbours_never_lie_across_the_ridge():
    xy = hairpin(200)
    for step in Water.of(xy, xy).thinnings():
        if len(xy := xy[step.kept]) < 40:
            break
        first, second = (xy[end] for end in step.graph.tocoo().coords)
        across = (first[:, 1] < 5) & (second[:, 1] > 5)
        assert 0 <= first[across, 0].max(initial=0) < 30


@given(st.integers(0, 2**31), st.integers(1, 200), st.sampled_from(["grid", "line", "clusters"]))
def test_any_places_thin_to_one(seed, count, kind):
    rng = np.random.default_rng(seed)
    xy = {
        "grid": np.argwhere(rng.random((18, 15)) < 0.7)[:count].astype(float),
        "line": np.outer(rng.integers(0, 50, count), [1.0, 2.0]),
        "clusters": rng.normal(size=(count, 2)) * 10.0 ** rng.integers(-3, 3, (count, 1)),
    }[kind]
    left = len(xy)
    for kept, group, graph in Water.of(xy, xy).thinnings():
        assert len(group) == left > len(kept) == graph.shape[0]
        assert group[kept].tolist() == list(range(left := len(kept)))
    assert left == 1


@pytest.mark.slow
def test_the_arms_of_a_reservoir_are_kept_apart():
    errors = maps.shore_errors(seed=3, branching=True)
    assert all(ours < 0.75 * straight for ours, straight in errors.values())


@pytest.mark.slow
def test_a_mask_shows_a_table_the_shore(tmp_path):
    case, _ = maps.reservoir(0)
    mask = case.truth[0].notnull().astype(int).drop_vars("time")
    table = case.samples.assign(value=np.random.default_rng(0).normal(size=len(case.samples)))
    assert gf.NSD()._align(case.samples, table).detours is None
    fit = gf.NSD().fit(case.samples[:300], gf.read(table, lake_mask=mask))
    ends = np.array([[9.13, 45.036], [9.13, 45.044]])
    km = fit._problem.geometry.to_km(ends)
    assert np.linalg.norm(np.diff(with_detours(km, km, fit._problem.detours), axis=0)) > 10
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(gf.load(tmp_path / "fit.nc").predict(), fit.predict())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpufusion.ConvergenceWarning")
@pytest.mark.parametrize("model", [gf.NSD(), gf.FRK(), gf.Downscaler(aggregate="5D")])
def test_water_that_was_never_seen_is_mapped_with_wider_intervals(model, tmp_path):
    case, _ = maps.reservoir(1, branching=False)
    water, dates = case.truth[0].notnull().drop_vars("time"), case.truth["time"].values[:12]
    never = water & (abs(water["lon"] - 9.05) < 0.007)
    images = gf.read(case.images[:12].where(~never), lake_mask=water.astype(int))
    fit = model.fit(case.samples[case.samples["date"].isin(dates)], images, draws=100)
    mapped = fit.predict()
    assert (mapped["estimate"].notnull() == water).all()
    errors = (mapped["estimate"] - case.truth).where(never)
    assert float(np.sqrt((errors**2).mean())) < 0.75 * float(case.truth.std())
    assert mapped["sd"].where(never).mean() > 1.05 * mapped["sd"].where(images.notnull()).mean()
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(gf.load(tmp_path / "fit.nc").predict(), mapped)


def test_the_published_presets_map_only_what_was_seen():
    case, _ = maps.reservoir(1)
    water = case.truth[0].notnull().astype(int).drop_vars("time")
    cut = case.images.where(case.images["lon"] > 9.02)
    problem = gf.NSD(preset="published")._align(case.samples, gf.read(cut, lake_mask=water))
    assert (len(problem.pixel_xy), problem.detours) == (cut.notnull().any("time").sum(), None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most"),
    [("lake", 0.105), ("alboran", 0.235), ("oahu", 0.19)],
)
def test_whole_maps(request, name, most):
    if name != "lake":
        request.getfixturevalue("real_data")
    case = maps.make_case(name, seed=0)
    error, _, clouded, clear = maps.scores(case, maps.fused(case)).values()
    assert error <= most
    assert 0.92 <= min(clouded, clear) <= max(clouded, clear) <= 0.98


@pytest.mark.slow
def test_the_standard_single_image(real_data):
    source = gf.read(real_data / "heaton/source.nc", lake_mask=real_data / "heaton/mask.nc")
    filled, truth = gf.SSFPCA().fit(source).fill(), gf.read(real_data / "heaton/truth.nc")
    errors = abs(filled["estimate"] - truth).where(source.isnull())
    assert errors.count() == 42_740
    assert float(np.sqrt((errors**2).mean())) <= 1.53
    assert 0.92 <= float((errors < 1.96 * filled["sd"]).sum() / errors.count()) <= 0.98


def test_a_river_one_pixel_wide_has_a_shore():
    water = np.ones((50, 3), dtype=bool)
    water[1:, 1] = False
    ends = np.array([[49.0, 0], [49, 2]])
    points = with_detours(ends, ends, Detours.find(KM, np.argwhere(water).astype(float)))
    assert cdist(points, points)[0, 1] == pytest.approx(98, rel=0.2)


def test_a_mask_still_parts_the_stations_when_the_grid_is_too_coarse_to():
    case, _ = maps.reservoir(0)
    mask = case.truth[0].notnull().astype(int).drop_vars("time")
    coarse = gf.coarsen(gf.read(case.images, lake_mask=mask), 3)
    assert gf.NSD()._align(case.samples, coarse).detours is not None


@pytest.mark.filterwarnings("ignore:.*left out")
def test_a_published_model_scores_the_same_beside_auto():
    case, _ = maps.reservoir(1, branching=False)
    water, images = case.truth[0].notnull().astype(int).drop_vars("time"), case.images[:8]
    images = gf.read(images.where(images["lon"] < 9.08), lake_mask=water)
    sources, published = (
        (case.samples[case.samples["date"] < "2022-06-06"], images),
        gf.FRK(preset="published"),
    )
    alone = gf.cross_validate(published, *sources, folds=2).set_index("method")
    with pytest.warns(gf.DataWarning, match="maps only what was seen"):
        both = gf.cross_validate([published, gf.FRK()], *sources, folds=2)
    beside = both[both["command"].str.contains("published", na=False)]
    assert beside["rmspe"].item() == alone["rmspe"].filter(like="frk").item()
