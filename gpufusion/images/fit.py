"""A series without gaps: its mean and its variance, on any days."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpufusion.backend import Backend
from gpufusion.bases.time import usual_gap
from gpufusion.images.ladder import Ladder
from gpufusion.images.lake import krige_lake
from gpufusion.images.model import ImageModel, by_pixel
from gpufusion.images.prior import DAILY, LASTING, OFFSET, fade
from gpufusion.io.storage import Stored
from gpufusion.prepare.gaps import on_days
from gpufusion.prepare.images import Images

_RUN, _TINY = 2**20, 1e-12


class PixelParts(NamedTuple):
    """How some pixels lie above the lake."""

    offset: np.ndarray  # (n, 1)
    curve: np.ndarray  # (n, T): the season and the lasting field
    daily: np.ndarray  # (n, T)
    variance: np.ndarray  # (n, T): of the error in their sum


class _Bridge(NamedTuple):
    """From the images' T dates to L days, for the lasting field."""

    weights: sparse.csr_array  # (L, T): of the image before each day and the one after
    left: np.ndarray  # (L,): the share of its variance that those two do not settle


@dataclass(frozen=True, eq=False)
class ImageFit(Stored):
    """The posterior of an `ImageModel`. All is in the standard units of its ``scaler``."""

    model: ImageModel
    days: np.ndarray  # (T,): of the images
    weights: np.ndarray  # (n, T): as `ImageModel.weights` gives them
    # What the pixels say of the lake's series, as a value and its error's variance: (2, T).
    lake_evidence: np.ndarray
    coefficients: np.ndarray  # (n, q): of the offset and the season
    lasting: np.ndarray  # (n, T)
    daily: np.ndarray  # (n, T)
    variance: np.ndarray  # (n, T): of their sum, given the lake's series

    @classmethod
    def of(cls, images: Images, backend: Backend) -> "ImageFit":
        """Learn the model from the ``images``, and condition it on them."""
        images = images.without_blanks()
        model = ImageModel.learn(images)
        return cls.given(model, model.ladder(), images, backend)

    @classmethod
    def given(
        cls, model: ImageModel, ladder: Ladder, images: Images, backend: Backend
    ) -> "ImageFit":
        weights, days = model.weights(images), images.days
        posterior = model.posterior(ladder, days, weights, backend)
        mean, pull = posterior.mean(lambda pixels: model.scaler.standardise(images.values[pixels]))
        noise = 1 / np.maximum(posterior.lake_precision, _TINY)
        evidence = np.stack([backend.to_host(mean[0]) + noise * pull, noise])
        variance = by_pixel(ladder, posterior.variance(), backend)
        coefficients, lasting = (by_pixel(ladder, part, backend) for part in posterior.split(mean))
        daily = by_pixel(ladder, mean, backend)
        fit = cls(
            model=model,
            days=days,
            weights=weights,
            lake_evidence=evidence,
            coefficients=coefficients,
            lasting=lasting,
            daily=daily,
            variance=variance,
        )
        # So far `daily` holds the whole mean. The other parts are taken from it in place.
        lake, design = fit.lake(days)[::2].sum(axis=0), model.prior.fixed_design(days)[0]
        for rows in fit.runs():
            daily[rows] -= lake + coefficients[rows] @ design.T + lasting[rows]
        return fit

    def runs(self, dates: int = 0, pixels: int | None = None) -> list[slice]:
        """Of so many ``pixels``, or of all, each small enough to work on at once."""
        step = max(_RUN // max(dates, len(self.days)), 1)
        return [slice(first, first + step) for first in range(0, pixels or len(self.daily), step)]

    def lake(self, days: np.ndarray) -> np.ndarray:
        """The lake curve's mean and variance, then its anomaly's, on ascending days: (4, L)."""
        prior = self.model.prior
        curve = prior.lake_curve(np.arange(np.ptp(np.append(days, self.days)) + 1.0))
        means, noise = self.lake_evidence
        return krige_lake(curve, prior.lake_variances[3], self.days, means, noise, days)

    def _bridge(self, days: np.ndarray) -> _Bridge:
        """Given correlations a and b with the images before and after a day, those two have the
        weights ``a (1 - b^2)`` and ``b (1 - a^2)``, over ``1 - a^2 b^2``.
        """
        after = np.searchsorted(self.days, days, "right")
        ends = np.pad(self.days.astype(float), 1, constant_values=(-np.inf, np.inf))
        back, on = fade(np.abs(ends[[after, after + 1]] - days) / self.model.prior.memory)
        whole = 1 - (back * on) ** 2
        weights = np.column_stack([back * (1 - on**2), on * (1 - back**2)]) / whole[:, None]
        dates = np.column_stack([after - 1, after]).clip(0, len(self.days) - 1)
        parts = weights.ravel(), dates.ravel(), 2 * np.arange(len(days) + 1)
        matrix = sparse.csr_array(parts, (len(days), len(self.days)))
        return _Bridge(matrix, (1 - back**2) * (1 - on**2) / whole)

    def slow_onto(self, pixels: np.ndarray, days: np.ndarray, onto: np.ndarray) -> np.ndarray:
        """``onto`` (m, L) times the pixels' offsets plus curves on ``days``: (m, n)."""
        fixed, lasting = onto @ self.model.prior.fixed_design(days)[0], self._bridge(days).weights
        return np.asarray(
            fixed @ self.coefficients[pixels].T + (onto @ lasting) @ self.lasting[pixels].T
        )

    def lasting_on(self, pixels: np.ndarray | slice, days: np.ndarray) -> np.ndarray:
        """The lasting field, (n, L)."""
        return np.asarray(self.lasting[pixels] @ self._bridge(days).weights.T)

    def common(self, days: np.ndarray) -> np.ndarray:
        """The mean over all pixels of their curves, and of their parts of the day: (2, L)."""
        design, fields = self.model.prior.fixed_design(days)
        coefficients, daily = (
            part.mean(axis=0, dtype=float) for part in (self.coefficients, self.daily)
        )
        curve = design @ (coefficients * (fields != OFFSET))
        curve += self._bridge(days).weights @ self.lasting.mean(axis=0, dtype=float)
        return np.stack([curve, np.nan_to_num(on_days(daily[None], self.days, days)[0])])

    def _hidden_lasting(self, pixels: np.ndarray | slice) -> np.ndarray:
        """The variance (n, 1) that even clear images would leave the lasting field.

        Scale by scale, it is that of smoothing a long series under the part of the day.
        """
        prior = self.model.prior
        keep = fade(np.array(usual_gap(self.days) / prior.memory))
        fresh, daily = prior.variances[LASTING] * (1 - keep**2), prior.variances[DAILY]
        left = fresh * daily / np.sqrt(
            (fresh + daily * (1 - keep) ** 2) * (fresh + daily * (1 + keep) ** 2) + _TINY**2
        )  # fmt: skip
        return (np.exp(2 * np.outer(self.model.roughness[pixels], prior.powers)) @ left)[:, None]

    def pixel_parts(self, pixels: np.ndarray | slice, days: np.ndarray) -> PixelParts:
        prior = self.model.prior
        bridge, left = self._bridge(days)
        design, fields = prior.fixed_design(days)
        coefficients = self.coefficients[pixels].astype(float)
        offset = coefficients[:, fields == OFFSET].sum(axis=1, keepdims=True)
        curve = coefficients @ design.T - offset + self.lasting_on(pixels, days)
        daily = np.nan_to_num(on_days(self.daily[pixels], self.days, days))
        variance = on_days(self.variance[pixels], self.days, days).astype(float)
        if (between := ~np.isin(days, self.days)).any():
            by_field = prior.at_pixels(self.model.roughness[pixels])
            lasting, day = by_field[:, [LASTING]], by_field[:, [DAILY]]
            seen = self.variance[pixels]
            # Of the error in an image, what outlives its day.
            slow = np.maximum(seen * lasting / (lasting + day), seen - day)
            slow = np.maximum(slow, self._hidden_lasting(pixels))
            near = bridge[np.flatnonzero(between)]
            slow = slow @ (near / near.sum(axis=1)[:, None]).T
            variance[:, between] = day + slow + left[between] * np.maximum(lasting - slow, 0.0)
        return PixelParts(offset, curve, daily, variance)

    def moments(
        self, pixels: np.ndarray | slice, days: np.ndarray, lake: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance (n, L) without the noise, given `lake` of these ``days``."""
        offset, curve, daily, variance = self.pixel_parts(pixels, days)
        shared = self.lake_variance(pixels, days, lake, variance)
        return offset + curve + daily + lake[0] + lake[2], variance + shared

    def lake_variance(
        self, pixels: np.ndarray | slice, days: np.ndarray, lake: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """What the lake-wide error adds (n, L) to the ``variance`` of the `pixel_parts`."""
        imaged, prior = np.isin(days, self.days), self.model.prior
        # On an image's day the two lake-wide errors cancel, and a pixel near data overrides both.
        known = 1 / (1 / (lake[1] + prior.lake_variances[3]) + imaged / self._lake_noise(days))
        moving = self.model.moving_variance(pixels)
        exposed = np.where(imaged, np.minimum(variance / moving, 1.0) ** 2, 1.0)
        return np.asarray(exposed * known)

    def predictive(
        self, pixels: np.ndarray | slice, days: np.ndarray, lake: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance (n, L) of a new value from the sensor, in its own units."""
        mean, variance = self.moments(pixels, days, lake)
        return self.model.scaler.restore_moments(mean, variance + self.model.noise(pixels))

    def _lake_noise(self, days: np.ndarray) -> np.ndarray:
        return self.lake_evidence[1, np.searchsorted(self.days, days).clip(max=len(self.days) - 1)]
