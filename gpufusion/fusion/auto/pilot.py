"""A quick fit of the ``auto`` model's covariance, to choose ranges, basis size and priors.

It maximises the Gaussian likelihood, under weak priors. A small data set is used whole. A large
one is stood in for by a few blocks of observations, so the cost is bounded. The blocks depend
only on where the data lie, never on the seed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import chdtrc, erfcinv

from gpufusion.bases.space import correlation, range_factor
from gpufusion.fusion.auto.covariance import (
    FIELD,
    LAKE,
    SITE,
    TERMS,
    Parameters,
    lag_covariances,
    lag_shapes,
    lags,
)
from gpufusion.prepare.geometry import diameter, spacing

_WHOLE, _BLOCK = 640, 320
# Sites per block, and dates per run of consecutive dates. Narrow blocks see long lags and wide
# ones see space.
_LAYOUTS = ((4, 10_000), (24, 4), (8, 12), (40, 2), (3, 24), (16, 6), (6, 10_000), (32, 1))
MOST_BASIS_FUNCTIONS = 100


class Sample(NamedTuple):
    """The observations of one block, sorted by date."""

    sites: np.ndarray  # (N,)
    dates: np.ndarray  # (N,)


class Pilot(NamedTuple):
    parameters: Parameters
    slopes: np.ndarray  # (K,): on the regressors
    slope_covariance: np.ndarray  # (K, K): of that estimate
    p_value: float  # of the hypothesis that every slope is zero


def _usual_gap(days: np.ndarray) -> float:
    return float(np.median(np.diff(days))) if len(days) > 1 else 1.0


def choose_samples(seen: np.ndarray, points: np.ndarray, blocks: int = 8) -> list[Sample]:
    """Blocks of the observations in ``seen`` (n, T), whose sites lie at ``points``."""
    if seen.sum() <= _WHOLE:
        return [Sample(*np.nonzero(seen.T)[::-1])]
    rng = np.random.default_rng(0)
    candidates = np.flatnonzero(seen.any(axis=1))
    samples = []
    # More blocks than the data can fill would only count each observation twice.
    for k, (width, run) in enumerate(_LAYOUTS[: min(blocks, -(-seen.sum() // _BLOCK))]):
        order = rng.permutation(candidates)
        if k % 4 == 3:
            # A cluster, for the short distances that a random few seldom include.
            pool = order[: 8 * width]
            order = pool[
                np.linalg.norm(points[pool] - points[pool[0]], axis=1).argsort(kind="stable")
            ]
        enough = np.searchsorted(seen[order[:_BLOCK]].sum(axis=1).cumsum(), _BLOCK) + 1
        sites = order[: max(width, enough)]
        dates = np.flatnonzero(seen[sites].any(axis=0))
        runs = (np.arange(len(dates)) + rng.integers(run)) // run
        dates = dates[rng.permutation(runs[-1] + 1)[runs].argsort(kind="stable")]
        count = np.searchsorted(seen[np.ix_(sites, dates)].sum(axis=0).cumsum(), _BLOCK) + 1
        dates = np.sort(dates[:count])
        date, site = np.nonzero(seen[np.ix_(sites, dates)].T)
        samples.append(Sample(sites[site], dates[date]))
    return samples


class _Pairs:
    """What the covariance between two samples depends on."""

    def __init__(self, data: "PilotData", first: Sample, second: Sample) -> None:
        self.lag = lags(data.days[first.dates], data.days[second.dates])
        self.pattern = np.outer(data.pattern[first.dates], data.pattern[second.dates])
        self.same = np.nonzero(first.sites[:, None] == second.sites)
        (rows, row), (columns, column) = (
            np.unique(s.sites, return_inverse=True) for s in (first, second)
        )
        self.distance = cdist(data.points[rows], data.points[columns])
        self.site_pair = row[:, None] * len(columns) + column
        self.family = data.family

    def correlation(self, decay: float) -> np.ndarray:
        return correlation(self.family, np.minimum(decay * self.distance, 30.0))

    def covariance(
        self, p: Parameters, by_lag: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The covariance, and the field's correlation in space and covariance in time."""
        space = self.correlation(p["decay"]).take(self.site_pair)
        time = by_lag[FIELD].take(self.lag) + p["amplitude_field"] * self.pattern
        total = (1.0 + by_lag[LAKE]).take(self.lag) + space * time
        total[self.same] += by_lag[SITE][self.lag[self.same]]
        total[self.same] += p["amplitude_site"] * self.pattern[self.same]
        return total, space, time


@dataclass(frozen=True)
class PilotData:
    """Standardised values, and what the pilot may use to explain them."""

    values: np.ndarray  # (n, T), NaN in the gaps
    days: np.ndarray  # (T,)
    points: np.ndarray  # (n, dimensions)
    family: str
    span: int  # days that the basis must cover
    pattern: np.ndarray  # (T,): the curve whose amplitude varies by site
    samples: list[Sample]
    regressors: list[np.ndarray]  # (N, K) per sample
    slope_prior: np.ndarray  # (K, K): covariance


class _Objective:
    """The negative log posterior of the log parameters, with the slopes profiled out."""

    def __init__(self, data: PilotData, fixed: Parameters) -> None:
        self.data, self.fixed = data, fixed
        self.pairs = [_Pairs(data, sample, sample) for sample in data.samples]
        self.longest = int(np.ptp(data.days))
        self.prior_precision = np.linalg.inv(data.slope_prior)
        guesses = {name: guess for name, guess in self._guesses().items() if name not in fixed}
        self.names = list(guesses)
        self.centre, self.low, self.high = np.log(np.array(list(guesses.values()))[:, :3]).T
        self.spread = np.array([guess[3] for guess in guesses.values()])

    def _guesses(self) -> dict[str, tuple[float, float, float, float]]:
        """Each parameter's prior centre, bounds, and the spread of its logarithm."""
        data = self.data
        y = np.concatenate([data.values[sample] for sample in data.samples])
        z = np.column_stack([np.ones(len(y)), np.concatenate(data.regressors)])
        left = y - z @ np.linalg.solve(z.T @ z + np.eye(z.shape[1]), z.T @ y)
        total = max(left.var(), 1e-8)
        dates = np.concatenate([sample.dates for sample in data.samples])
        same_day = np.diff(left)[np.diff(dates) == 0]
        local = max(0.5 * np.mean(same_day**2), 1e-8) if len(same_day) > 10 else total / 2
        guesses = {
            name: (0.15 * (total if reach == LAKE else local), 1e-6 * local, 100.0, 2.0)
            for name, (reach, _) in TERMS.items()
        }
        for name in ("amplitude_field", "amplitude_site"):
            guesses[name] = (0.02 * local, *guesses[name][1:])
        gap = _usual_gap(data.days)
        span = max(data.span, 4.0 * gap)
        # Any finer, and the curves could not be told from the terms of the day.
        finest = max(3.0 * gap, span / (MOST_BASIS_FUNCTIONS - 3))
        season = np.sqrt(gap * min(span, 730.0))
        guesses["slow_days"] = (1.5 * season, 2 * gap, 10 * span, 1.0)
        guesses["fast_days"] = (1.5 * gap, 0.2 * gap, span, 1.0)
        guesses["spline_days"] = (np.clip(season, finest, span), finest, span, 1.0)
        extent, factor = diameter(data.points) or 1.0, range_factor(data.family)
        closest = spacing(data.points) or extent
        guesses["decay"] = (
            factor / extent,
            factor / (10 * extent),
            factor / min(closest, extent),
            1.0,
        )
        return guesses

    def parameters(self, logs: np.ndarray) -> Parameters:
        return dict(zip(self.names, np.exp(logs).tolist(), strict=True)) | self.fixed

    def solve(
        self, p: Parameters, by_lag: np.ndarray
    ) -> tuple[list[tuple], np.ndarray, np.ndarray, float]:
        """Each block's inverse and covariance parts; the slopes, their precision, and log |K|."""
        blocks, log_determinant = [], 0.0
        precision, linear = self.prior_precision.copy(), np.zeros(len(self.prior_precision))
        for pairs, sample, z in zip(
            self.pairs, self.data.samples, self.data.regressors, strict=True
        ):
            total, space, time = pairs.covariance(p, by_lag)
            total.flat[:: len(total) + 1] += 1e-10 * total[0, 0]
            factor = lapack.dpotrf(total.T, lower=True, overwrite_a=True)[0]
            log_determinant += 2 * np.log(np.abs(factor.diagonal())).sum()
            half = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
            inverse = half + half.T
            inverse.flat[:: len(total) + 1] /= 2
            weighted = inverse @ z
            precision += z.T @ weighted
            linear += self.data.values[sample] @ weighted
            blocks.append((inverse, space, time))
        return blocks, np.linalg.solve(precision, linear), precision, log_determinant

    def __call__(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        p, data = self.parameters(logs), self.data
        shapes = lag_shapes(p, self.longest)
        blocks, slopes, _, value = self.solve(p, lag_covariances(p, shapes))
        value += slopes @ self.prior_precision @ slopes
        # The gradient is sum(W * dK) for W = K^-1 - aa', gathered by reach and lag.
        by_lag, by_pattern = np.zeros((3, self.longest + 1)), np.zeros(3)
        gradient = dict.fromkeys(p, 0.0)
        for (inverse, space, time), pairs, sample, z in zip(
            blocks, self.pairs, data.samples, data.regressors, strict=True
        ):
            left = data.values[sample] - z @ slopes
            a = inverse @ left
            value += left @ a
            w = inverse - np.outer(a, a)
            for reach, weight, where in (
                (LAKE, w, ...),
                (FIELD, w * space, ...),
                (SITE, w, pairs.same),
            ):
                part = weight[where].ravel()
                by_lag[reach] += np.bincount(pairs.lag[where].ravel(), part, self.longest + 1)
                by_pattern[reach] += part @ pairs.pattern[where].ravel()
            above, below = (pairs.correlation(p["decay"] * np.exp(h)) for h in (1e-4, -1e-4))
            slope = (above - below) / 2e-4
            gradient["decay"] += np.vdot(w * time, slope.take(pairs.site_pair))
        for name, (reach, kind) in TERMS.items():
            shape = shapes.get(kind)
            gradient[name] = p[name] * (
                by_lag[reach] @ shape.values if shape else by_pattern[reach]
            )
            if shape and shape.scale:
                gradient[shape.scale] += p[name] * (by_lag[reach] @ shape.derivative)
        standard = (logs - self.centre) / self.spread
        total = 0.5 * np.array([gradient[name] for name in self.names]) + standard / self.spread
        return 0.5 * (value + standard @ standard), total

    def result(self, logs: np.ndarray) -> Pilot:
        p, data = self.parameters(logs), self.data
        by_lag = lag_covariances(p, lag_shapes(p, self.longest))
        blocks, slopes, precision, _ = self.solve(p, by_lag)
        # Blocks share sites and dates, so the slopes' covariance needs the sandwich form.
        filling = precision - self.prior_precision
        weighted = [block[0] @ z for block, z in zip(blocks, data.regressors, strict=True)]
        for a in range(len(weighted) if len(slopes) else 0):
            for b in range(a):
                between = _Pairs(data, data.samples[a], data.samples[b]).covariance(p, by_lag)[0]
                cross = weighted[a].T @ between @ weighted[b]
                filling += cross + cross.T
        bread = np.linalg.inv(precision)
        covariance = bread @ (filling + self.prior_precision) @ bread
        return Pilot(p, slopes, covariance, _score_test(precision @ slopes, filling))


def _score_test(score: np.ndarray, covariance: np.ndarray) -> float:
    """The p-value of a zero-mean normal ``score``, in the directions that the data inform."""
    values, vectors = np.linalg.eigh(covariance)
    informed = values > 1e-6 + 1e-9 * values.sum()
    statistic = ((score @ vectors)[informed] ** 2 / values[informed]).sum()
    return float(chdtrc(max(informed.sum(), 1), statistic))


def fit_pilot(data: PilotData, fixed: Parameters) -> Pilot:
    """Fit every parameter that is not ``fixed``."""
    objective = _Objective(data, fixed)
    start = np.clip(objective.centre, objective.low, objective.high)
    found = minimize(
        objective,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=list(zip(objective.low, objective.high, strict=True)),
        options={"maxfun": 60, "gtol": 0.2, "ftol": 0.0, "maxcor": 30},
    )
    return objective.result(found.x)


def basis_size(p: Parameters, days: np.ndarray, span: int) -> int:
    """The number of cubic B-splines that can follow the curves which the pilot found.

    The pilot's stand-in for splines has a little power at frequencies that they cannot show,
    erfc(1.45 x refinement) of it. Where the curves dwarf the noise that matters, and the knots
    go closer until it is a twentieth of the noise.
    """
    allowed = 0.05 * (p["response"] + p["daily"]) / (p["intercept"] + p["coefficient"])
    refinement = max(float(erfcinv(min(allowed, 1.0))) / 1.45, 1.0)
    apart = max(p["spline_days"] / refinement, 2 * _usual_gap(days))
    return int(np.clip(round(span / apart) + 3, 4, MOST_BASIS_FUNCTIONS))
