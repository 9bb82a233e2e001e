"""The default model, declared once. `auto_terms` is its whole equation."""

from typing import NamedTuple

import numpy as np

from gpufusion.bases.space import range_factor
from gpufusion.bases.time import YEAR, usual_gap
from gpufusion.fusion.terms import (
    Annual,
    Coefficients,
    Constant,
    Day,
    Exponential,
    Field,
    Fixed,
    Gaussian,
    Lake,
    LogNormal,
    Matern,
    Noise,
    Parameter,
    Regressor,
    Shape,
    Site,
    Term,
)
from gpufusion.prepare.geometry import diameter, spacing

MOST_BASIS_FUNCTIONS = 100

# How long the annual cycle keeps its shape, in days.
_SEASON_MEMORY = 10 * YEAR
# Some seven terms share each kind of variance, so each is guessed to have this much of it.
_SHARE = 0.15
# Terms that only modify another, by a size or a slope that varies, are guessed far smaller.
_MINOR_SHARE = 0.02
# The sd of a variance's logarithm, so that 95% lie within a factor of 50 of the guess; and that of
# a time scale's or a range's, a factor of 7.
_VARIANCE_SPREAD, _SCALE_SPREAD = 2.0, 1.0
# A slope that varies over the lake is guessed to vary by at most this variance.
_MOST_SLOPE_VARIANCE = 0.1
# In usual gaps between dates, the shortest span that the priors assume, and the finest curves. Any
# finer, and the curves could not be told from the terms of the day.
_SHORTEST_SPAN, _FINEST_CURVE = 4.0, 3.0
# The least time scales of the slow and the fast terms, in those gaps.
_LEAST_SLOW, _LEAST_FAST = 2, 0.2
# The slow term is guessed to last this many middling times, and the fast one this many gaps.
_MEMORY = 1.5
_TWO_YEARS = 730.0
# More pairs of samples on one day than this are enough to guess the local variance.
_FEW_PAIRS = 10


class Guesses(NamedTuple):
    """Rough sizes that centre the priors, in standard units."""

    total: float  # the variance that a least-squares line on the covariate leaves
    local: float  # the part of that which differs between places on one day

    @classmethod
    def of(cls, left: np.ndarray, dates: np.ndarray) -> "Guesses":
        """From the line's residuals (N,), in order of their ``dates``."""
        total = max(left.var(), 1e-8)
        same_day = np.diff(left)[np.diff(dates) == 0]
        local = max(0.5 * np.mean(same_day**2), 1e-8) if len(same_day) > _FEW_PAIRS else total / 2
        return cls(float(total), float(local))

    def near(self, variance: float) -> LogNormal:
        return LogNormal(variance, _VARIANCE_SPREAD, 1e-6 * self.local, 100.0)


class Scales(NamedTuple):
    slow_days: Parameter
    fast_days: Parameter
    curve_days: Parameter
    field: Field
    slope_field: Field

    @classmethod
    def of(
        cls, days: np.ndarray, span: float, points: np.ndarray, family: str,
        n_basis: int | None = None, decay: float | None = None, slope_decay: float | None = None,
    ) -> "Scales":  # fmt: skip
        """Priors that follow how often and where the data were taken. What is given is known."""
        gap = usual_gap(days)
        curve = Fixed(span / (n_basis - 3)) if n_basis else None
        span = max(span, _SHORTEST_SPAN * gap)
        finest = max(_FINEST_CURVE * gap, span / (MOST_BASIS_FUNCTIONS - 3))
        # Halfway, in ratio, between the gaps and the span or two years.
        middle = float(np.sqrt(gap * min(span, _TWO_YEARS)))
        extent, factor = diameter(points) or 1.0, range_factor(family)
        closest = min(spacing(points) or extent, extent)
        reach = LogNormal(factor / extent, _SCALE_SPREAD, factor / (10 * extent), factor / closest)
        field = Field(family, Parameter("decay", Fixed(decay) if decay else reach))
        slope_field = field
        if slope_decay:
            slope_field = Field(family, Parameter("slope_decay", Fixed(slope_decay)))
        slow = LogNormal(_MEMORY * middle, _SCALE_SPREAD, low=_LEAST_SLOW * gap, high=10 * span)
        fast = LogNormal(_MEMORY * gap, _SCALE_SPREAD, low=_LEAST_FAST * gap, high=span)
        smooth = LogNormal(min(max(middle, finest), span), _SCALE_SPREAD, low=finest, high=span)
        return cls(
            slow_days=Parameter("slow_days", slow),
            fast_days=Parameter("fast_days", fast),
            curve_days=Parameter("curve_days", curve or smooth),
            field=field,
            slope_field=slope_field,
        )


class Covariate(NamedTuple):
    """What the covariates give the response's terms. Of several, the best gives the swing and
    the departure.
    """

    parts: Regressor  # its parts, or those of each of several channels
    slopes: np.ndarray  # the prior covariance of theirs
    error_slopes: np.ndarray  # (3,): a guess at the slopes on the three errors below
    swing: Regressor | None  # its lake-wide curve, standardised, unless that is flat
    departure: Regressor  # a pixel's offset and curve
    departure_square: float  # the mean square of that
    curve_error: Regressor  # the sd of the error in the lake-wide curve
    curve_shape: Shape  # and its correlation
    anomaly_error: Regressor  # the sd of the error in the lake-wide anomaly
    pixel_error: Regressor | None  # the sd of the error in a pixel's parts, if that is a term


def auto_terms(
    guesses: Guesses, scales: Scales, covariate: Covariate | None = None
) -> tuple[list[Term], Noise]:
    """At place s on day t, in standard units, the response is

        y(s, t) = level + lake_slow(t) + lake_season(t) + lake_fast(t) + lake_daily(t)
                + offset_field(s) + offset_site(s)
                + intercept(s, t) + coefficient(s, t) + daily(s, t)
                + covariate: sum over each channel's parts k of b_k x_k(s, t)
                + (amplitude_field(s) + amplitude_site(s)) swing(t)
                + slope(s) pixel offset(s) + slope'(s) pixel curve(s, t)
                + lake_curve_error(t) + lake_anomaly_error(t)
                + cloud_field(s, t) + cloud_site(s, t)
                + noise

    Without a ``covariate`` only the first three lines and the noise remain.

    The last four terms follow from ``b x = b (estimate of x) + b (its error)``. The size of each
    error is known at every place and day, so each is a term whose variance is near ``b^2``. Where
    there is no image, the error in a lake-wide part is shared by every place.
    """
    lake, field, site = Lake(), scales.field, Site()
    always, day, curve = Constant(), Day(), Gaussian(scales.curve_days)
    shared, local = guesses.near(_SHARE * guesses.total), guesses.near(_SHARE * guesses.local)
    terms = [
        Term("level", always, lake, Fixed(1.0)),
        Term("lake_slow", Matern(scales.slow_days), lake, shared),
        Term("lake_season", Annual(_SEASON_MEMORY), lake, shared),
        Term("lake_fast", Exponential(scales.fast_days), lake, shared),
        Term("lake_daily", day, lake, shared),
        Term("offset_field", always, field, local),
        Term("offset_site", always, site, local),
        Term("intercept", curve, field, local),
        Term("coefficient", curve, site, local),
        Term("daily", day, field, local),
    ]
    noise = Noise(Parameter("response", local))
    if covariate is None:
        return terms, noise

    minor = _MINOR_SHARE * guesses.local
    slopes = Coefficients(np.zeros(len(covariate.slopes)), covariate.slopes)
    varying = 1 / (covariate.departure_square / minor + 1 / _MOST_SLOPE_VARIANCE)
    curve_error, anomaly_error, pixel_error = (
        LogNormal(float(slope**2 + _MINOR_SHARE), _SCALE_SPREAD) for slope in covariate.error_slopes
    )
    terms += [
        Term("covariate", always, lake, slopes, covariate.parts),
        Term("slope", always, scales.slope_field, guesses.near(varying), covariate.departure),
        Term("lake_curve_error", covariate.curve_shape, lake, curve_error, covariate.curve_error),
        Term("lake_anomaly_error", day, lake, anomaly_error, covariate.anomaly_error),
    ]
    if covariate.pixel_error is not None:
        terms += [
            Term("cloud_field", day, field, pixel_error, covariate.pixel_error),
            Term("cloud_site", day, site, pixel_error, covariate.pixel_error),
        ]
    if covariate.swing is not None:
        terms += [
            Term("amplitude_field", always, field, guesses.near(minor), covariate.swing),
            Term("amplitude_site", always, site, guesses.near(minor), covariate.swing),
        ]
    return terms, noise
