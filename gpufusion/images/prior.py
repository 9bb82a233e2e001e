"""The equation of a series of images. At pixel s on day t, in standard units,

    x(s, t) = lake(t) + offset(s) + season(s, t) + lasting(s, t) + daily(s, t)
    what the sensor gives = x(s, t) + noise

Each of the four fields is a sum over scales j, from the pixel itself up to the whole lake, of
independent Gaussian processes with the covariance

    variance[field, j] x (r(s) r(s'))^power_j x correlation in time x (1 + u) exp(-u)

Here u = sqrt(3) distance_j / range_j, and r is a pixel's `roughness`. Each scale measures
distance on a plane that is stretched in a direction of its own, with the `Detours` around
land beside it. At a lag of d days, the correlations in time are

    offset   1
    season   (cos(2 pi d / year) + 0.3 cos(4 pi d / year)) / 1.3
    lasting  exp(-d / memory)
    daily    1 if d = 0, and otherwise 0

The lake-wide series is a level, a slow drift, a season that slowly changes, spells of weather and
a part of the day. The noise has the variance ``noise x r(s)^(2 power_0) + stated x v``, where v is
the product's own variance of the value over its usual one, if it gives one.
"""

from dataclasses import dataclass

import numpy as np

from gpufusion.bases.time import YEAR
from gpufusion.io.storage import Stored

OFFSET, SEASON, LASTING, DAILY = range(4)

# How long the lake's annual cycle keeps its shape, in days.
SEASON_MEMORY = 10 * YEAR
_HARMONIC_SHARES = np.array([1.0, 0.3]) / 1.3
# Noise that every value has, in standard units. It keeps the algebra sound.
LEAST_NOISE = 1e-6
# Exponents are capped here, as subnormal numbers slow every later product.
_FAINTEST = 30.0


def fade(exponent: np.ndarray) -> np.ndarray:
    return np.exp(-np.minimum(exponent, _FAINTEST))


def separations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between points (..., d), as (4, ...): east^2, 2 east north, north^2, and the rest squared."""
    apart = first - second
    east, north = apart[..., 0], apart[..., 1]
    return np.stack([east**2, 2 * east * north, north**2, (apart[..., 2:] ** 2).sum(axis=-1)])


def metrics(stretches: np.ndarray) -> np.ndarray:
    """What turns `separations` into squared distances, (J, 4).

    A row (a, b) of ``stretches`` gives the plane the metric ``exp([[a, b], [b, -a]])``, which
    keeps areas.
    """
    size = np.sqrt((stretches**2).sum(axis=1) + 1e-18)
    even, (a, b) = np.cosh(size), stretches.T * np.sinh(size) / size
    return np.column_stack([even + a, b, even - a, np.ones(len(size))])


def harmonics(days: np.ndarray) -> np.ndarray:
    """(T, 4), such that independent unit weights give the season's correlation."""
    angle, size = 2 * np.pi / YEAR * np.outer(days, [1, 2]), np.sqrt(_HARMONIC_SHARES)
    return np.concatenate([size * np.cos(angle), size * np.sin(angle)], axis=1)


@dataclass(frozen=True, eq=False)
class ImagePrior(Stored):
    """A field that the dates cannot show, such as the season of one week, has no variance."""

    ranges: np.ndarray  # (J,), in km
    stretches: np.ndarray  # (J, 2): see `metrics`
    variances: np.ndarray  # (4, 1 + J): of each field, the pixel's own and then each range's
    powers: np.ndarray  # (1 + J,): of the roughness, likewise
    memory: float  # in days
    noise: float
    stated: float
    lake_variances: np.ndarray  # (4,): of the drift, the season, the spells and the day
    lake_days: np.ndarray  # (2,): the time scales of the drift and the spells

    def scaled(self, apart: np.ndarray) -> np.ndarray:
        """Each scale's u (J, ...), at these `separations`."""
        squares = np.tensordot(metrics(self.stretches) * 3 / self.ranges[:, None] ** 2, apart, 1)
        return np.sqrt(np.maximum(squares, 0.0, out=squares), out=squares)

    def between(self, apart: np.ndarray, roughness: np.ndarray) -> np.ndarray:
        """Each field's covariance (4, ...) between different pixels at these `separations`.

        ``roughness`` is the sum of each pair's logarithms of it.
        """
        u = self.scaled(apart)
        sizes = fade(u - np.multiply.outer(self.powers[1:], roughness))
        return np.tensordot(self.variances[:, 1:], (1 + u) * sizes, 1)

    def at_pixels(self, roughness: np.ndarray) -> np.ndarray:
        """Each field's variance (..., 4) at pixels with these logarithms of their roughness."""
        return np.exp(2 * roughness[..., None] * self.powers) @ self.variances.T

    def noises(self, roughness: np.ndarray) -> np.ndarray:
        """The noise's variance (...) at such pixels, but for the product's stated part."""
        return self.noise * np.exp(2 * self.powers[0] * roughness) + LEAST_NOISE

    @property
    def totals(self) -> np.ndarray:
        """Each field's variance at a pixel, (4,)."""
        return np.asarray(self.variances.sum(axis=1))

    def fixed_design(self, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The offset and the season as columns (T, q), and the field (q,) of each."""
        fields = np.array([OFFSET, *[SEASON] * 4])
        used = self.totals[fields] > 0
        return np.column_stack([np.ones(len(days)), harmonics(days)])[:, used], fields[used]

    def lake_shapes(self, lag: np.ndarray) -> np.ndarray:
        """The correlations (4, ...) of the lake's drift, season, spells and day."""
        u = np.sqrt(3) * lag / self.lake_days[0]
        season = fade(2 * np.sin(np.pi * lag / YEAR) ** 2 + lag / SEASON_MEMORY)
        return np.stack([(1 + u) * fade(u), season, fade(lag / self.lake_days[1]), lag == 0])

    def lake_curve(self, lag: np.ndarray) -> np.ndarray:
        """The covariance of the lake's series, but for its level and its part of the day."""
        return np.tensordot(self.lake_variances[:3], self.lake_shapes(lag)[:3], 1)

    def lake_covariance(self, days: np.ndarray) -> np.ndarray:
        """(T, T). The level has variance one."""
        by_lag = 1.0 + self.lake_curve(np.arange(np.ptp(days) + 1.0))
        by_lag[0] += self.lake_variances[3]
        return np.asarray(by_lag[np.abs(days[:, None] - days)])
