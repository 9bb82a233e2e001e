"""Predictive moments and joint draws of the published model for spectra."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from gpufusion.backend import Array, Backend, CurveSystem
from gpufusion.backend.base import Normals
from gpufusion.bases.spectrum import surface_variance
from gpufusion.fusion.sampler.model import COVARIATE_PRIOR_PRECISION, Spectra, weigh
from gpufusion.fusion.sampler.moments import Drawer
from gpufusion.fusion.sampler.published import PublishedPredictor, Seen
from gpufusion.fusion.sampler.statistics import band_statistics
from gpufusion.fusion.terms import Surface
from gpufusion.output.predictive import NORMAL, Tails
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
        values = self.count * self.basis.bands * self.basis.size * self.spectral.size**2
        self.chunk = max(_GRAM_VALUES // values // 8, 1) * 8

    def _spectra(self, role: str, values: np.ndarray, count: np.ndarray | None = None) -> Spectra:
        put, days = self.backend.to_device, getattr(self.problem, f"{role}_days")
        gram, score = map(put, band_statistics(self.basis, days, values, count))
        return Spectra(gram, score, None, (), put(self.spectral.evaluate(self.problem.bands(role))))

    def _covariates(self, places: Places) -> list[tuple[Seen, float]]:
        precision = 1 / (1 / self.upload("covariate_precision")).mean(axis=0)[None]
        spectra = self._spectra("covariate", self.problem.covariate[places.pixel])
        seen = weigh(self.backend, spectra, precision)
        return [(Seen(seen.gram[0], seen.score), 1.0)]

    def _site_systems(self, places: Places) -> Callable[[slice], CurveSystem]:
        problem, fields = self.problem, self._fields(places)
        response = self._spectra("response", *problem.response_at(places.site))
        covariate = self._spectra("covariate", problem.covariate[places.pixel])
        p_y, p_x = self.upload("response_precision"), self.upload("covariate_precision")
        precisions = self.xp.ones((4, self.count))
        precisions[1] = self.upload("coefficient_precision")
        precisions[3] = COVARIATE_PRIOR_PRECISION

        def at(k: slice) -> CurveSystem:
            y, x = weigh(self.backend, response, p_y[k]), weigh(self.backend, covariate, p_x[k])
            intercept, slope = fields(k)
            return CurveSystem(
                y.gram,
                y.score,
                mean=intercept,
                precisions=precisions[:, k],
                slope=slope,
                covariate_gram=x.gram,
                covariate_score=x.score,
            )

        return at

    def sample_noise(self, places: Places) -> tuple[np.ndarray, Tails]:
        return np.tile(self.noise, (len(places.site), 1, 1)), NORMAL

    def _drawer(self, places: Places) -> Drawer:
        curves = self.by_kind(places, self._curve_drawer)
        shape = self.basis.size, self.spectral.size
        time, spectral = map(self.backend.to_device, (self.design, self.spectral_design))

        def draw(k: slice, normals: Normals) -> Array:
            return time @ curves(k, normals).T.reshape(-1, *shape) @ spectral.T

        return draw

    def moments(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        curves, covariance = self.coefficients(places)
        mean, size = curves.mean(axis=0), curves.shape[1]
        centred, between = curves - mean, self.xp.zeros(covariance.shape)
        for k in range(len(covariance)):
            between[k, k:] = self.backend.dots(centred[:, k:], centred[:, : size - k], axis=0)
        covariance = covariance + self.backend.to_host(between) / max(self.count - 1, 1)
        variance = surface_variance(covariance, self.design, self.spectral_design) + self.noise
        by_place = self.backend.to_host(mean).T.reshape(len(places.site), self.basis.size, -1)
        return self.design @ by_place @ self.spectral_design.T, variance
