"""Spectra at any wavelengths, from a predictor for each component."""

from collections.abc import Iterator

import numpy as np

from gpufusion.fusion.samples import SUSPECT, Samples
from gpufusion.fusion.spectra.split import Split
from gpufusion.output.predictive import Tails
from gpufusion.prepare.problem import JointPredictor, Places
from gpufusion.prepare.wavelengths import linear_weights

# Beyond the outer bands the noise's variance follows its trend, but only upward and this far.
_MOST_GROWTH = 4.0
# A site's errors lean on the model's as on this many dates, and each band's on its site's.
_POOLED_DATES = 10


def _noise_between(bands: np.ndarray, variance: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """From (n, B) to (n, L). Linear in the variance, which errs on the wide side."""
    noise = variance @ linear_weights(bands, wanted)
    for outer, inner in ((0, 1), (-1, -2)) if len(bands) > 1 else ():
        beyond = np.maximum((wanted - bands[outer]) / (bands[outer] - bands[inner]), 0.0)
        growth = np.maximum(np.log(variance[:, [outer]] / variance[:, [inner]]), 0.0) * beyond
        noise *= np.exp(np.minimum(growth, np.log(_MOST_GROWTH)))
    return noise


class ComponentPredictor:
    """``samples`` are each component's in its own units, unless its noise is normal."""

    def __init__(
        self,
        parts: list[JointPredictor],
        split: Split,
        samples: list[Samples],
        days: np.ndarray,
        wavelengths: np.ndarray,
    ) -> None:
        assert split.reduction is not None
        self.parts, self.days, self.wavelengths = parts, days, wavelengths
        self.bands = split.whole.bands("response")
        self.chunk = min(part.chunk for part in self.parts)
        self.curves, self.doubts = split.reduction.at(wavelengths)
        self.shares, self.rest = split.reduction.band_noise()
        # The last row is for any place but a site.
        self.factors = np.ones((len(split.whole.site_xy) + 1, 1, len(wavelengths)))
        if samples:
            between = linear_weights(self.bands, wavelengths)
            self.factors[:-1, 0] = np.exp(np.log(self._site_factors(split, samples)) @ between)

    def _site_factors(self, split: Split, samples: list[Samples]) -> np.ndarray:
        """By how much each site's variance in each band (n, B) should be multiplied.

        Clear water varies in the blue and turbid water in the green, so at any one site the
        components' errors are correlated. The factor makes the mean size of the site's errors,
        with each sample left out in turn, what the predictive distribution says it should be.
        """
        assert split.reduction is not None
        problem, curves = split.whole, split.reduction.at(self.bands)[0]
        seen = problem.count.any(axis=2)
        noise, tails = self._at_bands(problem.sites)
        *_, expected, variance, gross = np.array(samples).transpose(1, 2, 0)
        noise, sound = noise[np.nonzero(seen)[0]], gross.max(axis=1, keepdims=True) < SUSPECT
        total = variance @ self.shares + noise
        sizes = np.abs(problem.response[seen] - curves[0] - expected @ curves[1:]) / np.sqrt(total)
        table = np.full(problem.count.shape, np.nan)
        table[seen] = np.where(sound, sizes / tails.mean_size(noise / total), np.nan)
        sums, counts = np.nansum(table, axis=1), np.isfinite(table).sum(axis=1)
        site = (sums.mean(axis=1) + _POOLED_DATES) / (counts.mean(axis=1) + _POOLED_DATES)
        return np.asarray((sums + _POOLED_DATES * site[:, None]) / (counts + _POOLED_DATES)) ** 2

    def _at_bands(self, places: Places) -> tuple[np.ndarray, Tails]:
        """The noise's variance (n, B). A wild spectrum is wild all over, so tails are pooled."""
        variances, tails = zip(*(part.sample_noise(places) for part in self.parts), strict=True)
        weights = (self.shares / (self.shares.sum(axis=0) + self.rest)).sum(axis=1)
        return np.hstack(variances) @ self.shares + self.rest, Tails.mixed(tails, weights)

    def sample_noise(self, places: Places) -> tuple[np.ndarray, Tails]:
        variance, tails = self._at_bands(places)
        between = _noise_between(self.bands, variance, self.wavelengths)[:, None]
        return between * self.factors[places.site], tails

    def moments(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = np.stack([part.moments(places) for part in self.parts], axis=-1)
        variance -= np.stack([part.sample_noise(places)[0] for part in self.parts], axis=-1)
        doubt = self.doubts[0] + (mean**2 + variance) @ self.doubts[1:]
        of_scores = variance @ self.curves[1:] ** 2 * self.factors[places.site]
        noise = self.sample_noise(places)[0]
        return self.curves[0] + mean @ self.curves[1:], of_scores + doubt + noise

    def draws(self, places: Places, seed: np.random.SeedSequence) -> Iterator[np.ndarray]:
        """Between the bands each curve has one error, which all places and dates share."""
        by_component = [
            part.draws(places, part_seed)
            for part, part_seed in zip(self.parts, seed.spawn(len(self.parts)), strict=True)
        ]
        rng, sites = np.random.default_rng(seed), np.flatnonzero(places.site >= 0)
        widening = np.sqrt(self.factors[places.site[sites]]) - 1
        if not widening.any():
            sites, widening = sites[:0], widening[:0]
        means = np.empty((len(sites), len(self.days), len(self.parts)))
        for rows in (slice(k, k + self.chunk) for k in range(0, len(sites), self.chunk)):
            chunk = places.take(sites[rows])
            means[rows] = np.stack([part.moments(chunk)[0] for part in self.parts], axis=-1)

        def spectra(*parts: np.ndarray) -> np.ndarray:
            errors = np.sqrt(self.doubts) * rng.standard_normal((len(self.doubts), 1))
            scores, curves = np.stack(parts, axis=-1), self.curves + errors
            drawn = curves[0] + scores @ curves[1:]
            drawn[sites] += widening * ((scores[sites] - means) @ self.curves[1:])
            return drawn

        return map(spectra, *by_component)
