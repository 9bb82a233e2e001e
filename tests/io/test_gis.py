"""GeoTIFF, projections, outlines and scenes."""

import json

import netCDF4
import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import gpufusion as gf
from gpufusion.io.stamps import stamp_in
from gpufusion.output import maps
from tests.cli.test_cli import run

pytestmark = pytest.mark.filterwarnings("error::gpufusion.DataWarning")

DATES = pd.date_range("2020-05-01", periods=10, freq="9D")
US_FOOT = 1200 / 3937


def write_tif(path, values, crs="EPSG:32617", corner=(300_000, 4_620_000), step=(100, 100), **more):
    values, described = (
        np.array(values, ndmin=3),
        {k: more.pop(k) for k in ("descriptions", "scales", "offsets", "units") if k in more},
    )
    place = rasterio.Affine(step[0], 0, corner[0], 0, -step[1], corner[1])
    count, height, width = values.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, place, values.dtype, **more
    ) as file:
        file.write(values)
        for name, by_band in described.items():
            setattr(file, name, by_band)
    return path


def write_layer(path, shapes, crs, layer=None, **fields):
    columns = [
        np.array(cells, dtype=object if isinstance(cells[0], str) else None)
        for cells in fields.values()
    ]
    pyogrio.raw.write(
        str(path),
        shapely.to_wkb(shapes),
        columns,
        list(fields),
        layer=layer,
        crs=crs,
        geometry_type="Polygon",
    )
    return path


def centre(name, row, column):
    """Where GDAL puts a cell, in degrees, and its value on the first date."""
    with rasterio.open(name) as file:
        to_degrees = pyproj.Transformer.from_crs(file.crs.to_wkt(), 4326, always_xy=True)
        return (*to_degrees.transform(*file.xy(row, column)), file.read(1)[row, column])


@pytest.mark.slow
@given(seed=st.integers(0, 10**6), lon=st.integers(-170, 170), lat=st.integers(-60, 60))
@example(seed=1, lon=30, lat=0)
@settings(max_examples=3, phases=[Phase.explicit, Phase.generate])
def test_every_form_of_a_grid_gives_the_same_maps_in_the_right_place(
    tmp_path_factory, seed, lon, lat
):
    # Beside its parallel of true scale, this projection's grid is also a grid in degrees.
    system = f"+proj=eqc +lat_ts={lat} +lon_0={lon - 0.3} +x_0=7000 +R=6371008.8"
    folder, rng = tmp_path_factory.mktemp("forms"), np.random.default_rng(seed)
    lons, lats = lon + 0.01 * np.arange(6), lat + 0.01 * np.arange(2, -3, -1)
    forward = pyproj.Transformer.from_crs(4326, system, always_xy=True).transform
    x, y = forward(lons, 0 * lons + lat)[0], forward(0 * lats + lon, lats)[1]
    truth = 5 + np.sin(np.arange(10) / 2)[:, None, None] + rng.normal(0, 0.4, (5, 6))
    images = (truth / 2 + rng.normal(0, 0.05, truth.shape)).astype("f4")
    images[rng.random(truth.shape) < 0.15] = np.nan
    samples = pd.DataFrame(
        [
            (date, lons[j] + 0.001, lats[i] - 0.002, truth[t, i, j] + rng.normal(0, 0.1))
            for i, j in ((0, 0), (1, 4), (2, 2), (4, 1), (4, 5))
            for t, date in enumerate(DATES)
        ],
        columns=["date", "lon", "lat", "chl"],
    )

    def netcdf(name, east, north, mapping=None, axes=("x", "y"), **attrs):
        coords = {"time": DATES, axes[1]: (axes[1], north, attrs), axes[0]: (axes[0], east, attrs)}
        grid = xr.DataArray(images, coords, name="v", attrs={"grid_mapping": "m"}).to_dataset()
        grid.assign({"m": ((), 0, pyproj.CRS(mapping).to_cf())} if mapping else {}).to_netcdf(
            folder / name
        )
        return folder / name

    (folder / "daily").mkdir()
    for date, image in zip(DATES, images, strict=True):
        write_tif(
            folder / "daily" / f"v_{date:%Y%m%d}.tif",
            image,
            "EPSG:4326",
            (lon - 0.005, lats[0] + 0.005),
            (0.01, 0.01),
        )
    step = x[1] - x[0], y[0] - y[1]
    forms = [
        netcdf("plain.nc", lons, lats, axes=("lon", "lat")),
        netcdf("degrees.nc", lons, lats, "EPSG:4326"),
        folder / "daily",
        write_tif(
            folder / "stack.tif",
            images,
            system,
            (x[0] - step[0] / 2, y[0] + step[1] / 2),
            step,
            descriptions=list(DATES.strftime("%Y-%m-%d")),
        ),
        netcdf("m.nc", x, y, system),
        netcdf("km.nc", x / 1e3, y / 1e3, system, units="km"),
        netcdf("ft.nc", x / 0.3048, y / 0.3048, f"{system} +units=ft"),
        netcdf(
            "us.nc", x / US_FOOT, y / US_FOOT, f"{system} +units=us-ft", units=f"{US_FOOT} metre"
        ),
    ]
    fits = [gf.NSD().fit(samples, form, backend="numpy") for form in forms]
    degrees, metres = fits[0].predict(), fits[4].predict()
    # On the equator the plane's distances are the sphere's. Elsewhere they differ by 0.1%, and
    # the engine picks other settings to integrate over, so the maps agree to its own error.
    error = 0.1 if lat else 1e-3
    assert np.abs((metres["estimate"].values - degrees["estimate"]) / degrees["sd"]).max() < error
    np.testing.assert_allclose(metres["sd"], degrees["sd"], rtol=error / 3)
    for k, fit in enumerate(fits):
        predicted = fit.predict()
        for name in ("estimate", "sd"):
            np.testing.assert_allclose(
                predicted[name], (degrees if k < 3 else metres)[name], rtol=1e-5
            )
        assert fit.settings["range_km"] == pytest.approx(fits[0].settings["range_km"], rel=0.02)
        fit.save(folder / f"{k}.nc")
        fit.save_predictions(folder / f"{k}.tif")
        for name in (f"netcdf:{folder}/{k}.nc:estimate", folder / f"{k}.tif"):
            place = lons[4], lats[1], float(predicted["estimate"][0, 1, 4])
            np.testing.assert_allclose(centre(name, 1, 4), place, atol=1e-5)
    assert [fit.predict()["x"].attrs["units"] for fit in fits[4:]] == [
        "m",
        "km",
        "ft",
        "US_survey_foot",
    ]


def test_a_false_origin_is_in_the_unit_of_the_axes():
    mapping = {k: v for k, v in pyproj.CRS(32617).to_cf().items() if k != "crs_wkt"}
    axes = {"y": ("y", [4620.0, 4621], {"units": "km"}), "x": ("x", [300.0, 301], {"units": "km"})}
    grid = xr.DataArray([[[1.0, 2], [3, 4]]], {"time": DATES[:1], **axes}, name="v")
    lon, lat = pyproj.Transformer.from_crs(32617, 4326, always_xy=True).transform(301e3, 4620e3)
    for origin in (500.0, 500_000.0):
        mapped = grid.assign_coords(crs=((), 0, mapping | {"false_easting": origin}))
        assert gf.read(mapped, bbox=(lon - 1e-3, lat - 1e-3, lon + 1e-3, lat + 1e-3)).item() == 2


def test_a_rotated_pole_gives_true_degrees():
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 40.0,
        "grid_north_pole_longitude": -170.0,
    }
    grid = xr.DataArray([[[1.0, 2], [3, 4]]], {"time": DATES[:1], "y": [0.0, 1], "x": [0.0, 1]})
    array = gf.read(grid.assign_coords(crs=((), 0, pole)))
    np.testing.assert_allclose([array["lon"][[0, 2]], array["lat"][[0, 2]]], [[10, 10], [50, 51]])


def test_each_band_has_its_scale_and_nodata(tmp_path):
    stored = np.uint16([[[10, 0], [30, 40]], [[1, 2], [0, 4]]])
    path = write_tif(
        tmp_path / "a.tif", stored, nodata=0, scales=[0.1, 2], offsets=[0, 1], units=["m", "m"]
    )
    with pytest.raises(gf.InputError, match=r"2 bands have no dates.*--dates"):
        gf.read(path)
    array = gf.read(path, dates="2020-06-09,2020-06-01")
    np.testing.assert_allclose(array, [[[3, 5], [np.nan, 9]], [[1, np.nan], [3, 4]]])
    assert (array.attrs["units"], array["x"].values.tolist()) == ("m", [300_050, 300_150])
    np.testing.assert_allclose(gf.read(path, "band_2", dates=["2020-06-01"]), array[:1])
    with pytest.raises(gf.InputError, match="3 dates are listed for 1"):
        gf.read(path, "band_1", dates=DATES[:3])


def test_a_stack_of_several_quantities(tmp_path):
    names = [
        f"{day}T162839_{day}T163412_T17TLG_{band}"
        for day in ("20200601", "20200611")
        for band in ("B4", "NDCI")
    ]
    path = write_tif(
        tmp_path / "a.tif", np.arange(4.0)[:, None, None] + np.zeros((2, 2)), descriptions=names
    )
    with pytest.raises(gf.InputError, match=r"several variables.*\(B4, NDCI\)"):
        gf.read(path)
    assert gf.read(path, "ndci")[:, 0, 0].values.tolist() == [1, 3]


def test_bad_geotiffs_are_named(tmp_path):
    image = np.random.default_rng(0).random((200, 200))
    whole = write_tif(tmp_path / "chl_20200601.tif", image).read_bytes()
    write_tif(tmp_path / "tsm_20200601.tif", image)
    with pytest.raises(gf.InputError, match=r"tsm_20200601.tif: .*another quantity"):
        gf.read(tmp_path)
    for name, content, message in (
        ("cut_20200601.tif", whole[: len(whole) // 2], "Fetch it again"),
        ("text_20200601.tif", b"a,b,c\n", "another format"),
        ("undated.tif", whole, "no date in its attributes or name"),
        ("a_20200601_b_20210305.tif", whole, "several dates"),
    ):
        (tmp_path / name).write_bytes(content)
        with pytest.raises(gf.InputError, match=f"{name}: .*{message}"):
            gf.read(tmp_path / name)


@pytest.mark.parametrize(
    ("first", "second", "tags", "message"),
    [
        ("chl/20200601.tif", "turb/20200601.tif", {}, "another quantity"),
        ("out_2024-03-05/jun.tif", "out_2024-03-05/jul.tif", {}, "another quantity"),
        ("chl_20200601.tif", "turb_20200602.tif", {}, "named unlike"),
        ("chl_200601.tif", "chl_200611.tif", {}, "a month or a day"),
        ("a_20200601.tif", "a_20200602.tif", {"start_date": "2002-07-04"}, "'names'"),
    ],
)
def test_names_that_leave_a_doubt(tmp_path, first, second, tags, message):
    for name, size in ((first, 4), (second, 2)):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        write_tif(tmp_path / name, np.ones((size, size)), step=(400 / size,) * 2)
        with rasterio.open(tmp_path / name, "r+") as file:
            file.update_tags(**tags)
    with pytest.raises((gf.InputError, gf.DataWarning), match=message):
        gf.read(tmp_path)


def test_a_mask_may_lie_among_the_images(tmp_path):
    write_tif(tmp_path / "chl_20200601.tif", [[1.0, 2], [3, 4]])
    mask = write_tif(tmp_path / "mask.tif", np.uint8([[0, 1], [1, 0]]))
    assert kept(gf.read(tmp_path, lake_mask=mask)) == [2, 3]


@pytest.mark.parametrize(
    ("name", "date"),
    [
        ("chl_2020-06-01", "2020-06-01"),
        ("LC08_L2SP_020031_20200601_20200824_02_T1_ST_B10", "2020-06-01"),
        ("LC80200312020153LGN00_B4", "2020-06-01"),
        ("S2A_MSIL2A_20200601T162839_N0214_R083_T17TLG_20200602T203105", "2020-06-01"),
        ("S2A_MSI_2020_06_01_16_28_39_T17TLG_L2W_chl", "2020-06-01"),
        ("MOD09GA.A2020153.h11v04.061.2020155031234", "2020-06-01"),
        ("MOD11A1.061_LST_Day_1km_doy2020153_aid0001", "2020-06-01"),
        ("L20201532020159.L3m_7D_CYAN_CI_cyano_CYAN_CONUS_300m_7_2", "2020-06-04"),
        ("AQUA_MODIS.20200601_20200609.L3m.8D.CHL", "2020-06-05"),
        ("20200601120000-ESACCI-L3S", "2020-06-01"),
        ("lswt_2020_06", "2020-06-01"),
        ("chl_01-06-2020", None),
        ("tile_0000012345", None),
    ],
)
def test_dates_in_names(name, date):
    stamp = stamp_in(name, "")
    assert (stamp and f"{stamp.date:%Y-%m-%d}") == date


def test_tiles_and_other_projections_are_put_on_one_grid(tmp_path):
    whole = np.arange(24, dtype="f4").reshape(4, 6)
    for day in (1, 2):
        write_tif(tmp_path / f"T17TLG_2020060{day}.tif", whole[:, :4] + day)
        write_tif(
            tmp_path / f"T17TMG_2020060{day}.tif", whole[:, 3:] + day, corner=(300_300, 4_620_000)
        )
    # The same cells again, as the next zone's meridian would place them with a false origin.
    shifted = "+proj=tmerc +lon_0=-81 +k=0.9996 +x_0=500100 +datum=WGS84"
    write_tif(tmp_path / "T18TLG_20200603.tif", whole[:, :4] + 3, shifted, (300_100, 4_620_000))
    array = gf.read(tmp_path)
    np.testing.assert_array_equal(array[:2], whole + np.array([1, 2])[:, None, None])
    np.testing.assert_array_equal(array[2], np.where(np.arange(6) < 4, whole + 3, np.nan))
    assert array["x"][0] == 300_050
    coarse = gf.read(tmp_path, cell_km=0.2, period="2020-06-01")
    np.testing.assert_allclose(coarse[0].sortby("y", ascending=False)[:, 0], [4.5, 16.5])


def write_swath(path, day, turn, shift):
    """In the layout of NASA's level 2. The field is linear in place, and a flagged line is not."""
    line, pixel = np.mgrid[-30:30, -25:25] * 0.01
    lon = shift + (pixel * np.cos(turn) - line * np.sin(turn)) / np.cos(np.radians(45))
    lat = 45 + pixel * np.sin(turn) + line * np.cos(turn)
    flags = np.where(np.abs(line) < 0.005, -(2**31), 0) + 4
    with netCDF4.Dataset(path, "w") as file:
        file.time_coverage_start = f"2020-06-0{day}T18:40:00Z"
        for name, size in (
            ("number_of_lines", 60),
            ("pixels_per_line", 50),
            ("pixel_control_points", 50),
        ):
            file.createDimension(name, size)
        for name, kind, values in (
            ("navigation_data/longitude", "f4", (lon + 360) % 360 - 180),
            ("navigation_data/latitude", "f4", lat),
            ("geophysical_data/chlor_a", "f4", day + 5 + lon + lat - 45 + 99 * (flags < 0)),
            ("geophysical_data/l2_flags", "i4", flags),
        ):
            across = "pixel_control_points" if "nav" in name else "pixels_per_line"
            file.createVariable(name, kind, ("number_of_lines", across))[:] = values
        file["geophysical_data/l2_flags"].setncatts(
            {"flag_masks": np.int32([2, 4, -(2**31)]), "flag_meanings": "LAND PRODWARN CLDICE"}
        )


def test_swaths_are_binned_over_a_lake_at_180_degrees(tmp_path):
    for day, (turn, shift) in enumerate([(0.2, 0), (-0.25, 0.03), (0.1, -0.02), (0, 5)], 1):
        write_swath(tmp_path / f"{day}.nc", day, turn, shift)
    array = gf.read(tmp_path, bbox=(179.85, 44.9, -179.85, 45.1), drop_flags="land,cldice")
    assert array.dims == ("time", "lat", "lon") and len(array) == 3
    np.testing.assert_allclose(np.diff(array["lat"]), 0.01, rtol=0.01)
    error = array - (array["time"].dt.day + 5 + array["lon"] % 360 - 180 + array["lat"] - 45)
    assert abs(error).max() < 0.0125  # half a cell east, and half north
    assert 0.7 < array.notnull().mean() < 0.97
    with pytest.raises(gf.InputError, match="l2_flags: land, prodwarn, cldice"):
        gf.read(tmp_path, drop_flags="cloud")


@pytest.fixture
def grid():
    coords = {
        "time": DATES[:1],
        "lat": 41.65 + 0.1 * np.arange(3),
        "lon": -83.35 + 0.1 * np.arange(4),
    }
    return xr.DataArray(np.arange(12.0).reshape(1, 3, 4), coords, name="v")


def kept(array):
    return array.values[np.isfinite(array.values)].tolist()


WEST, EAST = shapely.box(-83.4, 41.6, -83.3, 41.8), shapely.box(-83.1, 41.7, -83.0, 41.9)


@pytest.mark.parametrize("suffix", [".shp", ".gpkg", ".geojson"])
@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:4269", "EPSG:3857", "EPSG:3734"])
def test_outlines_in_any_system(grid, tmp_path, suffix, crs):
    forward = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    shapes = shapely.transform([WEST, EAST], lambda xy: np.column_stack(forward(*xy.T)))
    path = write_layer(
        tmp_path / f"a{suffix}",
        shapes,
        crs,
        Hylak_id=[9, 731],
        Grand_id=[0, 9],
        Lake_name=["West", "East"],
    )
    for options, expected in (
        ({"lake_id": 9}, [0, 4]),
        ({"lake_id": "9", "lake_field": "grand_id"}, [7, 11]),
        ({"lake_id": "east"}, [7, 11]),
        ({"lake_id": "all"}, [0, 4, 7, 11]),
        ({"bbox": (-83.5, 41.5, -83.2, 42)}, [0, 4]),
    ):
        assert kept(gf.read(grid, lake_mask=path, **options)) == expected
    with pytest.raises(gf.InputError, match="several lakes"):
        gf.read(grid, lake_mask=path)


def test_rival_ids_names_and_layers_are_refused(grid, tmp_path):
    path = write_layer(
        tmp_path / "a.gpkg",
        [WEST, EAST],
        "EPSG:4326",
        "lakes",
        gid=[1, 2],
        lake_id=[2, 3],
        name=["Mud", "Mud"],
    )
    for lake_id, message in (
        (2, "different lakes in gid, lake_id"),
        ("Mud", "several lakes are called"),
        (4, "no polygon with the id 4"),
    ):
        with pytest.raises(gf.InputError, match=message):
            gf.read(grid, lake_mask=path, lake_id=lake_id)
    write_layer(path, [EAST], "EPSG:4326", "basins", gid=[1])
    with pytest.raises(gf.InputError, match="--lake-layer"):
        gf.read(grid, lake_mask=path, lake_id=1)
    assert kept(gf.read(grid, lake_mask=path, lake_id=1, lake_layer="lakes")) == [0, 4]


def test_any_text_tells_lakes_apart(grid, tmp_path):
    path = write_layer(tmp_path / "a.shp", [WEST, EAST], "EPSG:4326", NAAM=["Upper", "Lower"])
    with pytest.raises(gf.InputError, match="several lakes"):
        gf.read(grid, lake_mask=path)
    assert kept(gf.read(grid, lake_mask=path, lake_id="upper")) == [0, 4]


def test_a_shared_word_does_not_make_a_flag_the_variables_own(grid):
    product = xr.Dataset({"chl_nn": grid, "tsm_nn": grid, "tsm_nn_flags": 0 * grid})
    with pytest.raises(gf.InputError, match="quality level of chl_nn"):
        gf.read(product, "chl_nn", max_quality=0)


def test_the_basins_of_one_lake_need_no_id(grid):
    halves = [shapely.box(-83.4, 41.6, -83.3, 41.7), shapely.box(-83.4, 41.7, -83.3, 41.8)]
    features = [
        {"id": k, "geometry": json.loads(shapely.to_geojson(half))} for k, half in enumerate(halves)
    ]
    assert kept(gf.read(grid, lake_mask={"features": features})) == [0, 4]


@pytest.mark.parametrize("first", [179.85, -180.15])
def test_an_outline_that_runs_across_180_degrees(grid, first):
    ring = [[179.9, 41.6], [-179.9, 41.6], [-179.9, 41.7], [179.9, 41.7], [179.9, 41.6]]
    moved = grid.assign_coords(lon=first + 0.1 * np.arange(4))
    assert kept(gf.read(moved, lake_mask={"type": "Polygon", "coordinates": [ring]})) == [1, 2]


def test_a_mask_in_another_projection(grid, tmp_path):
    x, y = pyproj.Transformer.from_crs(4326, 32617, always_xy=True).transform(-83.25, 41.75)
    mask = write_tif(
        tmp_path / "m.tif",
        np.uint8([[0, 0, 0], [0, 7, 0], [0, 0, 3]]),
        corner=(x - 1500, y + 1500),
        step=(1000, 1000),
    )
    assert kept(gf.read(grid, lake_mask=mask, lake_id=7)) == [5]


@pytest.mark.slow
def test_maps_as_geotiff_and_csv(lake, tmp_path, monkeypatch):
    monkeypatch.setattr(maps, "TILE_VALUES", 700)
    fit = gf.NSD(transform="log").fit(
        lake.response, lake.covariate.isel(lon=slice(None, None, -1)), backend="numpy"
    )
    fit.save(tmp_path / "fit.nc")
    expected = fit.predict("1MS").sortby(["lat", "lon"])
    for name in ("out.tif", "out.csv"):
        assert run("predict", tmp_path / "fit.nc", "--at", "1MS", "-o", tmp_path / name) == 0
    rows = pd.read_csv(tmp_path / "out.csv", parse_dates=["time"])
    assert list(rows) == ["time", "lon", "lat", "estimate", "log_sd", "lower", "upper"]
    assert len(rows) == expected["estimate"].count()
    at_rows = expected.sel(rows[["time", "lon", "lat"]].to_xarray())
    for name in expected:
        written = gf.read(tmp_path / ("out.tif" if name == "estimate" else f"out_{name}.tif"))
        xr.testing.assert_allclose(
            written.sortby("lat"), expected[name].drop_vars("crs"), rtol=1e-6
        )
        np.testing.assert_allclose(rows[name], at_rows[name], rtol=1e-9)
    (tmp_path / "out.tif").unlink()
    with pytest.raises(gf.InputError, match=r"out_log_sd\.tif: the file exists"):
        fit.save_predictions(tmp_path / "out.tif")
    with pytest.raises(gf.InputError, match="needs an even grid"):
        fit.save_predictions(
            tmp_path / "p.tif", points=lake.response.to_dataframe()[["lon", "lat"]]
        )


@pytest.mark.slow
def test_python_never_replaces_an_input(lake, tmp_path):
    lake.covariate.to_netcdf(images := tmp_path / "x.nc")
    lake.covariate.notnull().any("time").astype("i1").rename("mask").to_netcdf(
        mask := tmp_path / "m.nc"
    )
    source = gf.time_means(gf.read(images, lake_mask=mask), "7D")
    fit = gf.NSD().fit(lake.response, source, backend="numpy")
    fit.save(saved := tmp_path / "fit.nc")
    filled = gf.MMFPCA(n_basis=9, n_components=1).fit(source, backend="numpy")
    for write, path in (
        (fit.save, images),
        (fit.save_predictions, mask),
        (filled.save, mask),
        (gf.load(saved).save_predictions, saved),
    ):
        with pytest.raises(gf.InputError, match="one of the inputs"):
            write(path, overwrite=True)
