"""Real station networks, and the general-purpose tools that a scientist might use on them."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import gpufusion as gf
from gpufusion.output.predictive import Predictive
from gpufusion.prepare.dates import to_days

# Each network's two files, and whether its response is fitted as a logarithm.
NETWORKS = {
    "erie": ("insitu.csv", "sentinel2.csv", True),
    "yojoa": ("response.csv", "covariate.csv", True),
    "gulf": ("response.csv", "covariate.csv", False),
    "poland": ("response.csv", "covariate.csv", False),
    "chesapeake": ("response.csv", "covariate.csv", True),
}
PLACE = ["station", "date", "lon", "lat"]


def data_folder() -> Path:
    if not (folder := os.environ.get("GPUFUSION_TEST_DATA")):
        raise SystemExit("Set GPUFUSION_TEST_DATA to the folder of real data.")
    return Path(folder)


class Network(NamedTuple):
    samples: pd.DataFrame  # PLACE and `value`, one row for each station and day
    images: pd.DataFrame  # PLACE, the covariate as `value`, and any other bands

    @classmethod
    def read(cls, name: str) -> "Network":
        *files, logged = NETWORKS[name]
        tables = [
            pd.read_csv(data_folder() / name / file, dtype={"station": str}, parse_dates=["date"])
            for file in files
        ]
        samples, images = (table.rename(columns={table.columns[4]: "value"}) for table in tables)
        if logged:
            samples = samples.query("value > 0").assign(value=lambda rows: np.log(rows["value"]))
        return cls(samples.groupby(["station", "date"]).mean().reset_index(), images)

    def folds(self, by: str) -> np.ndarray:
        """Each sample's fold of five: stations in turn by name, or dates at random."""
        labels, label = np.unique(self.samples[by].to_numpy(), return_inverse=True)
        shuffled = np.random.default_rng(7).permutation(len(labels))
        return (label if by == "station" else shuffled[label]) % 5

    def km(self, rows: pd.DataFrame) -> np.ndarray:
        centre = self.images[["lon", "lat"]].mean().to_numpy()
        return (
            111.2 * (rows[["lon", "lat"]].to_numpy() - centre) * [np.cos(np.radians(centre[1])), 1]
        )

    def bands(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Every band at the nearest pixel, linear in time; and that pixel's gap and median."""
        pixels, found = self.images.drop_duplicates("station"), []
        nearest = pixels["station"].to_numpy()[cdist(self.km(rows), self.km(pixels)).argmin(axis=1)]
        for pixel, own in rows.groupby(nearest):
            series = self.images[self.images["station"] == pixel].sort_values("date")
            wanted, columns = days(own), {}
            for band in series.columns.drop(PLACE):
                seen = series[series[band].notna()]
                columns[band] = np.interp(wanted, days(seen), seen[band]) if len(seen) else 0.0
            columns["gap"] = np.abs(wanted[:, None] - days(series)).min(axis=1)
            found.append(pd.DataFrame(columns | {"usual": series["value"].median()}, own.index))
        return pd.concat(found).loc[rows.index]


def days(rows: pd.DataFrame) -> np.ndarray:
    return (rows["date"] - pd.Timestamp("2000-01-01")).dt.days.to_numpy(float)


def season(rows: pd.DataFrame) -> np.ndarray:
    turn = np.exp(2j * np.pi * days(rows) / 365.25)
    return np.column_stack([turn.real, turn.imag])


# Of the test rows: a distribution, or the means alone.
Prediction = Predictive | np.ndarray


def ours(
    network: Network, train: pd.DataFrame, test: pd.DataFrame, by: str, covariates=None, **settings
) -> Prediction:
    """The default, with the one covariate unless others are given. ``by`` "future" forecasts."""
    covariates = network.images[[*PLACE, "value"]] if covariates is None else covariates
    dates = test["date"].unique()
    at = None if by == "future" else dates
    fit = gf.NSD(**settings).fit(train, covariates, at=at, backend="numpy")
    points = test.groupby("station")[["lon", "lat"]].median().reset_index()
    # The maps give one interval, and the scores need the whole distribution behind it.
    maps = fit._maps(dates, points=points)
    found = maps.moments(np.arange(len(points)))
    place = pd.Index(points["station"]).get_indexer(test["station"])
    return found.take((place, np.searchsorted(maps.days, to_days(test["date"].to_numpy()))))


def boosting_library(
    network: Network, train: pd.DataFrame, test: pd.DataFrame, by: str
) -> Prediction:
    """GPBoost's exact space-time process, with station and date effects, a season and a slope."""
    import gpboost

    def inputs(rows: pd.DataFrame) -> tuple[np.ndarray, ...]:
        where = np.column_stack([days(rows) - days(train).min(), network.km(rows)])
        line = np.column_stack([np.ones(len(rows)), network.bands(rows)["value"], season(rows)])
        return where, rows[["station", "date"]].astype(str).to_numpy(), line

    where, effects, line = inputs(train)
    model = gpboost.GPModel(
        group_data=effects, gp_coords=where, cov_function="matern_space_time", cov_fct_shape=0.5
    )
    model.fit(train["value"].to_numpy(), line)
    where, effects, line = inputs(test)
    found = model.predict(
        group_data_pred=effects, gp_coords_pred=where, X_pred=line, predict_var=True
    )
    return Predictive(found["mu"], found["var"])


def forest(network: Network, train: pd.DataFrame, test: pd.DataFrame, by: str) -> Prediction:
    """Untuned extra trees on every band, the place, the date, and means of the samples nearby."""
    from sklearn.ensemble import ExtraTreesRegressor

    values = train["value"].to_numpy()
    above_day = values - train.groupby("date")["value"].transform("mean").to_numpy()

    def features(rows: pd.DataFrame) -> np.ndarray:
        lag = np.abs(days(rows)[:, None] - days(train))
        # A training row is kept from its own station or date, as a held-out one is.
        allowed = rows[by].to_numpy()[:, None] != train[by].to_numpy()
        near = allowed * (0.3 + cdist(network.km(rows), network.km(train))) ** -2.0
        recent = [np.exp(-lag / scale) + 1e-20 * (1 + lag) ** -4 for scale in (1 / 3, 7, 45)]
        same_season = np.exp(8 * np.cos(2 * np.pi * lag / 365.25))
        weights = [allowed * recent[0], *(near * own for own in (*recent, same_season, 1.0))]
        means = [w @ values / w.sum(axis=1) for w in weights] + [
            near @ above_day / near.sum(axis=1)
        ]
        return np.column_stack(
            [*means, network.km(rows), days(rows), season(rows), network.bands(rows)]
        )

    trees = ExtraTreesRegressor(100, min_samples_leaf=3, max_features=0.5, random_state=0)
    return trees.fit(features(train), values).predict(features(test))
