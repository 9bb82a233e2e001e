"""Predictive moments of NSD, from stored draws of the fields and precisions.

Given one draw, a location's curves are Gaussian, so their mean and variance are computed and not
simulated. Prediction therefore uses no random numbers, and a place and date get the same answer
whatever else is asked for.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from gpufusion.backend import Array, Backend, CurveSystem
from gpufusion.backend.base import by_chain
from gpufusion.bases.time import curve_statistics, variance_weights
from gpufusion.fusion.sampler.model import COVARIATE_PRIOR_PRECISION, numbered
from gpufusion.fusion.sampler.roles import Roles
from gpufusion.fusion.spatial import coordinates
from gpufusion.fusion.terms import storage
from gpufusion.mcmc.moves import project
from gpufusion.prepare.problem import Places, Problem

# Dates evaluated at once. Each run of them touches only a few B-splines.
_DATE_RUN = 16
# The conditional variance changes little between draws, so this many are enough for it.
_VARIANCE_DRAWS = 100


class CurvePredictor(ABC):
    """What the Gibbs engine's predictors share. S is the number of stored draws."""

    def __init__(
        self, problem: Problem, stored: xr.Dataset, days: np.ndarray, backend: Backend
    ) -> None:
        self.problem, self.stored, self.backend, self.xp = problem, stored, backend, backend.xp
        self.equation = storage.from_dataset(stored)
        self.roles = Roles.of(self.equation)
        self.basis = self.roles.basis
        self.fields = {name: field.basis for name, field in self.roles.fields.items()}
        self.weights = {name: self.upload(name) for name in self.fields}
        self.days, self.design = days, self.basis.evaluate(days)
        self.response_design = self.basis.evaluate(problem.response_days)
        self.variance_weights = variance_weights(self.design, self.basis.bands)
        self.draws = stored.sizes["draw"]
        self.chunk = max(2**20 // (self.draws * max(self.basis.size, _DATE_RUN)), 32)

    @abstractmethod
    def moments(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance (n, T) of a new observation, on the transformed scale.

        The response was seen at all of ``places`` or at none.
        """

    def upload(self, name: str) -> Array:
        return self.backend.to_device(self.stored[name].values.astype(float))

    def mean_variance(self, name: str) -> float:
        """The posterior mean of a precision's inverse."""
        return float((1 / self.stored[f"{name}_precision"].values).mean())

    def points(self, places: Places) -> np.ndarray:
        return coordinates(self.problem, places.xy, self.equation.in_km)

    def field(self, name: str, points: np.ndarray) -> Array:
        """A field's draws (S, m, n)."""
        return project(
            self.weights[name], self.backend.to_device(self.fields[name].evaluate(points))
        )

    def precisions(self) -> Array:
        """The (4, S) precisions of a `CurveSystem`."""
        vague = np.full(self.draws, COVARIATE_PRIOR_PRECISION)
        names = (f"{name}_precision" for name in ("response", self.roles.scatter.name, "covariate"))
        rows = [self.stored[name].values if name in self.stored else vague for name in names]
        return self.backend.to_device(np.stack([*rows, vague]))

    def condition(self, system: CurveSystem) -> tuple[Array, np.ndarray]:
        """Each draw's conditional mean (S, m, n), and the mean conditional covariance (W, m, n)."""
        some = slice(None, None, max(self.draws // _VARIANCE_DRAWS, 1))
        parts = {name: part for name, part in system._asdict().items() if part is not None}
        thinned = CurveSystem(
            **{k: (by_chain(v) if k.endswith("gram") else v)[some] for k, v in parts.items()}
        )._replace(precisions=system.precisions[:, some])
        covariance = self.backend.curve_covariance(thinned).mean(axis=0)
        return self.backend.solve_curves(system).values[0], self.backend.to_host(covariance)

    def curve_variance(self, covariance: np.ndarray) -> np.ndarray:
        """Banded covariance (W, m, n) to variance (n, T)."""
        return (self.variance_weights @ covariance.reshape(-1, covariance.shape[-1])).T

    def deviations(self, curves: Array) -> Iterator[tuple[slice, Array]]:
        """The draws' values (dates, S, n) about their mean, for each run of dates."""
        _, m, n = curves.shape
        centred = self.xp.ascontiguousarray((curves - curves.mean(axis=0)).transpose(1, 0, 2))
        for first in range(0, len(self.days), _DATE_RUN):
            dates = slice(first, first + _DATE_RUN)
            used = np.flatnonzero(self.design[dates].any(axis=0))
            rows = slice(int(used[0]), int(used[-1]) + 1)
            design = self.backend.to_device(self.design[dates, rows])
            yield dates, (design @ centred.reshape(m, -1)[rows]).reshape(-1, self.draws, n)

    def spread(self, deviations: list[Array]) -> np.ndarray:
        """The variance (n, T) over draws, from each run's `squares`."""
        return self.backend.to_host(self.xp.concatenate(deviations)).T / max(self.draws - 1, 1)

    def squares(self, deviation: Array) -> Array:
        return self.xp.einsum("tsn,tsn->tn", deviation, deviation)

    def mean_curve(self, curves: Array) -> np.ndarray:
        return (self.design @ self.backend.to_host(curves.mean(axis=0))).T


class Slope(NamedTuple):
    """One covariate at n places."""

    values: Array  # (S, m, n): the slope's draws
    gram: Array  # as in a `Series`
    score: Array
    precision: float  # of its noise


class PublishedPredictor(CurvePredictor):
    def _slopes(self, places: Places, points: np.ndarray) -> list[Slope]:
        problem, found = self.problem, []
        for k, (layer, values) in enumerate(
            zip(problem.layers, problem.covariates_at(places), strict=True)
        ):
            statistics = curve_statistics(self.basis.evaluate(layer.days), self.basis.bands, values)
            gram, score = map(self.backend.to_device, statistics)
            precision = 1 / self.mean_variance(numbered("covariate", k))
            found.append(
                Slope(1.0 + self.field(numbered("slope", k), points), gram, score, precision)
            )
        return found

    def moments(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        put, points = self.backend.to_device, self.points(places)
        intercept, slopes = self.field("intercept", points), self._slopes(places, points)
        if places.site[0] >= 0:
            response = self.problem.response_at(places.site)
            gram, score = map(
                put, curve_statistics(self.response_design, self.basis.bands, *response)
            )
            # The first covariate's curves are integrated out, and the others' were drawn.
            for k, slope in enumerate(slopes[1:], 1):
                drawn = self.stored[numbered("covariate", k)].values[:, :, places.site]
                intercept += slope.values * put(drawn.astype(float))
            system = CurveSystem(gram, score, intercept, self.precisions(), *slopes[0][:3])
            curves, covariance = self.condition(system)
        else:
            curves, covariance = self.krige(points, intercept, slopes)
        spread = self.spread([self.squares(deviation) for _, deviation in self.deviations(curves)])
        variance = spread + self.curve_variance(covariance) + self.mean_variance("response")
        return self.mean_curve(curves), variance

    def krige(
        self, points: np.ndarray, intercept: Array, slopes: list[Slope]
    ) -> tuple[Array, np.ndarray]:
        """Where the response was never seen, each d comes from its covariate alone."""
        backend, curves = self.backend, intercept
        lost = {k: f.lost_variance(points) * self.mean_variance(k) for k, f in self.fields.items()}
        total = np.zeros(slopes[0].gram.shape)
        total[0] += self.mean_variance("coefficient") + lost["intercept"]
        for index, (slope, gram, score, p_x) in enumerate(slopes):
            precisions, m = np.array([p_x, *[COVARIATE_PRIOR_PRECISION] * 3]), gram.shape[1]
            system = CurveSystem(gram, score, 0.0 * score, backend.to_device(precisions[:, None]))
            d = backend.solve_curves(system).values[0, 0]
            d_covariance = backend.curve_covariance(system)[0]
            covariance = self.xp.zeros(gram.shape)
            for k in range(len(gram)):
                products = (
                    self.xp.einsum("sjn,sjn->jn", slope[:, k:], slope[:, : m - k]) / self.draws
                )
                covariance[k, k:] = products * d_covariance[k, k:]
            total += backend.to_host(covariance)
            total[0] += lost[numbered("slope", index)] * backend.to_host(d * d + d_covariance[0])
            curves = curves + slope * d
        return curves, total
