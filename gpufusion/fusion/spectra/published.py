"""Predictive moments of the published model for spectra."""

import numpy as np
import xarray as xr

from gpufusion.backend import Array, Backend, CurveSystem
from gpufusion.bases.spectrum import surface_variance
from gpufusion.fusion.sampler.model import COVARIATE_PRIOR_PRECISION, Likelihood, Spectra, weigh
from gpufusion.fusion.sampler.moments import PublishedPredictor, Slope
from gpufusion.fusion.sampler.statistics import band_statistics
from gpufusion.fusion.terms import Surface
from gpufusion.prepare.problem import Places, Problem
from gpufusion.prepare.wavelengths import linear_weights

# Each draw costs a wide banded factorisation per place. This many leave a twentieth of an sd.
_DRAWS = 400
# Values in the draws' Gram matrices that exist at once.
_GRAM_VALUES = 2**22


class TensorPredictor(PublishedPredictor):
    def __init__(
        self, problem: Problem, stored: xr.Dataset, days: np.ndarray, backend: Backend,
        wavelengths: np.ndarray,
    ) -> None:  # fmt: skip
        every = stored.sizes["draw"]
        stored = stored.isel(draw=np.arange(min(every, _DRAWS)) * every // min(every, _DRAWS))
        super().__init__(problem, stored, days, backend)
        shape = self.roles.intercept.shape
        assert isinstance(shape, Surface)
        self.spectral = shape.spectral
        self.spectral_design = self.spectral.evaluate(wavelengths)
        between = linear_weights(problem.bands("response"), wavelengths)
        self.noise = (1 / (stored["response_precision"].values @ between)).mean(axis=0)
        values = self.draws * self.basis.bands * self.basis.size * self.spectral.size**2
        self.chunk = max(_GRAM_VALUES // values // 8, 1) * 8

    def _likelihood(
        self, role: str, precision: Array, values: np.ndarray, count: np.ndarray | None = None
    ) -> Likelihood:
        put, days = self.backend.to_device, getattr(self.problem, f"{role}_days")
        gram, score = map(put, band_statistics(self.basis, days, values, count))
        design = put(self.spectral.evaluate(self.problem.bands(role)))
        return weigh(self.backend, Spectra(gram, score, None, (), design), precision)

    def moments(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        problem, xp, points = self.problem, self.xp, self.points(places)
        intercept, slope = self.field("intercept", points), 1.0 + self.field("slope", points)
        p_x, covariate = self.upload("covariate_precision"), problem.covariate[places.pixel]
        if places.site[0] >= 0:
            p_y, response = self.upload("response_precision"), problem.response_at(places.site)
            y = self._likelihood("response", p_y, *response)
            x = self._likelihood("covariate", p_x, covariate)
            precisions = xp.ones((4, self.draws))
            precisions[1] = self.upload("coefficient_precision")
            precisions[3] = COVARIATE_PRIOR_PRECISION
            system = CurveSystem(y.gram, y.score, intercept, precisions, slope, x.gram, x.score)
            curves, covariance = self.condition(system)
        else:
            x = self._likelihood("covariate", 1 / (1 / p_x).mean(axis=0)[None], covariate)
            curves, covariance = self.krige(
                points, intercept, [Slope(slope, x.gram[0], x.score, 1.0)]
            )

        mean, size = curves.mean(axis=0), curves.shape[1]
        centred, between = curves - mean, xp.zeros(covariance.shape)
        for k in range(len(covariance)):
            between[k, k:] = xp.einsum("sjn,sjn->jn", centred[:, k:], centred[:, : size - k])
        covariance = covariance + self.backend.to_host(between) / max(self.draws - 1, 1)
        variance = surface_variance(covariance, self.design, self.spectral_design) + self.noise
        by_place = self.backend.to_host(mean).T.reshape(len(points), self.basis.size, -1)
        return self.design @ by_place @ self.spectral_design.T, variance
