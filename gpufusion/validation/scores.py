"""Scores of predictions against held-out observations.

A sample that may be censored is known only within its *limits*: what is seen is the true value,
clipped to them. So the forecast is clipped in the same way, and the two are compared. That is a
proper score, as putting the limit in place of the true value is not.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from gpufusion.output.predictive import Predictive

# Values in the arrays that hold every pair of a mixture's parts.
_PAIRS = 2**21
# Gauss-Legendre points for a tail's integral, which ends this many of the widest sds out.
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_FARTHEST = 6.0
# Below this many sds, a normal density and its tail are zero in double precision.
_LEAST_Z = -40.0


class Observed(NamedTuple):
    """(N,) each, or a number for all."""

    values: np.ndarray  # a bound's is its limit
    side: np.ndarray | int = 0  # -1 or 1 for a bound, as in `Problem`
    low: np.ndarray | float = -np.inf  # the limits
    high: np.ndarray | float = np.inf

    def take(self, chosen: np.ndarray | tuple[np.ndarray, ...]) -> "Observed":
        return Observed._make(np.broadcast_to(part, self.values.shape)[chosen] for part in self)


def observed_within(values: np.ndarray, side: np.ndarray | None) -> Observed:
    """For a response (sites, dates). A number's limits are those of the bounds nearest in time.

    It has none on a side where it lies beyond that bound, as it was then measured another way.
    """
    if side is None:
        return Observed(values)
    limits = []
    for sign in (-1, 1):
        bounds = pd.DataFrame(np.where(side == sign, values, np.nan))
        # The site's own if it has any, and else the lake's.
        lake = bounds.median().ffill().bfill().to_numpy()
        near = bounds.ffill(axis=1).bfill(axis=1).to_numpy()
        near = np.where(np.isnan(near), lake, near)
        limits.append(np.where(sign * (near - values) >= 0, near, sign * np.inf))
    return Observed(values, side, *limits)


def _mean_excess(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The mean of ``max(X, 0)`` for a normal X."""
    z = np.clip(mean / sd, _LEAST_Z, None)
    return sd * (z * ndtr(z) + np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi))


def _squared_tail(limit: np.ndarray, shares: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """The integral of F(x)^2 below ``limit`` (N,), for mixtures (N, J) about zero."""
    narrow = sds.min(axis=1, keepdims=True)
    # Even steps in asinh(x) follow both the narrow parts and the wide.
    first = np.arcsinh(-_FARTHEST * sds.max(axis=1, keepdims=True) / narrow)
    half = np.maximum(np.arcsinh(limit[:, None] / narrow) - first, 0.0) / 2
    integral = np.zeros(len(limit))
    for point, weight in zip(_POINTS, _WEIGHTS, strict=True):
        angle = first + half * (1 + point)
        below = (shares * ndtr(narrow * np.sinh(angle) / sds)).sum(axis=1)
        integral += weight * below**2 * (half * narrow * np.cosh(angle))[:, 0]
    return integral


def _scores(observed: Observed, predictive: Predictive) -> dict[str, np.ndarray]:
    shares, sds = predictive.mixture()
    values, low, high = (
        np.asarray(x - predictive.mean) for x in (observed.values, observed.low, observed.high)
    )

    def mixed(parts: np.ndarray) -> np.ndarray:
        return np.asarray((shares * parts).sum(axis=1))

    # CRPS is E|X - y| - E|X - X'| / 2 (Gneiting and Raftery 2007).
    apart = np.sqrt(sds[:, :, None] ** 2 + sds[:, None] ** 2) @ shares[:, :, None]
    crps = mixed(2 * _mean_excess(values[:, None], sds)) - values
    crps -= mixed(apart[:, :, 0]) / np.sqrt(2 * np.pi)
    error = -values
    for sign, limit in ((1, low), (-1, -high)):
        if (rows := np.isfinite(limit)).any():
            crps[rows] -= _squared_tail(limit[rows], shares[rows], sds[rows])
            lift = _mean_excess(limit[rows, None], sds[rows])
            error[rows] += sign * (shares[rows] * lift).sum(axis=1)

    # A bound is covered with the probability that the true value beyond it is.
    below = mixed(ndtr(values[:, None] / sds))
    beyond = np.maximum(np.where(np.asarray(observed.side) < 0, below, 1 - below), 1e-300)
    scores = {"error": error, "crps": crps, "width": 2 * predictive.half_width()}
    for name, level in (("coverage", 0.95), ("coverage_50", 0.5)):
        inside = np.clip(beyond - (1 - level) / 2, 0.0, level) / beyond
        scores[name] = np.where(observed.side, inside, np.abs(below - 0.5) <= level / 2)
    return scores


def sample_scores(observed: Observed, predicted: Predictive | np.ndarray) -> pd.DataFrame:
    """A row for each of N samples. A plain array is a forecast with no spread."""
    if not isinstance(predicted, Predictive):
        error = np.clip(predicted, observed.low, observed.high) - observed.values
        lacking = dict.fromkeys(("coverage", "coverage_50", "width"), np.nan)
        return pd.DataFrame({"error": error, "crps": np.abs(error), **lacking})
    count, parts = len(observed.values), max(len(tails.shares) for tails in predicted.tails)
    runs = np.array_split(np.arange(count), count * parts**2 // _PAIRS + 1)
    tables = [pd.DataFrame(_scores(observed.take(run), predicted.take(run))) for run in runs]
    return pd.concat(tables, ignore_index=True)


def overall(samples: pd.DataFrame) -> dict[str, float]:
    """RMSPE, bias, the 95% interval's coverage and mean width, and CRPS."""
    error = samples["error"].to_numpy()
    means = {"rmspe": np.sqrt(np.mean(error**2)), "bias": error.mean()}
    means |= {name: samples[name].to_numpy().mean() for name in ("coverage", "width", "crps")}
    return {name: float(value) for name, value in means.items()}


def score(observed: np.ndarray, mean: np.ndarray, sd: np.ndarray | None) -> dict[str, float]:
    """`overall`, for numbers (N,) and normal forecasts. Without ``sd`` those are points."""
    return overall(
        sample_scores(Observed(observed), mean if sd is None else Predictive(mean, sd**2))
    )
