"""The default fill: the image model, with intervals that are tried on hidden clouds."""

from dataclasses import replace

import numpy as np

from gpufusion.backend import Backend
from gpufusion.gapfill.calibrate import calibrate
from gpufusion.images.fit import ImageFit
from gpufusion.images.model import ImageModel
from gpufusion.prepare.components import Components
from gpufusion.prepare.images import Images

Moments = tuple[np.ndarray, np.ndarray]


def fill_images(
    images: Images, days: np.ndarray, remembers: bool, seed: int, backend: Backend
) -> Moments:
    """The mean and variance (n, L) of a new observation on these ``days``, in single precision."""
    model = ImageModel.learn(images := images.without_blanks(), remembers)
    calibration = calibrate(model, ladder := model.ladder(), images, seed, backend)
    fit = ImageFit.given(model, ladder, images, backend)
    mean, variance = (np.empty((len(images.values), len(days)), np.float32) for _ in range(2))
    lake = fit.lake(days)
    for rows in fit.runs(len(days)):
        mean[rows], variance[rows] = fit.predictive(rows, days, lake)
    calibration.widen(images, days, variance)
    return mean, variance


def leading_component(images: Images) -> np.ndarray:
    """Of spectra (n, T, B): the scores (n, T) of the shape that stands out most from the noise."""
    return Components.fit(images.values, images.km).expected_scores(images.values, 1)[0][0]


def fill_spectra(
    images: Images, days: np.ndarray, remembers: bool, seed: int, backend: Backend
) -> Moments:
    """The same for spectra, (n, L, B).

    They are turned into uncorrelated components, and each that is more than noise is filled. So a
    band that is missing beside others is taken from those.
    """
    components = Components.fit(images.values, images.km)
    count, loadings = components.signals, components.loadings
    shape = len(images.values), len(days), len(components.mean)
    mean = np.full(shape, components.mean, np.float32)
    variance = np.full(shape, components.variances[count:] @ loadings[count:] ** 2, np.float32)
    for k, (scores, weights) in enumerate(
        zip(*components.observed_scores(images.values, count), strict=True)
    ):
        # A spectrum that lacks some bands gives a less certain score.
        stated = 1 / np.where(weights > 0, weights, 1.0)
        stated = stated if images.stated is None else stated * images.stated
        own = replace(images, values=scores, stated=stated if np.ptp(stated) > 1e-3 else None)
        score, spread = fill_images(own, days, remembers, seed, backend)
        mean += score[:, :, None] * loadings[k]
        variance += spread[:, :, None] * loadings[k] ** 2
    return mean, variance
