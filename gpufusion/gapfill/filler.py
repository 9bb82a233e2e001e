"""From standardised images to their patterns and the published fill, under resolved settings."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpufusion._errors import InputError
from gpufusion._progress import Progress
from gpufusion._words import counted
from gpufusion.backend import Backend
from gpufusion.bases.image import ImageBasis
from gpufusion.gapfill import select
from gpufusion.gapfill.em import Result, Structure, estimate
from gpufusion.gapfill.reduce import Images, expand_images, reduce_images
from gpufusion.gapfill.smoother import Parameters, coefficients
from gpufusion.gapfill.start import constant_design, first_guess, seasonal_design
from gpufusion.prepare.gaps import date_means

# With fewer images, a pixel's own mean and a return to it are mostly chance.
SHORT = 20

_MOST_COMPONENTS = 12
# What the basis leaves is correlated between pixels. An image is counted as this many independent
# values per function, or else a clear corner would be trusted for the whole lake.
_VALUES_PER_FUNCTION = 12
_SAMPLE = 2**21
# In finding the images' levels, a pixel's offset is shrunk as if by this many more dates.
_LEVEL_SHRINKAGE = 0.1


class Decomposition(NamedTuple):
    offset: np.ndarray  # (n, 1): each pixel's own mean, beyond the basis's
    images: Images  # less the offsets
    mean: np.ndarray  # (T, K)
    result: Result


def departures(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pixel's mean departure from the images' levels, its count, and its squares about it."""
    sample = values[:: values.size // _SAMPLE + 1]
    shown, levels = np.isfinite(sample).any(axis=0), np.full(values.shape[1], np.nan)
    levels[shown] = date_means(sample[:, shown], shrinkage=_LEVEL_SHRINKAGE)
    by_part = []
    for part in np.array_split(values, values.size // _SAMPLE + 1):
        residuals = part - levels
        count = np.isfinite(residuals).sum(axis=1)
        mean = np.nansum(residuals, axis=1) / np.maximum(count, 1)
        by_part.append((mean, count, np.nansum((residuals - mean[:, None]) ** 2, axis=1)))
    mean, count, squares = map(np.concatenate, zip(*by_part, strict=True))
    return mean, count, squares


def _pixel_offsets(values: np.ndarray) -> np.ndarray:
    """The pixels' mean `departures` (n, 1), shrunk as far as they are noise."""
    mean, count, squares = departures(values)
    noise = squares.sum() / max((count - 1).clip(0).sum(), 1)
    spread = max(count @ mean**2 - len(count) * noise, 1e-9) / count.sum()
    return (mean * count / (count + max(noise / spread, 1e-9))).astype(np.float32)[:, None]


def _no_offsets(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return values, np.zeros((len(values), 1), np.float32)


def _less_offsets(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if np.isfinite(values).any(axis=0).sum() < SHORT:
        return _no_offsets(values)
    offset = _pixel_offsets(values)
    return values - offset, offset


class Treatment(NamedTuple):
    """What a preset takes for the mean, and how far it trusts an image."""

    # From the values (n, T), to the same less each pixel's offset, and those offsets (n, 1).
    take_offsets: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    # From the days and which of them have an image, to the mean's columns (T, q).
    design: Callable[[np.ndarray, np.ndarray], np.ndarray]
    values_per_function: float  # the most that an image counts as


TREATMENTS = {
    "auto": Treatment(_less_offsets, seasonal_design, _VALUES_PER_FUNCTION),
    "published": Treatment(_no_offsets, constant_design, np.inf),
}


@dataclass(frozen=True, kw_only=True)
class Filler:
    backend: Backend
    treatment: Treatment
    basis: ImageBasis
    structure: Structure
    points: np.ndarray  # (n, 2)
    days: np.ndarray  # (T,)
    n_components: int | None
    criterion: str
    variance_share: float

    @property
    def weight(self) -> float:
        """Of each value in the likelihood."""
        return min(self.treatment.values_per_function * self.basis.size / len(self.points), 1.0)

    def fit(self, values: np.ndarray) -> Decomposition:
        """Fit ``values`` (n, T), with as many components as are wanted."""
        dates, size = int(np.isfinite(values).any(axis=0).sum()), self.basis.size
        most = min(size, dates - 1)
        if (self.n_components or 0) > most:
            raise InputError(
                f"{counted(size, 'basis function[s]')} and {dates} images allow at most "
                f"{counted(most, 'component[s]')}. Lower --n-components, or raise --n-basis."
            )
        most = self.n_components or min(most, max(dates // 4, 1), _MOST_COMPONENTS)
        values, offset = self.treatment.take_offsets(values)
        images = reduce_images(self.backend, self.basis, self.points, values).weighted(self.weight)
        design = self.treatment.design(self.days, images.count > 0)
        mean, guess = first_guess(images, design, self.structure, most)
        centred = images.less(mean)

        counter = Progress("Finding patterns", "iteration[s]", None, self.structure.progress)

        def run(count: int, p: Parameters = guess) -> Result:
            p = p._replace(patterns=p.patterns[:, :count], variances=p.variances[:count])
            return estimate(self.backend, centred, p, self.structure, counter.advance)

        with counter:
            if self.n_components is None and self.criterion != "variance":
                result = select.components_by_criterion(
                    run, most, self.criterion, self.structure, dates
                )
            else:
                result = run(most)
                count = select.components_by_share(result.parameters.variances, self.variance_share)
                if self.n_components is None and count < most:
                    result = run(count, result.parameters)
        return Decomposition(offset, images, mean, result)

    def fill(self, fpca: Decomposition) -> tuple[np.ndarray, np.ndarray]:
        """The papers' mean and variance (n, T) of a new observation."""
        backend, posterior, p = self.backend, fpca.result.posterior, fpca.result.parameters
        departure, covariance = map(backend.to_host, coefficients(backend, posterior, p.patterns))
        estimates, variances = expand_images(
            backend, self.basis, self.points, fpca.mean + departure, covariance
        )
        variances += p.noise
        return estimates, variances
