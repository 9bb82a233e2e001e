"""The default fill: the image model, with intervals that are tried on hidden clouds.

Spectra are turned into uncorrelated components, and each that is more than noise is filled. So a
band that is missing beside others is taken from those.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpufusion.backend import Backend
from gpufusion.gapfill.calibrate import Calibration, Features, calibrate
from gpufusion.images.errors import PixelErrors, lake_errors
from gpufusion.images.fit import ImageFit
from gpufusion.images.model import ImageModel
from gpufusion.io.storage import Stored
from gpufusion.output.predictive import Predictive
from gpufusion.prepare.components import Components
from gpufusion.prepare.images import Images

Moments = tuple[np.ndarray, np.ndarray]

# Relative variances that differ by no more than this count as equal.
_SAME_VARIANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Learned(Stored):
    """All that a fill learns. With its images, that gives the fill on any day."""

    models: tuple[ImageModel, ...]  # of the one variable, or of each component
    calibrations: tuple[Calibration, ...]
    components: tuple | None = None  # the fields of the spectra's `Components`

    @property
    def spectra(self) -> Components | None:
        return Components(*self.components) if self.components else None


class _Variable:
    """One variable or component, filled."""

    def __init__(self, fit: ImageFit, calibration: Calibration, images: Images) -> None:
        self.fit, self._calibration, self._features = fit, calibration, Features(images)

    def predictive(self, pixels: np.ndarray, days: np.ndarray, lake: np.ndarray) -> Predictive:
        """(n, L), given the fit's ``lake`` on these days."""
        model = self.fit.model
        mean, variance = self.fit.predictive(pixels, days, lake)
        factors = self._calibration.factors(self._features, pixels, days, variance)
        noise = model.scaler.scale**2 * model.noise(pixels)
        return Predictive(mean, factors * variance, factors * noise)

    def draws(
        self, pixels: np.ndarray, days: np.ndarray, seed: np.random.SeedSequence, backend: Backend
    ) -> Iterator[np.ndarray]:
        fit, lake, size = self.fit, self.fit.lake(days), (len(pixels), len(days))
        arrays: np.ndarray = np.empty((3, *size), backend.working_type(size[0] * size[1]))
        mean, variance, shared = arrays
        for rows in fit.runs(len(days), len(pixels)):
            run = pixels[rows]
            predicted = self.predictive(run, days, lake)
            pixel = fit.pixel_parts(run, days).variance
            share = pixel / (pixel + fit.lake_variance(run, days, lake, pixel))
            mean[rows], variance[rows] = predicted.mean, share * predicted.noise_free_variance
            shared[rows] = np.sqrt((1 - share) * predicted.noise_free_variance)
        errors = PixelErrors(fit, pixels, days, variance, backend)
        common, normals = lake_errors(fit, days, backend), backend.normals(seed)
        sd = backend.to_device(shared)
        while True:
            yield mean + backend.to_host(errors.draw(normals) + sd * common(normals))


def leading_component(images: Images) -> np.ndarray:
    """Of spectra (n, T, B): the scores (n, T) of the shape that stands out most from the noise."""
    return Components.fit(images.values, images.km).expected_scores(images.values, 1)[0][0]


def _variables(images: Images, components: Components | None) -> Iterator[Images]:
    if components is None:
        yield images.without_blanks()
        return
    for scores, weights in zip(
        *components.observed_scores(images.values, components.signals), strict=True
    ):
        # A spectrum that lacks some bands gives a less certain score.
        stated = 1 / np.where(weights > 0, weights, 1.0)
        stated = stated if images.stated is None else stated * images.stated
        uneven = np.ptp(stated) > _SAME_VARIANCE
        yield replace(images, values=scores, stated=stated if uneven else None).without_blanks()


class ImageFill:
    """The posterior of some images. Its values are (n, L), or for spectra (n, L, B)."""

    def __init__(self, learned: Learned, variables: list[_Variable]) -> None:
        self.learned, self._variables = learned, variables
        self._components = learned.spectra

    @classmethod
    def learn(cls, images: Images, remembers: bool, seed: int, backend: Backend) -> "ImageFill":
        components = Components.fit(images.values, images.km) if images.values.ndim == 3 else None
        variables, calibrations = [], []
        for series in _variables(images, components):
            model = ImageModel.learn(series, remembers)
            ladder = model.ladder()
            calibrations.append(calibrate(model, ladder, series, seed, backend))
            fit = ImageFit.given(model, ladder, series, backend)
            variables.append(_Variable(fit, calibrations[-1], series))
        models = tuple(variable.fit.model for variable in variables)
        return cls(Learned(models, tuple(calibrations), components), variables)

    @classmethod
    def given(cls, learned: Learned, images: Images, backend: Backend) -> "ImageFill":
        by_variable = _variables(images, learned.spectra)
        variables = [
            _Variable(ImageFit.given(model, model.ladder(), series, backend), calibration, series)
            for model, calibration, series in zip(
                learned.models, learned.calibrations, by_variable, strict=True
            )
        ]
        return cls(learned, variables)

    def _values(self, scores: list[np.ndarray]) -> np.ndarray:
        if not (components := self._components):
            return scores[0]
        return np.asarray(
            components.mean + np.stack(scores, axis=2) @ components.loadings[: len(scores)]
        )

    def _variances(self, scores: list[np.ndarray]) -> np.ndarray:
        """The components that were not filled are all noise."""
        if not (components := self._components):
            return scores[0]
        count, squares = len(scores), components.loadings**2
        rest = components.variances[count:] @ squares[count:]
        return np.asarray(np.stack(scores, axis=2) @ squares[:count] + rest)

    def predictor(self, days: np.ndarray) -> Callable[[np.ndarray], Predictive]:
        """What gives the distribution of new values at some pixels on these days."""
        lakes = [variable.fit.lake(days) for variable in self._variables]

        def at(pixels: np.ndarray) -> Predictive:
            pairs = zip(self._variables, lakes, strict=True)
            moments = [variable.predictive(pixels, days, lake)[:3] for variable, lake in pairs]
            mean, variance, noise = map(list, zip(*moments, strict=True))
            return Predictive(self._values(mean), self._variances(variance), self._variances(noise))

        return at

    def moments(self, days: np.ndarray) -> Moments:
        """The mean and variance of a new value at every pixel, in single precision."""
        fit, at = self._variables[0].fit, self.predictor(days)
        pixels = np.arange(len(fit.daily))
        bands = self._components.mean.shape if self._components else ()
        mean, variance = (np.empty((len(pixels), len(days), *bands), np.float32) for _ in range(2))
        for rows in fit.runs(mean[0].size):
            mean[rows], variance[rows] = at(pixels[rows])[:2]
        return mean, variance

    def draws(
        self, pixels: np.ndarray, days: np.ndarray, seed: np.random.SeedSequence, backend: Backend
    ) -> Iterator[np.ndarray]:
        """Joint draws of the values without the sensor's noise, without end."""
        seeds = seed.spawn(len(self._variables))
        streams = [
            variable.draws(pixels, days, child, backend)
            for variable, child in zip(self._variables, seeds, strict=True)
        ]
        return (self._values(list(scores)) for scores in zip(*streams, strict=True))
