"""A spectral problem as a few problems of one variable, and the way back to any wavelength."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from gpufusion.fusion.auto.channels import MOST_CHANNELS
from gpufusion.fusion.auto.setup import RELIABLE
from gpufusion.fusion.spectra.cokriging import cokrige
from gpufusion.prepare.components import Components
from gpufusion.prepare.gaps import interpolate_rows, on_days
from gpufusion.prepare.layer import Layer
from gpufusion.prepare.problem import Problem

# Same-day pairs are enough to relate the sensors once they span this many dates.
_PAIRED_DATES = 30
# Values of the response that are enough for those regressions.
_PAIRED_VALUES = 200_000
# The regression on the covariate's spectrum has a slope for every so many pairs.
_PAIRS_PER_SLOPE = 20
# The curves are tabulated at this many wavelengths, beside the bands.
_CURVE_STEPS = 400
# A component needs this many reliable scores.
_FEWEST_RELIABLE = 8


def paired(problem: Problem, values: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Covariate series (k, sites, dates) on the response's dates, as (k, sites x dates)."""
    days = problem.covariate_days, problem.response_days
    same_day = np.stack([on_days(series, *days) for series in values])
    shared = np.isfinite(same_day).any(axis=0) & problem.count[sites].any(axis=2)
    if shared.any(axis=0).sum() < _PAIRED_DATES:
        same_day = np.stack([interpolate_rows(series, *days) for series in values])
    return same_day.reshape(len(values), -1)


def ridge_slopes(target: np.ndarray, regressors: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Of ``target`` (N,) on ``regressors`` (k, N), with a slight ridge. NaN with too few pairs."""
    used = np.isfinite(target) & np.isfinite(regressors).all(axis=0) & (weight > 0)
    if used.sum() < 3:
        return np.full(len(regressors), np.nan)
    x, w = regressors[:, used], weight[used]
    x = x - np.average(x, axis=1, weights=w)[:, None]
    return np.linalg.solve((x * w) @ x.T + np.eye(len(x)), (x * w) @ target[used])


def _residuals(problem: Problem, other: Components) -> np.ndarray | None:
    """The response (n, T, B) less a regression on the covariate's spectrum of the same day.

    Two sensors can share much of what is noise to each alone. What a fusion leaves is the rest, and
    it is that which must be uncorrelated between the components, for their variances to add up.
    """
    days = problem.covariate_days, problem.response_days
    same_day = on_days(problem.covariate[problem.site_pixel], *days)
    both = np.isfinite(same_day).any(axis=2) & problem.count.any(axis=2)
    count = min(len(other.mean), MOST_CHANNELS, both.sum() // _PAIRS_PER_SLOPE)
    if both.sum() < problem.count.any(axis=2).sum() / 2 or not count:
        return None
    guides = other.expected_scores(same_day, count)[0][:, both]
    residuals = np.full(problem.response.shape, np.nan)
    for band, values in enumerate(problem.response[both].T):
        slopes = ridge_slopes(values, guides, np.ones(len(values)))
        residuals[both, band] = values - slopes @ guides
    return residuals


def sampled_scores(problem: Problem, components: Components, count: int) -> tuple[np.ndarray, ...]:
    """Enough of the sites, and their leading scores and weights (count, sites x dates)."""
    sites = np.arange(0, len(problem.site_xy), problem.count[..., 0].size // _PAIRED_VALUES + 1)
    scores, weights = components.observed_scores(problem.response[sites], count)
    return sites, scores.reshape(count, -1), weights.reshape(count, -1)


@dataclass(frozen=True)
class Reduction:
    """K components of the response. Each has all the covariate's bands as its covariates."""

    response: Components
    covariate: Components
    nodes: np.ndarray  # (L,): wavelengths, the response's bands among them
    curves: np.ndarray  # (1 + K, L): the mean spectrum, then the loadings
    doubts: np.ndarray  # (1 + K, L): their variances, zero at the bands
    # Up to format 3, each had one blend of the covariate's components instead: (K, its signals).
    blends: np.ndarray | None = None

    @property
    def count(self) -> int:
        return len(self.curves) - 1

    @classmethod
    def fit(cls, problem: Problem, count: int | None, alone: bool = False) -> "Reduction":
        """If ``alone``, the response's components take no account of the covariate."""
        to_km = problem.geometry.to_km
        other = Components.fit(problem.covariate, to_km(problem.pixel_xy))
        residuals = None if alone else _residuals(problem, other)
        response = Components.fit(problem.response, to_km(problem.site_xy), residuals)
        count = min(count or response.signals, len(response.mean))
        sites, scores, weights = sampled_scores(problem, response, count)
        # Gaps may leave a weak component unseen in nearly every spectrum.
        unseen = (weights >= RELIABLE).sum(axis=1) < _FEWEST_RELIABLE
        count = max(int(unseen.argmax()) if unseen.any() else count, 1)
        scores, weights = scores[:count], weights[:count]

        covariate = problem.covariate[problem.site_pixel[sites]]
        bands = paired(problem, np.moveaxis(covariate, 2, 0), sites)
        shapes = np.stack([ridge_slopes(x, scores, weights.min(axis=0)) for x in bands], axis=1)

        wavelengths = problem.bands("response"), problem.bands("covariate")
        assert problem.wavelength_span is not None
        nodes = np.union1d(np.linspace(*problem.wavelength_span, _CURVE_STEPS), wavelengths[0])
        pairs = zip([response.mean, *response.loadings[:count]], [other.mean, *shapes], strict=True)
        kriged = [cokrige(wavelengths[0], y, wavelengths[1], x, nodes) for y, x in pairs]
        return cls(response, other, nodes, *np.array(kriged).swapaxes(0, 1))

    def problems(self, problem: Problem) -> list[Problem]:
        scores, weights = self.response.observed_scores(problem.response, self.count)
        if self.blends is not None:
            guides = self.covariate.expected_scores(problem.covariate, self.covariate.signals)[0]
            return [
                problem.with_values(score, weight, np.tensordot(blend, guides, 1))
                for score, weight, blend in zip(scores, weights, self.blends, strict=True)
            ]
        attrs, days = problem.covariate_attrs, problem.covariate_days
        first, *rest = (
            Layer.of(
                problem.covariate[:, :, k],
                days,
                attrs | {"name": f"{attrs['name']}_{band:g}"},
                problem.covariate_stated,
            )
            for k, band in enumerate(problem.bands("covariate"))
        )
        plain = problem.with_values(scores[0], weights[0], problem.covariate[:, :, 0])
        plain = replace(plain, covariate_attrs=first.attrs, others=(*rest, *problem.others))
        return [replace(plain, response=z, count=w) for z, w in zip(scores, weights, strict=True)]

    def band_noise(self) -> tuple[np.ndarray, np.ndarray]:
        """Each band's variance per unit of each component's noise (K, B), and the rest (B,)."""
        squares, count = self.response.loadings**2, self.count
        return squares[:count], self.response.variances[count:] @ squares[count:]

    def at(self, wavelengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`curves` and `doubts` at any wavelengths."""
        curves, doubts = (
            np.stack([np.interp(wavelengths, self.nodes, row) for row in rows])
            for rows in (self.curves, self.doubts)
        )
        return curves, doubts

    def to_dataset(self) -> xr.Dataset:
        arrays: dict[str, tuple] = {
            "nodes": ("node", self.nodes),
            "curves": (("curve", "node"), self.curves),
            "doubts": (("curve", "node"), self.doubts),
        }
        if self.blends is not None:
            arrays["blends"] = (("component", "covariate_signal"), self.blends)
        for role in ("response", "covariate"):
            dims = (f"{role}_score", f"{role}_band")
            axes = {"mean": dims[1], "loadings": dims, "variances": dims[0], "signals": ()}
            arrays |= {
                f"{role}_{k}": (axes[k], v) for k, v in getattr(self, role)._asdict().items()
            }
        return xr.Dataset(arrays)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "Reduction":
        response, covariate = (
            Components._make(dataset[f"{role}_{name}"].values[()] for name in Components._fields)
            for role in ("response", "covariate")
        )
        names = (k for k in ("nodes", "curves", "doubts", "blends") if k in dataset)
        return cls(response, covariate, **{name: dataset[name].values for name in names})
