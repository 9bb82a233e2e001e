"""Regions' means and shares over periods, from some `Maps`.

The estimate is a posterior mean, which follows from each place's own moments. Only the interval
needs joint draws. Errors that matter to a region are broad, so a few hundred places show them, and
the draws are made there alone. They are then moved by what that sample is expected to miss.

Moments cost much for each day. So over very many days they are found on some only, to tell what
the sample misses, and the estimate is the mean of the draws.
"""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpufusion._progress import Progress
from gpufusion.output.maps import Maps
from gpufusion.output.predictive import Predictive
from gpufusion.prepare.transform import Transform
from gpufusion.summaries.places import Sample
from gpufusion.summaries.trend import Trend, stretches


class Effort(NamedTuple):
    draws: int = 250  # each is used twice, the second time mirrored in the mean
    values: int = 2**16  # in one draw of all the regions, if their places can be so few
    fewest_places: int = 128  # of a lone region, and half as many over very many days
    most_places: int = 512


# For a page, which has other figures to draw.
QUICK = Effort(100, 2**15, 64, 256)
_FEWEST_OF_MANY = 32
# Days are very many beyond this, and beyond twice the fit's own dates. The second are some.
_MANY_DAYS, _SOME_DAYS = 1500, 200
# The estimates may use this many values, or as many as the fit's own maps hold.
_EXPECTED_VALUES = 2**23
# A logarithm's variance counts up to this. Beyond it, the mean of its exponential is all tail.
_MOST_LOG_VARIANCE = 4.0
# The part of a share that the sample misses is taken to be known to within this much of itself.
_MISSED_DOUBT, _SHARE_DIGITS = 0.5, 9


class Summary(NamedTuple):
    """The last axis holds the estimate, and the ends of its 95% interval. L is the wavelengths."""

    values: np.ndarray  # (statistics, R, P, L, 3): the mean, and then any share
    trend: np.ndarray  # (R, L, 3): of the mean, in its units per year


def _averaging(index: np.ndarray) -> sparse.csr_array:
    """(groups, T): the mean over each group of days."""
    return sparse.csr_array((1 / np.bincount(index)[index], (index, np.arange(len(index)))))


class _Statistics:
    """From places and days, to regions and groups of days: (statistics, regions, groups, L)."""

    def __init__(self, maps: Maps, groups: sparse.csr_array) -> None:
        self.maps, self._groups = maps, groups
        self._threshold = maps.transform.threshold(maps.threshold)

    def _pooled(self, weights: sparse.csr_array, parts: list[np.ndarray]) -> np.ndarray:
        days = len(self.maps.days)
        daily = np.stack([weights @ part.reshape(len(part), -1) for part in parts])
        daily = np.moveaxis(daily.reshape(*daily.shape[:2], days, -1), 2, 0)
        grouped = (self._groups @ daily.reshape(days, -1)).reshape(-1, *daily.shape[1:])
        return np.moveaxis(grouped, 0, 2)

    def drawn(self, weights: sparse.csr_array, values: np.ndarray) -> np.ndarray:
        above = [] if self._threshold is None else [1.0 * (values > self._threshold)]
        with np.errstate(over="ignore"):
            return self._pooled(weights, [self.maps.transform.back(values), *above])

    def expected(self, weights: sparse.csr_array, predictive: Predictive) -> np.ndarray:
        mean = predictive.mean
        if self.maps.transform.logged:
            mean = np.exp(mean + np.minimum(predictive.noise_free_variance, _MOST_LOG_VARIANCE) / 2)
        above = [] if self._threshold is None else [predictive.above(self._threshold)]
        return self._pooled(weights, [mean, *above])


def _expected(
    statistics: _Statistics, sample: Sample, keep: Callable[[np.ndarray], None] | None = None
) -> np.ndarray:
    """The statistics' posterior means. ``keep`` is given the means at each run of the places."""
    maps = statistics.maps
    step = maps.places_at_once
    weights, total = sample.weights.tocsc(), 0.0
    runs = [slice(k, k + step) for k in range(0, len(sample.rows), step)]
    bar = Progress("Predicting", "tile[s]", len(runs), maps.progress and len(runs) > 2)
    for run in bar.over(runs):
        predictive = maps.moments(sample.rows[run])
        total += statistics.expected(weights[:, run], predictive)
        if keep:
            keep(predictive.mean)
    return np.asarray(total)


def _without_sampling_error(halves: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Draws (B, statistics, R, groups, L) of whole regions, from those of their samples' halves.

    Half the halves' difference varies as much as sampling makes their mean vary. The draws are
    narrowed by that, less one standard error of its estimate.
    """
    first, second = np.split(halves, 2, axis=2)
    draws, sampling = (first + second) / 2, ((first - second) / 2).var(axis=0)
    sampling *= (1 - share)[:, None, None] * (1 - np.sqrt(8 / len(draws)))
    kept = np.maximum(1 - sampling / (draws.var(axis=0) + 1e-300), np.sqrt(8 / len(draws)))
    centre = np.median(draws, axis=0)
    return np.asarray(centre + (draws - centre) * np.sqrt(kept))


def _moved_shares(
    draws: np.ndarray, halves: np.ndarray, missed: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """By what the sample ``missed``. Where it shows none or all, that may well be so."""
    doubt = rng.standard_normal((len(draws), 1, 1, 1, 1))
    raw = np.mean(np.split(halves, 2, axis=2), axis=0)
    moved = np.clip(draws + missed * (1 + _MISSED_DOUBT * doubt), 0.0, 1.0)
    return np.where(np.isclose(raw, raw.round()) & (doubt < 0), raw.round(), moved)


class Where(NamedTuple):
    members: list[np.ndarray]  # each region's places
    xy: np.ndarray  # (n, 2)
    area: np.ndarray  # (n,)

    def sample(self, size: int) -> Sample:
        return Sample.of(self.members, self.xy, self.area, size)


def _on_some_days(
    maps_on: Callable[[np.ndarray], Maps], days: np.ndarray, groups: sparse.csr_array
) -> tuple[Maps, sparse.csr_array]:
    """Maps on a few of the ``days``, and the ``groups`` with each day taken for its nearest."""
    some = days[np.linspace(0, len(days) - 1, _SOME_DAYS).astype(int)]
    nearest = np.searchsorted((some[1:] + some[:-1]) / 2, days)
    return maps_on(some), groups @ sparse.csr_array(np.eye(len(some))[nearest])


def _places_to_draw(maps: Maps, regions: int, effort: Effort, many_days: bool) -> int:
    """In each region."""
    fewest = effort.fewest_places // 2 if many_days else effort.fewest_places
    size = np.clip(effort.values // maps.width, fewest, effort.most_places)
    return max(int(2 * size / (regions + 1)), _FEWEST_OF_MANY)


def _places_to_expect(where: Where, width: int, at_least: int) -> int:
    """In each region, for the posterior means. ``at_least`` is for all the regions together."""
    places = float(max(_EXPECTED_VALUES // width, at_least))
    places *= max(map(len, where.members)) / len(np.unique(np.concatenate(where.members)))
    return int(places)


def _trends(
    draws: np.ndarray, expected: np.ndarray, days: np.ndarray, transform: Transform,
    rng: np.random.Generator,
) -> np.ndarray:  # fmt: skip
    """(R, L, 3), from the means of M stretches about ``days``: (B, R, M, L) and (R, M, L)."""
    trend, regions = Trend(days), transform.forward(draws).transpose(1, 3, 0, 2)
    slopes = np.array([[trend.slope(series, rng) for series in region] for region in regions])
    if transform.logged:
        slopes *= expected.mean(axis=1)[:, :, None]
    return slopes


def estimate(
    maps: Maps, maps_on: Callable[[np.ndarray], Maps], where: Where, period: np.ndarray,
    own_dates: int, seed: int, effort: Effort,
) -> Summary:  # fmt: skip
    """``period`` (T,) is that of each of the maps' days. ``maps_on`` gives them on other days."""
    # The groups of days are the periods, and then the stretches that give the trend.
    count, stretch = period[-1] + 1, _averaging(stretches(maps.days))
    groups = sparse.vstack([_averaging(period), stretch], format="csr")
    statistics = _Statistics(maps, groups)
    many_days = len(maps.days) > max(_MANY_DAYS, 2 * own_dates)
    size = _places_to_draw(maps, len(where.members), effort, many_days)
    sample = where.sample(size)
    streams = np.random.SeedSequence(seed).spawn(2)
    # Ahead of the rest, as a fit that has no draws refuses here.
    joint = maps.draws(sample.rows, streams[0])

    # The posterior means, over the sample and over the whole of each region.
    means: list[np.ndarray] = []
    known = _Statistics(*_on_some_days(maps_on, maps.days, groups)) if many_days else statistics
    expected = sampled = _expected(known, sample, means.append)
    if (sample.share < 1).any():
        as_maps = 0 if many_days else len(where.xy) * own_dates // len(maps.days)
        places = _places_to_expect(where, known.maps.width, as_maps)
        expected = _expected(known, where.sample(max(places, size)))

    # The draws over the sample, moved by the difference of those two.
    twice, drawn = 2 * np.concatenate(means), []
    bar = Progress("Drawing", "map[s]", effort.draws, maps.progress)
    for values in bar.over(islice(joint, effort.draws)):
        drawn.append(statistics.drawn(sample.halves, values))
        if not many_days:
            drawn.append(statistics.drawn(sample.halves, twice - values))
    halves, rng = np.array(drawn), np.random.default_rng(streams[1])
    draws = _without_sampling_error(halves, sample.share)
    if maps.transform.logged:
        draws[:, 0] *= expected[0] / sampled[0]
    else:
        draws[:, 0] += expected[0] - sampled[0]
    draws[:, 1:] = _moved_shares(draws[:, 1:], halves[:, 1:], (expected - sampled)[1:], rng)
    if many_days:
        expected = draws.mean(axis=0)
    expected[1:] = expected[1:].round(_SHARE_DIGITS)

    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0, method="weibull")
    # A rare event's mean can lie beyond its quantiles.
    values = np.stack([expected, np.minimum(lower, expected), np.maximum(upper, expected)], axis=-1)
    slopes = _trends(
        draws[:, 0, :, count:], expected[0, :, count:], stretch @ maps.days, maps.transform, rng
    )
    return Summary(values[:, :, :count], slopes)
