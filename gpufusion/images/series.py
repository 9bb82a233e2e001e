"""The algebra of single pixels' series, for a run of pixels at once.

A pixel's own series e has the covariance ``C = U S U' + L R + D I``: columns U for its offset and
season, a lasting part whose correlation R has a tridiagonal inverse, and a part of the day. Given
data of precision W on each date, its covariance is ``G = (C^-1 + W)^-1``. All of this is linear in
the number of dates.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpufusion.backend import Array, Backend
from gpufusion.backend.base import Tridiagonal
from gpufusion.images.prior import DAILY, LASTING, ImagePrior, fade

# Stands for a lasting part that is absent, as a share of the part of the day.
_ABSENT = 1e-9


@dataclass(frozen=True)
class Calendar:
    """What all pixels share. The arrays are on the device."""

    backend: Backend
    dtype: type
    fields: np.ndarray  # (q,): of each column
    design: Array  # (T, q): U
    diagonal: Array  # (T,): of R^-1
    beside: Array  # (T,): R^-1 between each date and the next, and then zero

    @classmethod
    def of(cls, prior: ImagePrior, days: np.ndarray, backend: Backend, dtype: type) -> "Calendar":
        keeps = fade(np.diff(days) / prior.memory)
        design, fields = prior.fixed_design(days)
        excess = keeps**2 / (1 - keeps**2)
        diagonal = 1 + np.append(excess, 0.0) + np.append(0.0, excess)
        arrays = design, diagonal, np.append(-keeps / (1 - keeps**2), 0.0)
        return cls(backend, dtype, fields, *(backend.to_device(a.astype(dtype)) for a in arrays))

    def put(self, values: np.ndarray) -> Array:
        return self.backend.to_device(values.astype(self.dtype, copy=False))


class Split(NamedTuple):
    """The smooth parts of some series."""

    coefficients: Array  # (k, q)
    lasting: Array  # (k, T)


class Smoother:
    """Finds the offset, season and lasting part, from data of this ``precision`` (k, T) on them."""

    def __init__(
        self, prior: "SeriesPrior", precision: Array, inverse: Array | None = None
    ) -> None:
        self._prior, self._precision = prior, precision
        calendar = prior.calendar
        self._diagonal = calendar.diagonal * prior.lasting_precision + precision
        self._beside = calendar.beside * prior.lasting_precision
        self._system: Tridiagonal = calendar.backend.tridiagonal(self._diagonal, self._beside)
        self.inverse = self._fixed_covariance() if inverse is None else inverse

    def _missed(self) -> Array:
        """Of each column, what the lasting part would not take up: (k, q, T)."""
        design, xp = self._prior.calendar.design, self._prior.calendar.backend.xp
        return xp.stack([u - self._system.solve(self._precision * u) for u in design.T], axis=1)

    def _fixed_covariance(self) -> Array:
        """Of the columns' coefficients, (k, q, q)."""
        prior, calendar = self._prior, self._prior.calendar
        if not len(calendar.fields):
            return None
        information = (self._missed() * self._precision[:, None]) @ calendar.design
        # In units of the prior, where the matrix is at least the identity.
        sd = prior.fixed_sd[:, :, None] * prior.fixed_sd[:, None]
        information = sd * (information + information.transpose(0, 2, 1)) / 2
        unit = calendar.put(np.eye(len(calendar.fields)))
        return sd * calendar.backend.invert_small(information + unit)

    def split(self, pull: Array) -> Split:
        """The posterior mean, where ``pull`` (k, T) is the precision times the data."""
        lasting, design = self._system.solve(pull), self._prior.calendar.design
        if self.inverse is None:
            return Split(pull[:, :0], lasting)
        score = (pull - self._precision * lasting) @ design
        coefficients = (self.inverse * score[:, None]).sum(axis=2)
        lasting -= self._system.solve(self._precision * (coefficients @ design.T))
        return Split(coefficients, lasting)

    def mean(self, pull: Array) -> Array:
        coefficients, total = self.split(pull)
        if self.inverse is not None:
            total += coefficients @ self._prior.calendar.design.T
        return total

    def variance(self) -> Array:
        """Of `mean`'s error, (k, T)."""
        backend = self._prior.calendar.backend
        # From the last date to the first, with the zero still at the end.
        flipped = backend.xp.concatenate(
            [self._beside[:, :-1][:, ::-1], self._beside[:, -1:]], axis=1
        )
        backward = backend.tridiagonal(self._diagonal[:, ::-1], flipped).pivots[:, ::-1]
        variance = 1 / (self._system.pivots + backward - self._diagonal)
        if self.inverse is not None:
            missed = self._missed()
            variance += ((self.inverse @ missed) * missed).sum(axis=1)
        return variance


class SeriesPrior:
    """C for k pixels, from the ``variances`` (k, 4) of their fields."""

    def __init__(self, calendar: Calendar, variances: np.ndarray) -> None:
        daily, lasting = variances[:, DAILY, None], variances[:, LASTING, None]
        self.calendar, self.daily = calendar, calendar.put(daily)
        self.lasting_precision = calendar.put(1 / np.maximum(lasting, _ABSENT * daily))
        self.fixed_sd = calendar.put(np.sqrt(variances[:, calendar.fields]))

    def split(self, series: Array) -> Split:
        """The smooth parts' mean, if the series (k, T) are known."""
        return Smoother(self, 1 / self.daily + 0 * series).split(series / self.daily)


class SeenSeries:
    """G for k pixels, from their ``prior`` and data of this ``precision`` (k, T): W."""

    def __init__(self, prior: SeriesPrior, precision: Array) -> None:
        self.prior, self.precision, self._inverse = prior, precision, None

    def _smoother(self) -> tuple[Smoother, Array]:
        # Built anew each time: kept, its factors would be half of a large lake's memory.
        kept = 1 / (1 + self.prior.daily * self.precision)
        smoother = Smoother(self.prior, self.precision * kept, self._inverse)
        self._inverse = smoother.inverse
        return smoother, kept

    def solve(self, pull: Array) -> Array:
        """``G pull``, (k, T)."""
        smoother, kept = self._smoother()
        pull = pull * kept
        mean = smoother.mean(pull)
        mean *= kept
        pull *= self.prior.daily
        mean += pull
        return mean

    def variance(self) -> Array:
        """The diagonal of G, (k, T)."""
        smoother, kept = self._smoother()
        return kept * (kept * smoother.variance() + self.prior.daily)
