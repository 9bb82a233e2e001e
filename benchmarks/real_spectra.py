"""Intervals and errors of the default on two sets of real spectra, with dates held out."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import gpufusion as gf
from benchmarks.rivals import PLACE, data_folder


def predicted(train: pd.DataFrame, images: pd.DataFrame, test: pd.DataFrame) -> pd.DataFrame:
    """``test``, with each row's ``error`` and whether its interval ``covered`` it. All are long."""
    start = time.perf_counter()
    fit = gf.NSD().fit(train, images, at=test["date"].unique(), backend="numpy")
    maps = fit.predict(points=test.groupby("station")[["lon", "lat"]].median().reset_index())
    rows = test.reset_index(drop=True).to_xarray()
    found = maps.sel(time=rows["date"], location=rows["station"], wavelength=rows["wavelength"])
    settings, seconds = fit.settings, time.perf_counter() - start
    print(f"{settings['engine']}, {settings['n_spectral_basis']} components, {seconds:.0f} s")
    covered = (found["lower"] <= rows["value"]) & (rows["value"] <= found["upper"])
    return test.assign(error=(found["estimate"] - rows["value"]).values, covered=covered.values)


def _read(path: str) -> pd.DataFrame:
    return pd.read_csv(data_folder() / path, dtype={"station": str}, parse_dates=["date"])


def _folds(rows: pd.DataFrame, count: int) -> pd.Series:
    dates = np.random.default_rng(7).permutation(rows["date"].unique())
    return rows["date"].map(dict(zip(dates, np.arange(len(dates)) % count, strict=True)))


def _rms(errors: pd.Series) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def seawifs() -> pd.DataFrame:
    """Six ocean sites, with each fifth of the dates held out in turn: a row for each site."""
    samples, images = (_read(f"seawifs/{role}.csv") for role in ("response", "covariate"))
    fold = _folds(samples, 5)
    found = pd.concat(predicted(samples[fold != k], images, samples[fold == k]) for k in range(5))
    print(f"RMSPE {_rms(found['error']):.3g}")
    return found.groupby("station").agg(coverage=("covered", "mean"), rmspe=("error", _rms))


def gulf() -> pd.DataFrame:
    """Every third point, with alternate bands as the sensors and the response on a third of the
    dates: a row for each band, beside one linear regression on the covariate's bands.
    """
    wide = _read("gulf/spectra.csv")
    wide = wide[wide["station"].isin(np.unique(wide["station"])[::3])]
    bands, seen = list(wide.columns.drop(PLACE)), _folds(wide, 3) == 0

    def long(rows: pd.DataFrame, names: list[str]) -> pd.DataFrame:
        rows = rows.melt(PLACE, names, "wavelength").dropna()
        return rows.assign(wavelength=rows["wavelength"].str[4:].astype(float))

    own, other = bands[::2], bands[1::2]
    found = predicted(long(wide[seen], own), long(wide, other), long(wide[~seen].dropna(), own))
    print(f"coverage {found['covered'].mean():.3f}")
    table = found.groupby("wavelength").agg(coverage=("covered", "mean"), rmspe=("error", _rms))
    train, test = (wide[rows].dropna().assign(one=1.0) for rows in (seen, ~seen))
    slopes = np.linalg.lstsq(train[[*other, "one"]], train[own])[0]
    errors = test[[*other, "one"]].to_numpy() @ slopes - test[own]
    return table.assign(over_regression=table["rmspe"] / errors.apply(_rms).to_numpy())


def main() -> None:
    cases = {"seawifs": seawifs, "gulf": gulf}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(cases))
    warnings.simplefilter("ignore", gf.DataWarning)
    for name in parser.parse_args().names:
        print(cases[name]().to_string(float_format="{:.3g}".format), flush=True)


if __name__ == "__main__":
    main()
