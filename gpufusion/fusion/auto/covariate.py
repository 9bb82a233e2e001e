"""The covariate, taken apart by the image model into six gap-free regressors.

    x = lake curve + lake anomaly of the day
      + pixel offset + pixel curve + pixel anomaly of the day + what is left, the pixel's noise

The response gets a slope on each part, since a sensor that follows the seasons well may still be
poor from day to day.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from gpufusion._progress import stage
from gpufusion.backend import Backend
from gpufusion.bases.time import TimeBasis
from gpufusion.fusion.auto.channels import Channel, make_channels
from gpufusion.fusion.terms import Grid
from gpufusion.images.fit import ImageFit
from gpufusion.images.prior import LASTING
from gpufusion.io.storage import Stored
from gpufusion.prepare.dates import FORECAST_DAYS
from gpufusion.prepare.gaps import on_days
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.scaler import Scaler

PARTS = (
    "lake_curve", "lake_anomaly", "pixel_offset", "pixel_curve", "pixel_anomaly", "pixel_noise",
)  # fmt: skip
# What a problem remembers its fitted channels by.
CHANNELS = "channels"
# Of a channel's common slope. Haze and noise are mostly in two of the parts, which halves theirs.
SLOPE_SHARES = (2.0, 1.0, 2.0, 2.0, 2.0, 1.0)
# On a grid, what a pixel does not share even with its neighbours is seldom the water's. Its column
# is scaled by this, so that its slope stays near zero unless many samples say otherwise.
_NOISE_ON_A_GRID = 0.1


class Part(NamedTuple):
    """Posterior moments, each (n, T) or broadcastable to it."""

    mean: np.ndarray
    variance: np.ndarray


class Moving(NamedTuple):
    """What another sensor could tell of a pixel: its lasting field plus that of the day."""

    mean: np.ndarray  # (n, T)
    clearness: np.ndarray  # (n, T): the share of its variance that the images settle
    sd: np.ndarray  # (n, 1), before any image


@dataclass(frozen=True, eq=False, kw_only=True)
class CovariateParts(Stored, ABC):
    """One channel's parts, in standard units."""

    names: ClassVar[tuple[str, ...]] = PARTS
    slope_shares: ClassVar[tuple[float, ...]] = SLOPE_SHARES

    scaler: Scaler
    basis: TimeBasis  # spans the fitted range
    days: np.ndarray  # (T,): of the images
    lake: np.ndarray  # (4, days in the fitted range): from `krige_lake`
    lake_correlation: np.ndarray  # of the lake curve, by lag
    channel: Channel = field(default_factory=Channel)

    @property
    def column_scales(self) -> np.ndarray:
        """What each part is multiplied by."""
        return np.ones(len(self.names))

    def lake_parts(self, days: np.ndarray) -> tuple[Part, Part]:
        """The lake curve and the lake anomaly on ``days``, each (T,)."""
        moments = self._lake_on(days)
        return Part(*moments[:2]), Part(*moments[2:])

    def _lake_on(self, days: np.ndarray) -> np.ndarray:
        return self.lake[:, days - int(self.basis.start)]

    def pixel_parts(self, grid: Grid) -> tuple[Part, ...]:
        """Those of each place's pixel, from the offset on."""
        return grid.once((self, "parts"), self._pixel_parts)

    def parts(self, grid: Grid) -> tuple[Part, ...]:
        return *self.lake_parts(grid.days), *self.pixel_parts(grid)

    def error_weights(self, squares: np.ndarray) -> np.ndarray:
        """What multiplies each pixel part's variance, from the mean squares of their slopes."""
        return squares

    def moving(self, grid: Grid) -> Moving | None:
        """``None`` if a pixel's anomaly is either seen or wholly unknown."""
        return None

    @abstractmethod
    def _pixel_parts(self, grid: Grid) -> tuple[Part, ...]: ...

    @abstractmethod
    def departure_onto(self, grid: Grid, functions: TimeBasis) -> np.ndarray:
        """Each pixel's offset plus curve, as coefficients (m, n) of these ``functions``."""


def _lake_and_common(images: ImageFit, days: np.ndarray) -> np.ndarray:
    """The two tables of an `ImagedCovariate` (6, L), on ``days`` that hold the images' own."""
    lake, common = images.lake(days), images.common(days)
    lake[::2] += common
    if images.model.gridded:
        # A grid shows the lake's level so well that on its dates the curve's error is the
        # anomaly's, reversed. Left in, it would teach the fit that errors in gaps are harmless.
        lake[1] = np.maximum(lake[1] - np.median(lake[1, np.isin(days, images.days)]), 0.0)
    return np.vstack([lake, common])


@dataclass(frozen=True, eq=False, kw_only=True)
class ImagedCovariate(CovariateParts):
    """The broadest fields can pass for the lake's series, so their mean is counted with that."""

    images: ImageFit
    common: np.ndarray  # (2, days in the fitted range): that mean, as `ImageFit.common` gives it

    @classmethod
    def of(cls, images: ImageFit, channel: Channel, start: int, stop: int) -> "ImagedCovariate":
        lags = np.arange(max(stop - start, 1) + 1)
        curve = images.model.prior.lake_curve(lags)
        lake, common = np.split(_lake_and_common(images, start + lags), [4])
        return cls(
            scaler=images.model.scaler,
            basis=TimeBasis("bspline", 4, start, stop),
            days=images.days,
            lake=lake,
            lake_correlation=curve / curve[0],
            channel=channel,
            images=images,
            common=common,
        )

    @cached_property
    def _to_a_year_ahead(self) -> np.ndarray:
        """``lake`` and ``common``, (6, days)."""
        ahead = int(self.basis.start) + self.lake.shape[1] + np.arange(FORECAST_DAYS)
        beyond = _lake_and_common(self.images, np.append(self.days, ahead))[:, len(self.days) :]
        return np.hstack([np.vstack([self.lake, self.common]), beyond])

    def _lake_on(self, days: np.ndarray) -> np.ndarray:
        if (index := days - int(self.basis.start)).max() < self.lake.shape[1]:
            return self.lake[:, index]
        return self._to_a_year_ahead[:4, index]

    def _common_on(self, days: np.ndarray) -> np.ndarray:
        if (index := days - int(self.basis.start)).max() < self.common.shape[1]:
            return self.common[:, index]
        return self._to_a_year_ahead[4:, index]

    @property
    def gridded(self) -> bool:
        return bool(self.images.model.gridded)

    @property
    def column_scales(self) -> np.ndarray:
        return np.append(np.ones(len(PARTS) - 1), _NOISE_ON_A_GRID if self.gridded else 1.0)

    def _pixel_parts(self, grid: Grid) -> tuple[Part, ...]:
        """The three fields' errors are not independent, so the anomaly has that of their sum."""
        model, pixels = self.images.model, self.channel.pixels(grid)
        offset, curve, daily, variance = self.images.pixel_parts(pixels, grid.days)
        common = self._common_on(grid.days)
        curve, daily = curve - common[0], daily - common[1]
        if (beyond := pixels < 0).any():
            offset[beyond], curve[beyond], daily[beyond] = 0.0, 0.0, 0.0
            variance[beyond] = model.prior.totals.sum()
        noise = self.scaler.standardise(on_days(self.channel.on(grid), self.days, grid.days))
        noise -= offset + curve + daily + sum(part.mean for part in self.lake_parts(grid.days))
        noise_variance = model.noise(pixels)
        if not self.gridded:
            # Such places are the stations, whose own samples say better how they differ.
            variance *= model.prior.totals[LASTING:].sum() / model.moving_variance(pixels)
            noise_variance = model.noise().mean()
        gap = np.isnan(noise)
        scale = self.column_scales[-1]
        no_error = np.zeros((1, 1))
        return (
            Part(offset, no_error),
            Part(curve, no_error),
            Part(daily, variance),
            Part(scale * np.nan_to_num(noise, copy=False), scale**2 * noise_variance * gap),
        )

    def error_weights(self, squares: np.ndarray) -> np.ndarray:
        """The anomaly's variance is the curve's too, in the ratio of their priors."""
        offset, curve, anomaly, noise = squares
        mixed = np.average([curve, anomaly], weights=self.images.model.prior.totals[LASTING:])
        return np.array([offset, curve, mixed, noise])

    def moving(self, grid: Grid) -> Moving:
        pixels, daily = self.channel.pixels(grid), self.pixel_parts(grid)[2]
        lasting = self.images.lasting_on(pixels, grid.days) * (pixels >= 0)[:, None]
        whole = self.images.model.moving_variance(pixels)
        scale = whole if self.gridded else self.images.model.prior.totals[LASTING:].sum()
        return Moving(lasting + daily.mean, np.maximum(1 - daily.variance / scale, 0), whole**0.5)

    def departure_onto(self, grid: Grid, functions: TimeBasis) -> np.ndarray:
        days, pixels = even_days(functions), self.channel.pixels(grid)
        onto = functions.approximate(days)
        common = onto @ self._common_on(days)[0]
        return (self.images.slow_onto(pixels, days, onto) - common[:, None]) * (pixels >= 0)


def fit_channels(problem: Problem, backend: Backend) -> list[ImagedCovariate]:
    """One for each of the problem's channels. Folds of one problem share them."""

    def fit() -> list[ImagedCovariate]:
        return [
            ImagedCovariate.of(ImageFit.of(images, backend), channel, problem.start, problem.stop)
            for channel, images in make_channels(problem)
        ]

    with stage("Filling the covariates' clouds"):
        return problem.once(CHANNELS, fit)


def even_days(basis: TimeBasis) -> np.ndarray:
    """Enough whole days across the basis's range to pin down any of its curves."""
    return np.unique(np.linspace(basis.start, basis.stop, 500).round().astype(np.int64))
