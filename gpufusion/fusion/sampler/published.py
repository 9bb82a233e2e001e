"""Predictive moments and joint draws of the published model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpufusion.backend import Array, CurveSystem
from gpufusion.backend.base import Normals
from gpufusion.bases.time import curve_statistics
from gpufusion.fusion.sampler.model import COVARIATE_PRIOR_PRECISION, numbered
from gpufusion.fusion.sampler.moments import CurvePredictor, Drawer
from gpufusion.mcmc.moves import project
from gpufusion.output.predictive import NORMAL, Tails
from gpufusion.prepare.problem import Places


class Seen(NamedTuple):
    """One source at n places, as a `CurveSystem` takes it."""

    gram: Array
    score: Array


class PublishedPredictor(CurvePredictor):
    def _covariates(self, places: Places) -> list[tuple[Seen, float]]:
        """Each with the mean precision of its noise."""
        problem, covariates = self.problem, []
        for k, (layer, values) in enumerate(
            zip(problem.layers, problem.covariates_at(places), strict=True)
        ):
            statistics = curve_statistics(self.basis.evaluate(layer.days), self.basis.bands, values)
            precision = 1 / self.mean_variance(numbered("covariate", k))
            covariates.append((Seen(*map(self.backend.to_device, statistics)), precision))
        return covariates

    def _fields(self, places: Places) -> Callable[[slice], list[Array]]:
        """What gives some stored draws' intercept and slopes, (S, m, n) each."""
        points, put = self.points(places), self.backend.to_device
        functions = {name: put(field.evaluate(points)) for name, field in self.fields.items()}

        def at(k: slice) -> list[Array]:
            intercept, *slopes = (
                project(self.weights[name][k], basis) for name, basis in functions.items()
            )
            return [intercept, *(1.0 + slope for slope in slopes)]

        return at

    def _site_systems(self, places: Places) -> Callable[[slice], CurveSystem]:
        """What gives the conditional of the sites' curves, for some stored draws."""
        put = self.backend.to_device
        fields = self._fields(places)
        precisions = self.precisions()
        response = self.problem.response_at(places.site)
        gram, score = map(put, curve_statistics(self.response_design, self.basis.bands, *response))
        first = self._covariates(places)[0][0]

        def at(k: slice) -> CurveSystem:
            intercept, slope, *others = fields(k)
            # The first covariate's curves are integrated out, and the others' were drawn.
            for index, other in enumerate(others, 1):
                drawn = self.stored[numbered("covariate", index)].values[k][:, :, places.site]
                intercept += other * put(drawn.astype(float))
            return CurveSystem(gram, score, intercept, precisions[:, k], slope, *first)

        return at

    def _covariate_systems(self, places: Places) -> list[CurveSystem]:
        """Where the response was never seen, each d comes from its covariate alone."""
        systems = []
        for seen, precision in self._covariates(places):
            # d stands in the place of c, with the covariate's noise for p_y and its prior for p_c.
            precisions = np.array([precision, *[COVARIATE_PRIOR_PRECISION] * 3])[:, None]
            systems.append(CurveSystem(*seen, 0.0 * seen.score, self.backend.to_device(precisions)))
        return systems

    def _krige(self, places: Places) -> tuple[Array, np.ndarray]:
        """As `condition`, for places that are not sites."""
        backend, points = self.backend, self.points(places)
        curves, *slopes = self._fields(places)(slice(None))
        systems = self._covariate_systems(places)
        lost = {k: f.lost_variance(points) * self.mean_variance(k) for k, f in self.fields.items()}
        total = np.zeros(systems[0].gram.shape)
        total[0] += self.mean_variance("coefficient") + lost["intercept"]
        for index, (slope, system) in enumerate(zip(slopes, systems, strict=True)):
            d, m = backend.solve_curves(system).values[0, 0], slope.shape[1]
            d_covariance = backend.curve_covariance(system)[0]
            covariance = self.xp.zeros(total.shape)
            for k in range(len(total)):
                products = backend.dots(slope[:, k:], slope[:, : m - k], axis=0)
                covariance[k, k:] = products / self.count * d_covariance[k, k:]
            total += backend.to_host(covariance)
            total[0] += lost[numbered("slope", index)] * backend.to_host(d * d + d_covariance[0])
            curves = curves + slope * d
        return curves, total

    def coefficients(self, places: Places) -> tuple[Array, np.ndarray]:
        """Each draw's conditional mean (S, m, n), and the mean conditional covariance (W, m, n)."""
        if places.site[0] < 0:
            return self._krige(places)
        return self.condition(self._site_systems(places)(slice(None)))

    def sample_noise(self, places: Places) -> tuple[np.ndarray, Tails]:
        return np.full((len(places.site), 1), self.mean_variance("response")), NORMAL

    def moments(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        curves, covariance = self.coefficients(places)
        spread = self.spread([self.squares(deviation) for _, deviation in self.deviations(curves)])
        variance = spread + self.curve_variance(covariance) + self.mean_variance("response")
        return self.mean_curve(curves), variance

    def _curve_drawer(self, places: Places) -> Drawer:
        """Of the coefficients (m, n), at sites or else at other places."""
        if places.site[0] >= 0:
            systems = self._site_systems(places)
            return lambda k, normals: self.draw_curves(systems(k), normals)
        grid, fields = self.equation.grid(self.problem, places, self.days), self._fields(places)
        lost = {
            name: field.lost_root(grid, self.backend) for name, field in self.roles.fields.items()
        }
        covariates = self._covariate_systems(places)

        def draw(k: slice, normals: Normals) -> Array:
            curves, *slopes = (values[0] for values in fields(k))
            for values, (name, root) in zip([curves, *slopes], lost.items(), strict=True):
                if root.size:
                    values += self.sd(name, k) * root.apply(normals((root.size, len(values)))).T
            for slope, system in zip(slopes, covariates, strict=True):
                curves += slope * self.draw_curves(system, normals)
            return curves + self.sd("coefficient", k) * normals(curves.shape)

        return draw

    def _drawer(self, places: Places) -> Drawer:
        curves = self.by_kind(places, self._curve_drawer)
        design = self.backend.to_device(self.design)
        return lambda k, normals: curves(k, normals).T @ design.T
