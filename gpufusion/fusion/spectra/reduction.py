"""A spectral problem as a few problems of one variable, and the way back to any wavelength."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from gpufusion.fusion.auto.setup import RELIABLE
from gpufusion.fusion.spectra.cokriging import cokrige
from gpufusion.fusion.spectra.components import Components
from gpufusion.prepare.gaps import interpolate_rows, on_days
from gpufusion.prepare.problem import Problem

# Same-day pairs are enough to relate the sensors once they span this many dates.
_PAIRED_DATES = 30
_PAIRED_VALUES = 200_000
_CURVE_STEPS = 400
_FEWEST_RELIABLE = 8


def _paired(problem: Problem, values: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Covariate series (k, sites, dates) on the response's dates, as (k, sites x dates)."""
    days = problem.covariate_days, problem.response_days
    same_day = np.stack([on_days(series, *days) for series in values])
    shared = np.isfinite(same_day).any(axis=0) & problem.count[sites].any(axis=2)
    if shared.any(axis=0).sum() < _PAIRED_DATES:
        same_day = np.stack([interpolate_rows(series, *days) for series in values])
    return same_day.reshape(len(values), -1)


def _slopes(target: np.ndarray, regressors: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Of ``target`` (N,) on ``regressors`` (k, N), with a slight ridge. NaN with too few pairs."""
    used = np.isfinite(target) & np.isfinite(regressors).all(axis=0) & (weight > 0)
    if used.sum() < 3:
        return np.full(len(regressors), np.nan)
    x, w = regressors[:, used], weight[used]
    x = x - np.average(x, axis=1, weights=w)[:, None]
    return np.linalg.solve((x * w) @ x.T + np.eye(len(x)), (x * w) @ target[used])


@dataclass(frozen=True)
class Reduction:
    """K components of the response, each with the blend of the covariate's that follows it best."""

    response: Components
    covariate: Components
    blends: np.ndarray  # (K, the covariate's signals)
    nodes: np.ndarray  # (L,): wavelengths, the response's bands among them
    curves: np.ndarray  # (1 + K, L): the mean spectrum, then the loadings
    doubts: np.ndarray  # (1 + K, L): their variances, zero at the bands

    @classmethod
    def fit(cls, problem: Problem, count: int | None) -> "Reduction":
        to_km = problem.geometry.to_km
        own = Components.fit(problem.response, to_km(problem.site_xy))
        other = Components.fit(problem.covariate, to_km(problem.pixel_xy))
        sites = np.arange(0, len(problem.site_xy), problem.count[..., 0].size // _PAIRED_VALUES + 1)
        count = min(count or own.signals, len(own.mean))
        scores, weights = own.observed_scores(problem.response[sites], count)
        # Gaps may leave a weak component unseen in nearly every spectrum.
        unseen = (weights >= RELIABLE).sum(axis=(1, 2)) < _FEWEST_RELIABLE
        count = max(int(unseen.argmax()) if unseen.any() else count, 1)
        scores, weights = scores[:count].reshape(count, -1), weights[:count].reshape(count, -1)

        covariate = problem.covariate[problem.site_pixel[sites]]
        guides = _paired(problem, other.expected_scores(covariate, other.signals)[0], sites)
        blends = np.stack([_slopes(z, guides, w) for z, w in zip(scores, weights, strict=True)])
        blends[~np.nan_to_num(blends).any(axis=1)] = np.eye(other.signals)[0]
        bands = _paired(problem, np.moveaxis(covariate, 2, 0), sites)
        shapes = np.stack([_slopes(x, scores, weights.min(axis=0)) for x in bands], axis=1)

        wavelengths = problem.bands("response"), problem.bands("covariate")
        assert problem.wavelength_span is not None
        nodes = np.union1d(np.linspace(*problem.wavelength_span, _CURVE_STEPS), wavelengths[0])
        pairs = zip([own.mean, *own.loadings[:count]], [other.mean, *shapes], strict=True)
        found = [cokrige(wavelengths[0], y, wavelengths[1], x, nodes) for y, x in pairs]
        return cls(own, other, blends, nodes, *np.array(found).swapaxes(0, 1))

    def problems(self, problem: Problem) -> list[Problem]:
        scores, weights = self.response.observed_scores(problem.response, len(self.blends))
        guides = self.covariate.expected_scores(problem.covariate, self.covariate.signals)[0]
        return [
            problem.with_values(score, weight, np.tensordot(blend, guides, 1))
            for score, weight, blend in zip(scores, weights, self.blends, strict=True)
        ]

    def band_noise(self) -> tuple[np.ndarray, np.ndarray]:
        """Each band's variance per unit of each component's noise (K, B), and the rest (B,)."""
        squares, count = self.response.loadings**2, len(self.blends)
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
            "blends": (("component", "covariate_signal"), self.blends),
            "nodes": ("node", self.nodes),
            "curves": (("curve", "node"), self.curves),
            "doubts": (("curve", "node"), self.doubts),
        }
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
        rest = (dataset[name].values for name in ("blends", "nodes", "curves", "doubts"))
        return cls(response, covariate, *rest)
