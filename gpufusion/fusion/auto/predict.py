"""Predictive moments of the ``auto`` preset."""

import numpy as np
import xarray as xr
from scipy.linalg import cho_factor, cho_solve

from gpufusion.backend import Array, Backend, CurveSystem
from gpufusion.bases.time import curve_statistics
from gpufusion.fusion.auto.covariate import Part, PixelCurves
from gpufusion.fusion.auto.terms import SLOPE_CORRECTION, AutoTerms
from gpufusion.fusion.predict import CurvePredictor
from gpufusion.mcmc.moves import project
from gpufusion.prepare.problem import Places, Problem


class AutoPredictor(CurvePredictor):
    def __init__(
        self, problem: Problem, stored: xr.Dataset, days: np.ndarray, backend: Backend
    ) -> None:
        super().__init__(problem, stored, days, backend)
        self.terms, seen_days = AutoTerms.from_dataset(stored), problem.response_days
        self.lake_parts = self.terms.covariate.lake_parts(days)
        self.seen_lake_parts = self.terms.covariate.lake_parts(seen_days)
        self.typical_lost = (
            self.fields["intercept"].lost_variance(self.points(problem.sites)).mean()
        )
        self.lake, self.daily = self.upload("lake"), self.upload("daily")
        self.sizes = {
            name: (self.upload(f"{name}_field"), self.upload(f"{name}_slope"))
            for name in self.terms.patterns
        }
        self._krige_lake()

        # The daily field is known on the response's dates, and on others has its prior.
        date = np.minimum(np.searchsorted(seen_days, days), len(seen_days) - 1)
        self.sampled = seen_days[date] == days
        daily = stored["daily"].values[:, date[self.sampled]].astype(float).transpose(1, 0, 2)
        self.daily_mean = np.zeros((len(days), daily.shape[2]))
        self.daily_mean[self.sampled] = daily.mean(axis=1)
        self.daily_deviation = backend.to_device(daily - daily.mean(axis=1, keepdims=True))

    def _krige_lake(self) -> None:
        level, seen_days = self.fields["intercept"].level_variance, self.problem.response_days
        known = cho_factor(self.terms.lake_covariance(self.basis, level, seen_days, seen_days))
        cross = self.terms.lake_covariance(self.basis, level, seen_days, self.days)
        weights = cho_solve(known, cross)
        prior = self.terms.lake_variance(self.basis, level, self.days)
        draws = self.stored["lake"].values @ weights
        self.lake_mean = draws.mean(axis=0)
        self.lake_deviation = self.backend.to_device((draws - self.lake_mean).T[:, :, None])
        self.lake_variance = np.maximum(prior - (weights * cross).sum(axis=0), 0.0)
        # How far each date is from being settled by the response: 0 on its dates, 1 in long gaps.
        self.unsettled = np.minimum(self.lake_variance / (prior - 1.0), 1.0)

    def _covariate_variance(self, parts: list[Part], seen: bool) -> np.ndarray:
        """What gaps in the covariate add. The fitted variances already hold their usual share."""
        terms = self.terms
        excess = [
            (slope**2 + slope_variance) * np.maximum(part.variance - typical, 0.0)
            for part, slope, slope_variance, typical in zip(
                parts, terms.slopes, terms.slope_variances, terms.typical_variances, strict=True
            )
        ]
        # The sampler corrects the first three slopes, but takes the last two from the pilot.
        unsampled = sum(terms.slope_variances[k] * parts[k].mean ** 2 for k in (3, 4))
        offset = 0.0 if seen else excess[2]
        return self.unsettled * (excess[0] + excess[1]) + offset + excess[3] + excess[4] + unsampled

    def _prior_mean(self, places: Places, curves: PixelCurves, basis: Array) -> Array:
        """The coefficients (S, m, n) before each site's own scatter."""
        put, terms = self.backend.to_device, self.terms
        mean = project(self.weights["intercept"], basis)
        slope = self.field("slope", self.points(places))
        slope *= put(terms.covariate.slope_coefficients(curves, self.basis))
        mean += slope
        sizes = []
        for name, (field, correction) in self.sizes.items():
            size = field @ basis
            if name == "offset":
                size += correction * put(
                    SLOPE_CORRECTION * (curves.offset.mean.T - terms.mean_offset)
                )
            if places.site[0] >= 0:
                size += put(self.stored[f"{name}_site"].values[:, places.site].astype(float))
            sizes.append(size)
        mean += put(np.array(list(terms.patterns.values())).T) @ self.xp.stack(sizes, axis=1)
        return mean

    def _condition(
        self, places: Places, curves: PixelCurves, basis: Array, mean: Array
    ) -> tuple[Array, np.ndarray]:
        put, terms, problem = self.backend.to_device, self.terms, self.problem
        response, count = problem.response_at(places.site)
        parts = [*self.seen_lake_parts, *terms.covariate.pixel_parts(curves, problem.response_days)]
        left = (response - terms.centre) / terms.scale - terms.explained(parts)
        gram, score = map(
            put, curve_statistics(self.response_design, self.basis.bands, left, count)
        )
        dated = project(self.daily, basis)
        dated += self.lake[:, :, None]
        dated *= put(count.T)
        score = score - put(self.response_design.T) @ dated
        return self.condition(CurveSystem(gram, score, mean, self.precisions()))

    def _unseen_variance(self, lost: np.ndarray) -> np.ndarray:
        """Of the terms that only a site's own data could settle, (n, T)."""
        curves = [("intercept", "coefficient", (self.design**2).sum(axis=1))]
        for name, coefficients in self.terms.patterns.items():
            curves.append((f"{name}_field", f"{name}_site", (self.design @ coefficients) ** 2))
        variance = lost * self.mean_variance("daily")
        for field, site, shape in curves:
            variance = (
                variance + (lost * self.mean_variance(field) + self.mean_variance(site)) * shape
            )
        return variance

    def moments(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        terms, field, points = self.terms, self.fields["intercept"], self.points(places)
        seen, at_places = places.site[0] >= 0, field.evaluate(points)
        basis = self.backend.to_device(at_places)
        pixel_curves = terms.covariate.pixel_curves(
            self.backend, self.problem.covariate[places.pixel]
        )
        curves = self._prior_mean(places, pixel_curves, basis)
        if seen:
            curves, covariance = self._condition(places, pixel_curves, basis, curves)
            variance = self.curve_variance(covariance)
        else:
            # The sites' own terms have absorbed what the knots lose at a typical site.
            lost = np.maximum(field.lost_variance(points) - self.typical_lost, 0.0)
            variance = self._unseen_variance(lost[:, None])

        squares = []
        for dates, deviation in self.deviations(curves):
            deviation += self.lake_deviation[dates]
            first = int(self.sampled[: dates.start].sum())
            for k, row in enumerate(np.flatnonzero(self.sampled[dates]).tolist()):
                deviation[row] += self.daily_deviation[first + k] @ basis
            squares.append(self.squares(deviation))

        parts = [*self.lake_parts, *terms.covariate.pixel_parts(pixel_curves, self.days)]
        mean = self.mean_curve(curves) + self.lake_mean + (self.daily_mean @ at_places).T
        mean += terms.explained(parts)
        variance += self.spread(squares) + self.lake_variance + self.mean_variance("response")
        variance += np.outer((at_places**2).sum(axis=0), ~self.sampled) * self.mean_variance(
            "daily"
        )
        variance += self._covariate_variance(parts, seen)
        return terms.centre + terms.scale * mean, terms.scale**2 * variance
