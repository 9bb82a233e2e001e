"""The downscaler's fixed terms and its predictive moments."""

import json
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import xarray as xr

from gpufusion.backend import Backend
from gpufusion.bases.space import SpatialBasis
from gpufusion.fusion.gap_free import GapFree
from gpufusion.fusion.spatial import coordinates
from gpufusion.output.predictive import NORMAL, Tails
from gpufusion.prepare.periods import period_of
from gpufusion.prepare.problem import Places, Problem
from gpufusion.prepare.scaler import Scaler


class Line(NamedTuple):
    """The units that the fields work in, and the line that they vary about.

    The defaults are the published model: data as given, intercept 0 and slope 1.
    """

    response: Scaler = Scaler()
    covariate: Scaler = Scaler()
    slope: float = 1.0
    within_variance: float = 0.0  # that one sample has beyond a period's mean

    def to_json(self) -> str:
        covariate = {f"covariate_{name}": value for name, value in asdict(self.covariate).items()}
        rest = {"slope": self.slope, "within_variance": self.within_variance}
        return json.dumps(asdict(self.response) | covariate | rest)

    @classmethod
    def from_json(cls, text: str) -> "Line":
        parts = json.loads(text)
        response, covariate = (
            Scaler(parts.pop(f"{prefix}centre"), parts.pop(f"{prefix}scale"))
            for prefix in ("", "covariate_")
        )
        return cls(response, covariate, **parts)


class DownscalerPredictor:
    """The fields enter linearly, so their draws reduce to a mean and covariance per period."""

    def __init__(
        self, problem: Problem, stored: xr.Dataset, days: np.ndarray, backend: Backend
    ) -> None:
        self.problem, self.backend = problem, backend
        self.in_km = bool(stored.attrs["in_km"])
        self.line = Line.from_json(stored.attrs["line"])
        starts = stored["period_start"].values
        self.covariate = GapFree.load(problem, stored, starts)
        self.periods, self.period_of_day = np.unique(period_of(starts, days), return_inverse=True)
        self.fields = [SpatialBasis.from_dataset(stored, name) for name in ("intercept", "slope")]
        self.noise, *self.variances = (
            float((1 / stored[f"{name}_precision"]).mean())
            for name in ("response", "intercept", "slope")
        )
        draws = np.concatenate([stored["intercept"], stored["slope"]], axis=2, dtype=float)
        sampled = {period: k for k, period in enumerate(stored["sampled_period"].values)}
        prior = np.diag(np.repeat(self.variances, [len(field.whitener) for field in self.fields]))
        self.weights = []
        for period in self.periods:
            moments = np.zeros(len(prior)), prior
            if period in sampled:
                weights = draws[:, sampled[period]]
                moments = weights.mean(axis=0), np.cov(weights.T)
            self.weights.append(tuple(map(backend.to_device, moments)))
        self.chunk = max(2**17 // len(prior), 64)

    def sample_noise(self, places: Places) -> tuple[np.ndarray, Tails]:
        variance = self.line.response.scale**2 * (self.noise + self.line.within_variance)
        return np.full((len(places.site), 1), variance), NORMAL

    def moments(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        backend, line = self.backend, self.line
        points = coordinates(self.problem, places.xy, self.in_km)
        x, x_variance = self.covariate.at(places.pixel, self.periods)
        x, x_variance = line.covariate.standardise(x), x_variance / line.covariate.scale**2
        intercept, slope = (backend.to_device(field.evaluate(points)) for field in self.fields)
        columns, by_period = backend.to_device(x.T), []
        for k, (mean, covariance) in enumerate(self.weights):
            design = backend.xp.concatenate([intercept, slope * columns[k]])
            field_variance = (design * (covariance @ design)).sum(axis=0)
            by_period.append(
                backend.xp.stack([mean @ design, field_variance, mean[len(intercept) :] @ slope])
            )
        stacked = backend.to_host(backend.xp.stack(by_period))
        fields, variance, local_slope = stacked.transpose(1, 2, 0)
        lost = [
            f.lost_variance(points)[:, None] * v
            for f, v in zip(self.fields, self.variances, strict=True)
        ]
        variance = variance + self.noise + line.within_variance + lost[0] + lost[1] * x**2
        variance += ((line.slope + local_slope) ** 2 + self.variances[1]) * x_variance
        mean, variance = line.response.restore_moments(line.slope * x + fields, variance)
        return mean[:, self.period_of_day], variance[:, self.period_of_day]
