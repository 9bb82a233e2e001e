"""The covariate as one value at every pixel and time, for FRK and the downscaler."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from gpufusion.backend import Backend
from gpufusion.images.fit import ImageFit
from gpufusion.io import storage
from gpufusion.prepare.gaps import on_days
from gpufusion.prepare.periods import FilledCovariate, period_means
from gpufusion.prepare.problem import Problem


def _series(problem: Problem, starts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The values (pixels, T), and their days or the indices of their periods."""
    values, days = problem.covariate, problem.covariate_days
    return (values, days) if starts is None else period_means(values, days, starts)


@dataclass(frozen=True)
class GapFree:
    """``auto`` fills by the image model, and ``published`` by a `FilledCovariate`.

    With the ``starts`` of periods, it is of the means over those, and times are their indices.
    """

    values: np.ndarray  # (pixels, T), with NaN in the gaps
    times: np.ndarray  # (T,)
    starts: np.ndarray | None
    filler: ImageFit | FilledCovariate

    @classmethod
    def fit(cls, problem: Problem, backend: Backend, starts: np.ndarray | None = None) -> "GapFree":
        values, times = _series(problem, starts)
        if not problem.imaged:
            return cls(values, times, starts, FilledCovariate.build(values, times))
        images, key = problem.images(), None
        if starts is not None:
            key, stated = starts.tobytes(), images.stated
            if stated is not None:
                stated = period_means(stated, images.days, starts)[0]
            images = replace(images, values=values, days=starts[times], stated=stated)
        fit = problem.once(("images", key), lambda: ImageFit.of(images, backend))
        return cls(values, times, starts, fit)

    def beside(self, stored: xr.Dataset) -> xr.Dataset:
        """What a model stores, with what `load` needs."""
        if isinstance(self.filler, FilledCovariate):
            return stored
        return xr.merge([stored, storage.to_dataset(self.filler)], combine_attrs="no_conflicts")

    @classmethod
    def load(
        cls, problem: Problem, stored: xr.Dataset, starts: np.ndarray | None = None
    ) -> "GapFree":
        series = _series(problem, starts)
        filler = storage.from_dataset(stored) if problem.imaged else FilledCovariate.build(*series)
        return cls(*series, starts, filler)

    def gaps(self, pixels: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Where the sensor gave nothing, (n, T)."""
        return np.isnan(on_days(self.values[pixels], self.times, times))

    def at(self, pixels: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and their error variances, (n, T) each.

        A grid's values lose their noise. Those of scattered places stay as they are, since what
        such a place has to itself may well be the water's.
        """
        fit = self.filler
        if isinstance(fit, FilledCovariate):
            return fit.at(pixels, times)
        days = times if self.starts is None else self.starts[times]
        if fit.model.gridded:
            return fit.model.scaler.restore_moments(*fit.moments(pixels, days, fit.lake(days)))
        mean, variance = fit.predictive(pixels, days, fit.lake(days))
        seen = on_days(self.values[pixels], self.times, times)
        gap = np.isnan(seen)
        return np.where(gap, mean, seen), gap * variance
