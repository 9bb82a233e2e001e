"""Moments and joint draws from the Gibbs engine's draws, where the covariate's parts are given."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.linalg import cho_factor, cho_solve

from gpufusion.backend import Array, Backend, CurveSystem
from gpufusion.backend.base import Normals
from gpufusion.bases.roots import scattering
from gpufusion.bases.time import curve_statistics
from gpufusion.fusion.auto.stored import cloud_errors, continued
from gpufusion.fusion.sampler.moments import CurvePredictor, Drawer
from gpufusion.fusion.sampler.roles import Roles
from gpufusion.fusion.sampler.unsampled import lake_drawer, open_drawer
from gpufusion.fusion.samples import Samples
from gpufusion.fusion.terms import Grid, KnotField, Term
from gpufusion.fusion.terms.drawing import in_runs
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
        equation = self.equation
        roles = self.roles
        seen_days = problem.response_days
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
        sampled, wanted = (equation.grid(problem, one, dates) for dates in (seen_days, days))
        self.lake_weights, self.lake_variance = krige_lake(roles, sampled, wanted)
        draws = stored["lake"].values @ self.lake_weights
        self.lake_mean = draws.mean(axis=0)
        self.lake_deviation = backend.to_device((draws - self.lake_mean).T[:, :, None])

        # The basis fades after its end, and the patterns must not. So their sizes get columns too.
        self.ahead = bool(days.max() > problem.stop)
        if self.ahead:
            beyond = [
                p.field.columns(wanted)[0].values[0] - self.design @ p.coefficients
                for p in roles.patterns
            ]
            self.design = np.column_stack([self.design, *(beyond * (days > problem.stop)[None])])

        # The daily field is known on the response's dates, and on others has its prior.
        date = np.minimum(np.searchsorted(seen_days, days), len(seen_days) - 1)
        self.sampled = seen_days[date] == days
        self.sampled_dates = date[self.sampled]
        daily = stored[roles.daily.name].values[:, self.sampled_dates].astype(float)
        daily = daily.transpose(1, 0, 2)
        self.daily_mean = np.zeros((len(days), daily.shape[2]))
        self.daily_mean[self.sampled] = daily.mean(axis=1)
        self.daily_deviation = backend.to_device(daily - daily.mean(axis=1, keepdims=True))

    def _at(self, places: Places, grid: Grid) -> _AtPlaces:
        roles, known = self.roles, np.empty((len(grid.site), 0))
        if places.site[0] >= 0:
            on_response_days = self.equation.grid(self.problem, places, self.problem.response_days)
            known = self.equation.known_mean(on_response_days)
        functions, slope_functions = (field.functions(grid) for field in roles.fields.values())
        return _AtPlaces(
            site=grid.site,
            functions=functions,
            slope_functions=slope_functions,
            slope_coefficients=roles.slope_coefficients(grid),
            pattern_regressors=np.array([pattern.regressor(grid) for pattern in roles.patterns]),
            known=known.T,
        )

    def _curves(self, at: _AtPlaces, functions: Array) -> Callable[[slice], tuple[Array, Array]]:
        """What gives the coefficients (S, m, n) before any scatter, and the patterns' sizes."""
        put, roles = self.backend.to_device, self.roles
        slope_functions, coefficients = put(at.slope_functions), put(at.slope_coefficients)
        regressors = put(at.pattern_regressors)
        shapes = put(np.transpose([pattern.coefficients for pattern in roles.patterns]))

        def of(k: slice) -> tuple[Array, Array]:
            curves = project(self.weights[roles.intercept.name][k], functions)
            slope = project(self.weights[roles.slope.name][k], slope_functions)
            slope *= coefficients
            curves += slope
            sizes = []
            for pattern, regressor, (field, correction) in zip(
                roles.patterns, regressors, self.sizes, strict=True
            ):
                size = field[k] @ functions + correction[k] * regressor
                if at.site[0] >= 0:
                    size += put(self.stored[pattern.site.name].values[k][:, at.site].astype(float))
                sizes.append(size)
            stacked = self.xp.stack(sizes, axis=1)
            curves += shapes @ stacked
            return curves, stacked

        return of

    def _site_systems(
        self, at: _AtPlaces, functions: Array
    ) -> Callable[[slice, Array], CurveSystem]:
        """What gives the conditional on the sites' own samples, about the draws' `_curves`."""
        put, count = self.backend.to_device, self._count[at.site]
        left = self._response[at.site] - at.known.T
        gram, score = map(
            put, curve_statistics(self.response_design, self.basis.bands, left, count)
        )
        design = put(self.response_design.T)
        weight = put(count.T)
        precisions = self.precisions()

        def of(k: slice, mean: Array) -> CurveSystem:
            dated = project(self.daily[k], functions)
            dated += self.lake[k][:, :, None]
            dated *= weight
            return CurveSystem(gram, score - design @ dated, mean, precisions[:, k])

        return of

    def _sampled(self, at: _AtPlaces) -> np.ndarray:
        """The mean and variance (2, n, T) of the terms that have draws."""
        functions, every = self.backend.to_device(at.functions), slice(None)
        curves, sizes = self._curves(at, functions)(every)
        variance = np.zeros(1)
        if at.site[0] >= 0:
            curves, covariance = self.condition(self._site_systems(at, functions)(every, curves))
            variance = self.curve_variance(covariance)
        if self.ahead:
            curves = self.xp.concatenate([curves, sizes], axis=1)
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
        return variance * share * term.shape.diagonal({}, grid.days)[0] * squares

    def sample_noise(self, places: Places) -> tuple[np.ndarray, Tails]:
        ratio, tails = self.equation.noise.at(places.site)
        return self._noise_variance * ratio[:, None], tails

    def moments(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        equation = self.equation
        roles = self.roles
        seen = places.site[0] >= 0
        grid = equation.grid(self.problem, places, self.days)
        at = self._at(places, grid)
        parts = [
            self._sampled(_AtPlaces(*(values[..., k : k + self.part] for values in at)))
            for k in range(0, len(grid.site), self.part)
        ]
        mean, variance = np.concatenate(parts, axis=1)
        mean += equation.known_mean(grid)
        variance += self.lake_variance + equation.error_variance(grid, equation.slopes.mean**2)
        variance += np.outer((at.functions**2).sum(axis=0), ~self.sampled) * self.daily_variance
        if not seen:
            variance += sum(self._unseen(t, grid) for t in equation.processes if t.variance.free)
        if self.ahead:
            fresh = self.mean_variance(roles.intercept.name) * (at.functions**2).sum(axis=0)
            if seen:
                fresh += self.mean_variance(roles.scatter.name)
            variance += np.outer(fresh, self.basis.fresh(self.days, self.days))
        mean, variance = equation.scaler.restore_moments(mean, variance)
        return mean, variance + self.sample_noise(places)[0]

    def _curve_drawer(self, places: Places) -> Drawer:
        """Of what `design` multiplies, at sites or else at other places."""
        # None of this depends on the date.
        at = self._at(places, self.equation.grid(self.problem, places, self.days[:1]))
        functions = self.backend.to_device(at.functions)
        means = self._curves(at, functions)
        systems = self._site_systems(at, functions) if at.site[0] >= 0 else None

        def draw(k: slice, normals: Normals) -> Array:
            curves, sizes = means(k)
            drawn = curves[0] if systems is None else self.draw_curves(systems(k, curves), normals)
            return self.xp.concatenate([drawn, sizes[0]]) if self.ahead else drawn

        return draw

    def _drawer(self, places: Places) -> Drawer:
        backend, equation = self.backend, continued(self.equation, "joint draws")
        roles, grid = Roles.of(equation), equation.grid(self.problem, places, self.days)
        assert roles.daily is not None
        name, put = roles.daily.name, backend.to_device
        known, excess = in_runs(
            grid,
            lambda some: [
                equation.known_mean(some),
                equation.error_variance(some, equation.slopes.mean**2),
            ],
            backend,
        )
        clouds = cloud_errors(equation, grid, np.broadcast_to(excess, grid.shape), backend)
        known, design = put(known), put(self.design.T)
        curves = self.by_kind(places, self._curve_drawer)
        unsampled = open_drawer(roles, grid, backend)
        lake = lake_drawer(roles, grid, self.problem.response_days, self.lake_weights, backend)
        functions = put(roles.fields[roles.intercept.name].functions(grid).T)
        dates, unknown = put(self.sampled_dates), put(1.0 * ~self.sampled)
        onto_days = scattering(np.flatnonzero(self.sampled), len(self.days), backend)

        def draw(k: slice, normals: Normals) -> Array:
            daily = onto_days(self.daily[k.start].take(dates, axis=0).T)
            daily += self.sd(name, k) * unknown * normals(daily.shape)
            total = curves(k, normals).T @ design + functions @ daily + known
            total += lake(self.lake[k], normals) + clouds(normals)
            for term, values in unsampled(normals):
                total += self.sd(term, k) * values
            return total

        return draw
