"""Season, trend and memory of each place's series."""

import numpy as np
import xarray as xr

from gpufusion.bases.time import YEAR, TimeBasis
from gpufusion.explore.curves import spread_out
from gpufusion.explore.labels import TooFewError, arithmetic, enough, labelled, read
from gpufusion.io.read import Data
from gpufusion.prepare import checks
from gpufusion.prepare.dates import regular_steps

_MEMORIES = np.linspace(-0.5, 0.98, 38)
_RUN = 2**20


def _step_days(days: np.ndarray, steps: np.ndarray) -> float:
    return float(days[-1] - days[0]) / steps[-1]


def _with_previous(
    design: np.ndarray, values: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each value with its design row (n, T, q + 1), the one before, and the steps between them.

    Gaps are zero. A first value has nothing before it.
    """
    seen = np.isfinite(values)
    rows = np.concatenate(
        [np.broadcast_to(design, (*values.shape, design.shape[1])), values[:, :, None]], axis=2
    )
    rows[~seen] = 0.0
    last = np.maximum.accumulate(np.where(seen, np.arange(len(steps)), -1), axis=1)
    last = np.pad(last[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
    return (
        rows,
        rows[np.arange(len(rows))[:, None], last],
        (seen & (last >= 0)) * (steps - steps[last]),
    )


def _regress(design: np.ndarray, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Each row's coefficients, the second one's standard error, the memory and the errors' sd.

    values = design @ coefficients + errors, whose covariance is sd^2 memory^(steps apart)
    """
    rows, before, apart = _with_previous(design, values, steps)
    size = design.shape[1]
    free = np.isfinite(values).sum(axis=1) - size
    estimates = np.empty((len(values), size + 3))
    best = np.full(len(values), np.inf)
    for memory in _MEMORIES:
        # Whitening is exact across gaps, as an AR(1) series seen now and then is still Markov.
        keep = np.append(0.0, memory ** np.arange(1, apart.max() + 1))[apart]
        left = 1 - keep**2
        white = (rows - keep[:, :, None] * before) / np.sqrt(left)[:, :, None]
        gram = white.transpose(0, 2, 1) @ white
        inverse = np.linalg.inv(gram[:, :-1, :-1] + 1e-10 * np.eye(size))
        weights = (inverse @ gram[:, :-1, -1:])[:, :, 0]
        variance = (gram[:, -1, -1] - (weights * gram[:, :-1, -1]).sum(axis=1)).clip(1e-300) / free
        deviance = (
            free * np.log(variance) + np.log(left).sum(axis=1) - np.linalg.slogdet(inverse)[1]
        )
        sd, better = np.sqrt(variance), deviance < best
        trial = np.column_stack(
            [weights, sd * np.sqrt(inverse[:, 1, 1]), np.full_like(sd, memory), sd]
        )
        best[better], estimates[better] = deviance[better], trial[better]
    return estimates


def harmonic_regression(
    source: Data, harmonics: int = 1, *, period_days: float = YEAR
) -> xr.Dataset:
    """At each place, a linear trend and harmonics with AR(1) errors, by restricted likelihood.

    The errors' correlation is found to within 0.02. Its step is about the shorter gaps between the
    source's dates, and is in the attribute ``step_days``.

    Returns:
        The ``level`` at mid-period; the ``trend`` per year and ``trend_se``; the first harmonic's
        ``amplitude`` and ``peak_day``, in days after 1 January; the errors' ``autocorrelation``
        and ``residual_sd``; and the ``residual`` on each date.

    Example:
        >>> samples = gf.simulate("lake").response
        >>> peak = gf.explore.harmonic_regression(samples)["peak_day"]
        >>> bool(200 < peak.median() < 230)
        True
    """
    harmonics = checks.whole("harmonics", harmonics, 1)
    period = checks.positive("period_days", period_days) or YEAR
    series = read(source)
    if np.ptp(series.days) < period:
        cause = f"{np.ptp(series.days)} days cannot tell a trend from a cycle of {period:g}"
        raise TooFewError(series.label, cause, "Use a longer series, or a shorter period_days.")
    new_year = (
        series.days[0].astype("datetime64[D]").astype("datetime64[Y]").astype("datetime64[D]")
    )
    waves = TimeBasis("fourier", 2 * harmonics + 1, new_year.astype(float), 0, period).evaluate(
        series.days
    )
    design = np.insert(waves, 1, (series.days - series.days[[0, -1]].mean()) / YEAR, axis=1)
    least, steps = 2 * design.shape[1], regular_steps(series.days)
    kept = enough(series, series.seen.sum(axis=1) >= least, "places", f"{least} values")
    level = np.nanmean(series.values[kept], axis=1, dtype=float)
    values = series.values[kept] - level[:, None]
    with arithmetic():
        parts = np.array_split(values, min(values.size * design.shape[1] // _RUN + 1, len(values)))
        estimates = np.concatenate([_regress(design, part, steps) for part in parts])
    estimates[:, 0] += level
    *weights, error, memory, sd = spread_out(estimates, kept).T
    peak, maps = np.arctan2(*weights[2:4]) / (2 * np.pi) % 1 * period, ("pixel",)
    return labelled(
        series, {},
        level=(maps, weights[0], "level", "{}"),
        trend=(maps, weights[1], "trend", "{} per year"),
        trend_se=(maps, error, "standard error of the trend", "{} per year"),
        amplitude=(maps, np.sqrt(2) * np.hypot(*weights[2:4]), "seasonal amplitude", "{}"),
        peak_day=(maps, peak, "seasonal peak", "day of the year"),
        autocorrelation=(maps, memory, "autocorrelation of the errors", "1"),
        residual_sd=(maps, sd, "standard deviation of the errors", "{}"),
        residual=(("time", "pixel"), series.values.T - design @ weights, "residual", "{}"),
    ).assign_attrs(step_days=_step_days(series.days, steps))  # fmt: skip


def autocorrelation(source: Data, lags: int = 12) -> xr.Dataset:
    """The correlation of departures from each place's mean with later ones, pooled over places.

    Returns:
        ``autocorrelation`` and its number of ``pairs``, by ``lag`` in days. Uneven dates are put
        on a regular series whose step is about their shorter gaps.

    Example:
        >>> images = gf.simulate("lake").covariate
        >>> gf.explore.autocorrelation(images, lags=3)["autocorrelation"].dims
        ('lag',)
    """
    lags = checks.whole("lags", lags, 1)
    series = read(source)
    enough(series, series.seen.sum(axis=0) > 0, "dates", "a value", 3)
    steps, seen = regular_steps(series.days), series.seen
    departures = np.nan_to_num(
        series.values - np.nanmean(series.values, axis=1, keepdims=True, dtype=float)
    )
    by_lag = []
    with arithmetic():
        for lag in range(1, min(lags, steps[-1]) + 1):
            first = np.flatnonzero(np.isin(steps + lag, steps))
            second = np.searchsorted(steps, steps[first] + lag)
            x, y = departures[:, first] * seen[:, second], departures[:, second] * seen[:, first]
            pairs = (seen[:, first] & seen[:, second]).sum()
            by_lag.append((np.vdot(x, y) / np.sqrt(np.vdot(x, x) * np.vdot(y, y)), pairs))
    values, pairs = np.array(by_lag).T
    days = _step_days(series.days, steps) * np.arange(1, len(by_lag) + 1)
    return labelled(
        series, {"lag": ("lag", days, {"units": "days"})},
        autocorrelation=(("lag",), values, "autocorrelation", "1"),
        pairs=(("lag",), pairs.astype(int), "pairs of values", "1"),
    )  # fmt: skip
