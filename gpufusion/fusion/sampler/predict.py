"""Predictive moments from the Gibbs engine's draws, where the covariate's parts are given."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.linalg import cho_factor, cho_solve

from gpufusion.backend import Array, Backend, CurveSystem
from gpufusion.bases.time import curve_statistics
from gpufusion.fusion.sampler.moments import CurvePredictor
from gpufusion.fusion.sampler.roles import Roles
from gpufusion.fusion.samples import Samples
from gpufusion.fusion.terms import Grid, KnotField, Term
from gpufusion.mcmc.moves import project
from gpufusion.output.predictive import Tails
from gpufusion.prepare.problem import Places, Problem

# The regressors are evaluated for this many times more places at once than the draws are.
_PARTS = 8


def krige_lake(roles: Roles, seen: Grid, wanted: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The lake-wide series on new dates, given its values on the response's.

    Returns the weights (seen dates, T) of those values, and the variance (T,) that is left.
    """
    cross = roles.lake_covariance(seen, wanted)
    weights = cho_solve(cho_factor(roles.lake_covariance(seen, seen)), cross)
    return weights, np.maximum(roles.lake_variance(wanted) - (weights * cross).sum(axis=0), 0.0)


class _AtPlaces(NamedTuple):
    """All that the draws are multiplied by. The places' axis is last."""

    site: np.ndarray  # (n,)
    functions: np.ndarray  # (r, n): the intercept's
    slope_functions: np.ndarray  # (r, n)
    slope_coefficients: np.ndarray  # (m, n)
    pattern_regressors: np.ndarray  # (patterns, n)
    known: np.ndarray  # (the response's dates or none, n): the unsampled part at a site


class SampledPredictor(CurvePredictor):
    def __init__(
        self, problem: Problem, stored: xr.Dataset, days: np.ndarray, backend: Backend
    ) -> None:
        super().__init__(problem, stored, days, backend)
        equation, roles, seen_days = self.equation, self.roles, problem.response_days
        assert roles.daily is not None
        self.part, self.chunk = self.chunk, _PARTS * self.chunk
        self._noise_variance = equation.scaler.scale**2 * self.mean_variance("response")
        self._response, self._count = equation.scaler.standardise(problem.response), problem.count
        if (samples := Samples.from_dataset(stored)) is not None:
            seen, self._count = problem.count > 0, np.zeros(problem.count.shape)
            self._response[seen], self._count[seen] = samples.values, samples.weight
        self.daily_variance = self.mean_variance(roles.daily.name)
        self.lake, self.daily = self.upload("lake"), self.upload(roles.daily.name)
        self.sizes = [
            (self.upload(p.field.name), self.upload(f"{p.name}_slope")) for p in roles.patterns
        ]

        one = problem.sites.take(slice(1))
        weights, self.lake_variance = krige_lake(
            roles, *(equation.grid(problem, one, own) for own in (seen_days, days))
        )
        draws = stored["lake"].values @ weights
        self.lake_mean = draws.mean(axis=0)
        self.lake_deviation = backend.to_device((draws - self.lake_mean).T[:, :, None])

        # The daily field is known on the response's dates, and on others has its prior.
        date = np.minimum(np.searchsorted(seen_days, days), len(seen_days) - 1)
        self.sampled = seen_days[date] == days
        daily = stored[roles.daily.name].values[:, date[self.sampled]].astype(float)
        daily = daily.transpose(1, 0, 2)
        self.daily_mean = np.zeros((len(days), daily.shape[2]))
        self.daily_mean[self.sampled] = daily.mean(axis=1)
        self.daily_deviation = backend.to_device(daily - daily.mean(axis=1, keepdims=True))

    def _curves(self, at: _AtPlaces, functions: Array) -> Array:
        """The coefficients (S, m, n) before each site's own scatter."""
        put, roles = self.backend.to_device, self.roles
        curves = project(self.weights[roles.intercept.name], functions)
        slope = project(self.weights[roles.slope.name], put(at.slope_functions))
        slope *= put(at.slope_coefficients)
        curves += slope
        sizes = []
        for pattern, regressor, (field, correction) in zip(
            roles.patterns, at.pattern_regressors, self.sizes, strict=True
        ):
            size = field @ functions + correction * put(regressor)
            if at.site[0] >= 0:
                size += put(self.stored[pattern.site.name].values[:, at.site].astype(float))
            sizes.append(size)
        shapes = np.array([pattern.coefficients for pattern in roles.patterns])
        curves += put(shapes.T) @ self.xp.stack(sizes, axis=1)
        return curves

    def _at_sites(self, at: _AtPlaces, functions: Array, mean: Array) -> tuple[Array, np.ndarray]:
        """`condition` on the sites' own samples."""
        put, count = self.backend.to_device, self._count[at.site]
        left = self._response[at.site] - at.known.T
        statistics = curve_statistics(self.response_design, self.basis.bands, left, count)
        gram, score = map(put, statistics)
        dated = project(self.daily, functions)
        dated += self.lake[:, :, None]
        dated *= put(count.T)
        score = score - put(self.response_design.T) @ dated
        return self.condition(CurveSystem(gram, score, mean, self.precisions()))

    def _sampled(self, at: _AtPlaces) -> np.ndarray:
        """The mean and variance (2, n, T) of the terms that have draws."""
        functions = self.backend.to_device(at.functions)
        curves, variance = self._curves(at, functions), np.zeros(1)
        if at.site[0] >= 0:
            curves, covariance = self._at_sites(at, functions, curves)
            variance = self.curve_variance(covariance)
        squares = []
        for dates, deviation in self.deviations(curves):
            deviation += self.lake_deviation[dates]
            first = int(self.sampled[: dates.start].sum())
            for k, row in enumerate(np.flatnonzero(self.sampled[dates]).tolist()):
                deviation[row] += self.daily_deviation[first + k] @ functions
            squares.append(self.squares(deviation))
        mean = self.mean_curve(curves) + self.lake_mean + (self.daily_mean @ at.functions).T
        return np.stack([mean, variance + self.spread(squares)])

    def _unseen(self, term: Term, grid: Grid) -> np.ndarray | float:
        """The variance (n, T) of the part of a term that only a site's own data could settle."""
        reach, variance = term.reach, self.mean_variance(term.name)
        share = reach.lost(grid)[:, None] if isinstance(reach, KnotField) else np.ones(1)
        if not share.any():
            return 0.0
        squares = sum(column.values**2 for column in term.columns(grid))
        return variance * share * term.shape.own({}, grid.days)[0] * squares

    def sample_noise(self, places: Places) -> tuple[np.ndarray, Tails]:
        ratio, tails = self.equation.noise.at(places.site)
        return self._noise_variance * ratio[:, None], tails

    def moments(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        equation, roles, seen = self.equation, self.roles, places.site[0] >= 0
        grid = equation.grid(self.problem, places, self.days)
        known = np.empty((len(grid.site), 0))
        if seen:
            own = equation.grid(self.problem, places, self.problem.response_days)
            known = equation.known_mean(own)
        functions, slope_functions = (field.functions(grid) for field in roles.fields.values())
        at = _AtPlaces(
            site=grid.site,
            functions=functions,
            slope_functions=slope_functions,
            slope_coefficients=roles.slope_coefficients(grid),
            pattern_regressors=np.array([pattern.regressor(grid) for pattern in roles.patterns]),
            known=known.T,
        )
        parts = [
            self._sampled(_AtPlaces(*(values[..., k : k + self.part] for values in at)))
            for k in range(0, len(grid.site), self.part)
        ]
        mean, variance = np.concatenate(parts, axis=1)
        mean += equation.known_mean(grid)
        variance += self.lake_variance + equation.error_variance(grid, equation.slopes.mean**2)
        variance += np.outer((functions**2).sum(axis=0), ~self.sampled) * self.daily_variance
        if not seen:
            variance += sum(self._unseen(t, grid) for t in equation.processes if t.variance.free)
        mean, variance = equation.scaler.restore_moments(mean, variance)
        return mean, variance + self.sample_noise(places)[0]
