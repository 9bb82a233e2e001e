"""Whether summaries, exceedance and forecasts are honest, and what a large summary costs."""

import argparse
import tempfile
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage, signal

import gpufusion as gf
from benchmarks import filling, large, maps, rivals
from benchmarks.measure import run_gpufusion
from gpufusion.output.maps import lay_out
from gpufusion.output.predictive import Predictive
from gpufusion.simulate.fields import Simulation
from gpufusion.validation.scores import Observed, overall, sample_scores


def blooming_lake(seed: int, trend: float = 0.0) -> Simulation:
    """Four years with good summers and bad, blooms that the wind moves, and a saturating sensor.

    Six stations lie mostly near the shore, and are visited monthly from March to November.
    ``trend`` is in logarithms per year.
    """
    rng, time = np.random.default_rng(seed), pd.date_range("2015-01-01", "2018-12-31")
    (north, east), day = np.mgrid[-1:1:14j, -1:1:22j], np.arange(len(time))[:, None, None]
    water = east**2 + (north / (0.9 + 0.1 * np.sin(4 * east))) ** 2 < 1

    def weather(memory: float, *shape: int) -> np.ndarray:
        shocks = rng.standard_t(5, (len(time) + 500, *shape)) / np.sqrt(5 / 3)
        keep = np.exp(-1 / memory)
        return signal.lfilter([np.sqrt(1 - keep**2)], [1, -keep], shocks, axis=0)[500:]

    patches = ndimage.gaussian_filter(weather(6, *water.shape), (0, 2, 2))
    summer = np.exp(3 * (np.cos(2 * np.pi * (day - 210) / 365.25) - 1))
    bloom = summer * np.repeat(rng.lognormal(0, 0.4, 4), 366)[day]
    truth = 1 + 0.2 * weather(40, 1, 1) + 0.15 * patches / patches.std() + 0.25 * east
    truth = truth + np.log1p(3 * bloom * np.exp(0.5 * weather(8, 1, 1) * north))
    truth = np.where(water, np.exp(truth + trend * (day / 365.25 - 2)), np.nan)
    coords = {"time": time, "lat": 52 + 0.01 * np.arange(14), "lon": 5 + 0.015 * np.arange(22)}
    truth = xr.DataArray(truth, coords, name="chla")

    seen = truth[::8]
    noise = 0.12 * (rng.standard_normal(seen.shape) + rng.standard_normal((len(seen), 1, 1)))
    cover = ndimage.gaussian_filter(rng.standard_normal(seen.shape), (0, 3, 3))
    cover = cover / cover.std() + rng.standard_normal((len(seen), 1, 1))
    images = (2 * seen / (1 + seen / 40) * np.exp(noise)).where(cover < 0.3)
    cells, chance = np.argwhere(water), (0.2 + east**2 + north**2)[water]
    cells = rng.choice(cells, 6, replace=False, p=chance / chance.sum())
    visits = np.log(truth[(time.day == 12) & (time.month > 2) & (time.month < 12)])
    samples = maps.sampled(visits, cells, 0.15, rng)
    return Simulation(samples.assign(value=np.exp(samples["value"])), images, truth)


def thirds(truth: xr.DataArray) -> tuple[dict, dict[str, xr.DataArray]]:
    """The whole lake and its thirds from west to east, as GeoJSON and as masks."""
    lon = truth["lon"]
    edges = np.linspace(float(lon.min()) - 0.001, float(lon.max()) + 0.002, 4).tolist()
    spans = dict(zip(("west", "middle", "east"), pairwise(edges), strict=True))
    spans["all"] = edges[0], edges[-1]
    features = [
        {
            "properties": {"name": name},
            "geometry": {
                "type": "Polygon",
                "coordinates": [[[west, 0], [east, 0], [east, 80], [west, 80], [west, 0]]],
            },
        }
        for name, (west, east) in spans.items()
    ]
    return {"features": features}, {k: (lon > a) & (lon < b) for k, (a, b) in spans.items()}


def against_truth(lake: Simulation, **settings) -> pd.DataFrame:
    """A monthly summary of `thirds`, with the ``truth``. The threshold is the upper quartile."""
    model = gf.NSD(transform="log", covariate_transform="log", **settings)
    fit, threshold = model.fit(lake.response, lake.covariate), float(lake.truth.quantile(0.75))
    regions, masks = thirds(lake.truth)
    table = fit.summarise("month", regions=regions, threshold=threshold).assign(truth=0.0)
    truth = lake.truth.sel(time=slice(*fit.predict()["time"].values[[0, -1]]))
    above = (truth > threshold).where(truth.notnull())
    for name, mask in masks.items():
        for statistic, values in (("mean", truth), ("share_above", above)):
            daily = values.weighted(mask * np.cos(np.radians(truth["lat"]))).mean(["lat", "lon"])
            rows = (table["region"] == name) & (table["statistic"] == statistic)
            table.loc[rows, "truth"] = daily.resample(time="MS").mean().values
    slack = 1e-9
    return table.assign(covered=table["truth"].between(table.lower - slack, table.upper + slack))


def simulated(count: int, **settings) -> None:
    for name, make in (
        ("simulate lake", lambda seed: gf.simulate("lake", seed=seed)),
        ("blooming lake", blooming_lake),
    ):
        table = pd.concat(against_truth(make(seed), **settings) for seed in range(count))
        means, shares, trends = (own for _, own in table.groupby("statistic"))
        whole, partly = means[means["region"] == "all"], shares["truth"].between(0.01, 0.99)
        print(
            f"{name}, {count} seeds: coverage of monthly lake means {whole['covered'].mean():.3f}, "
            f"regional means {means['covered'][means['region'] != 'all'].mean():.3f}, shares "
            f"{shares['covered'].mean():.3f} ({shares['covered'][partly].mean():.3f} of those from "
            f"0.01 to 0.99); width in logarithms {np.log(whole.upper / whole.lower).mean():.3f}; "
            f"{(~trends['covered']).sum()} of {len(trends)} trends exclude zero",
            flush=True,
        )
    trends = [against_truth(blooming_lake(k, 0.3), **settings).iloc[-1] for k in range(count // 2)]
    print(f"A rise of 35% a year is found in {sum(t.lower > 0 for t in trends)} of {len(trends)}")


def _daily_means(draws: xr.DataArray, truth: xr.DataArray) -> str:
    known = truth.notnull() & draws[0].notnull()
    drawn, true = (own.where(known).mean(truth.dims[1:]) for own in (draws, truth))
    lower, upper = drawn.quantile([0.025, 0.975], "draw", skipna=False)
    inside = ((lower <= true) & (true <= upper)).where(true.notnull())
    return f"daily means covered {float(inside.mean()):.3f} of {int(inside.count())}"


def _reliability(chance: xr.DataArray, truth: xr.DataArray, threshold: float) -> float:
    """The largest gap between ``p_above`` and what happened, over the fifths of its range."""
    known = (chance.notnull() & truth.notnull()).values
    chance, above = chance.values[known], truth.values[known] > threshold
    gaps = pd.Series(above - chance).groupby(np.minimum(5 * chance, 4).astype(int)).mean()
    return float(gaps.abs().max())


def real_images(seeds: list[int], **settings) -> None:
    for name in ("alboran", "oahu"):
        for seed in seeds:
            case = maps.make_case(name, seed)
            fit = gf.NSD(**settings).fit(case.samples, case.images, at=case.truth["time"].values)
            draws = fit.predict(realisations=200)["realisation"].reindex_like(case.truth)
            gaps = [
                _reliability(
                    fit.predict(threshold=x)["p_above"].reindex_like(case.truth), case.truth, x
                )
                for x in case.truth.quantile([0.25, 0.5, 0.75, 0.9]).values.tolist()
            ]
            print(
                f"{name}, seed {seed}: {_daily_means(draws, case.truth)}; p_above is off by at "
                f"most {np.round(gaps, 3)} at the quartiles and the top decile",
                flush=True,
            )


def fills() -> None:
    """Means over the pixels that other dates' clouds hide."""
    rng = np.random.default_rng(0)
    for name, shift, step in (("alboran", 4, 1), ("oahu", 7, 2)):
        source = (
            filling.read(name)[:, ::2, ::2] if name == "alboran" else np.log(filling.read(name))
        )
        given, hidden = filling.hide(source, shift, step)
        fit = gf.SSFPCA().fit(given)
        # The hidden values have the sensor's noise, which the draws leave out.
        noise = (own := fit._truth(fit._days, None, False)).moments(np.arange(len(own.cell))).noise
        sd = lay_out(own.layout, own.cell, ("time", "pixel"), np.sqrt(noise).T)[1]
        draws = fit.fill(realisations=200)["realisation"]
        draws = (draws + sd * rng.standard_normal(draws.shape)).reindex_like(source)
        print(f"fill of {name}: {_daily_means(draws, source.where(hidden))}", flush=True)


def _simple_forecasts(train: pd.DataFrame, test: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each station's last value, and its mean within a month of that time of year."""
    last = train.sort_values("date").groupby("station")["value"].last()
    apart = np.abs(rivals.days(test)[:, None] - rivals.days(train)) % 365.25
    near = np.minimum(apart, 365.25 - apart) <= 30
    own = test["station"].to_numpy(str)[:, None] == train["station"].to_numpy(str)
    weights = near * own + 1e-4 * near + 1e-8 * own + 1e-12
    return {
        "last value": test["station"].map(last).fillna(last.mean()).to_numpy(),
        "seasonal mean": weights @ train["value"].to_numpy() / weights.sum(axis=1),
    }


def forecasts(**settings) -> None:
    """The last season is the last year, or the last quarter of a shorter record.

    The covariate ends with the samples. A simple forecast is given the normal spread that suits it
    best on the held-out values themselves.
    """
    found = []
    for name in rivals.NETWORKS:
        network = rivals.Network.read(name)
        samples, dates = network.samples, network.samples["date"]
        cut = dates.max() - min(pd.Timedelta(days=365), (dates.max() - dates.min()) / 4)
        train, images = samples[dates <= cut], network.images[network.images["date"] <= cut]
        end = max(train["date"].max(), images["date"].max())
        test = samples[(dates > cut) & (dates <= end + pd.Timedelta(days=365))]
        observed = Observed(test["value"].to_numpy())
        predicted = rivals.ours(network._replace(images=images), train, test, "future", **settings)
        scores = overall(sample_scores(observed, predicted))
        row = {"name": name, "n": len(test), "coverage": scores["coverage"], "crps": scores["crps"]}
        for method, mean in _simple_forecasts(train, test).items():
            squares = np.full(len(test), np.mean((mean - observed.values) ** 2))
            row[method] = overall(sample_scores(observed, Predictive(mean, squares)))["crps"]
        found.append(row)
    table = pd.DataFrame(found).set_index("name").astype(float)
    table.loc["mean"] = table.mean()
    print(table.round(3).to_string())


def large_summary() -> None:
    response, covariate = large.simulate(100_000, 200)
    rng, water = np.random.default_rng(0), np.argwhere(covariate.notnull().any("time").values)
    samples = maps.sampled(response, rng.choice(water, 20, replace=False), 0.0, rng)
    with tempfile.TemporaryDirectory() as name:
        gf.NSD().fit(samples, covariate).save(fit := Path(name, "fit.nc"))
        predicting = run_gpufusion("predict", fit, "-o", Path(name, "maps.nc")).seconds
        for per in ("date", "month"):
            table = Path(name, f"{per}.csv")
            cost = run_gpufusion("summarise", fit, "--per", per, "--threshold", 1, "-o", table)
            print(
                f"By {per}: {cost.seconds:.0f} s, {cost.seconds / predicting:.2f} of predict's "
                f"{predicting:.0f} s, in {cost.gib:.2f} GiB",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="+", choices=("simulated", "images", "fills", "forecasts", "large")
    )
    parser.add_argument("--lakes", type=int, default=10, help="Of each simulated kind.")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="For the real images.")
    parser.add_argument("--engine", default="auto")
    options = parser.parse_args()
    warnings.simplefilter("ignore", gf.DataWarning)
    parts = {
        "simulated": lambda: simulated(options.lakes, engine=options.engine),
        "images": lambda: real_images(options.seeds, engine=options.engine),
        "fills": fills,
        "forecasts": lambda: forecasts(engine=options.engine),
        "large": large_summary,
    }
    for part in options.parts:
        parts[part]()


if __name__ == "__main__":
    main()
