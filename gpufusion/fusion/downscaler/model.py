"""The downscaler's settings, and fitting it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import xarray as xr

from gpufusion.backend import Backend
from gpufusion.bases.knots import covering_knots
from gpufusion.bases.space import SpatialBasis, range_factor
from gpufusion.fusion.base import FusionModel
from gpufusion.fusion.downscaler.predict import Line
from gpufusion.fusion.downscaler.sampler import DownscalerSampler
from gpufusion.fusion.estimate import Estimate, kept_draws, monitored_points, sampled_estimate
from gpufusion.fusion.gap_free import GapFree
from gpufusion.fusion.spatial import SpatialSettings, coordinates
from gpufusion.io.read import Data
from gpufusion.mcmc.loop import Sampling, run
from gpufusion.prepare.covariates import Covariates
from gpufusion.prepare.dates import Dates
from gpufusion.prepare.geometry import diameter
from gpufusion.prepare.periods import check_period_step, period_means, period_of, period_starts
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.scaler import Scaler
from gpufusion.prepare.wavelengths import Wavelengths

# The effective ranges that the search tries, as multiples of the network's extent.
RANGE_GRID = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0)
# Every site is a knot up to the first. Beyond it there are so many knots.
_FEW_SITES, _KNOTS = 128, 50


def _fitted_line(problem: Problem, y: np.ndarray, x: np.ndarray, starts: np.ndarray) -> Line:
    """Standard units, and the least-squares line through the period means (n, periods)."""
    seen = np.isfinite(y)
    # The units are those of single values, and the origin is that of the means which are fitted.
    response, covariate = (
        Scaler(float(means[seen].mean()), Scaler.fit(values).scale)
        for means, values in ((y, problem.response), (x, problem.covariate))
    )
    u, v = covariate.standardise(x[seen]), response.standardise(y[seen])
    # A mean of k samples holds only 1 / k of their variance within the period.
    days = problem.response_days
    squares = period_means(problem.response**2, days, starts)[0][seen] - y[seen] ** 2
    group = np.unique(period_of(starts, days), return_inverse=True)[1]
    counts = np.add.reduceat(
        problem.count > 0, np.flatnonzero(np.diff(group, prepend=-1)), axis=1, dtype=int
    )[seen]
    within = max((counts * squares).sum(), 0.0) / max((counts - 1).sum(), 1)
    extra = float(within * (1 - np.mean(1 / counts)) / response.scale**2)
    return Line(response, covariate, float(u @ v / (u @ u + 1)), extra)


def _stored(
    kept: dict[str, np.ndarray],
    bases: dict[str, SpatialBasis],
    line: Line,
    starts: np.ndarray,
    periods: np.ndarray,
    in_km: bool,
) -> xr.Dataset:
    """The ``kept`` draws in the sampled ``periods``, with what turns them into predictions."""
    draws = kept_draws(kept, {name: ("sampled_period", f"{name}_function") for name in bases})
    stored = xr.merge([draws, *(basis.to_dataset(name) for name, basis in bases.items())])
    stored = stored.assign_coords(period_start=starts, sampled_period=periods)
    stored.attrs = {"line": line.to_json(), "in_km": int(in_km)}
    return stored


class _Preset(NamedTuple):
    line: Callable[[Problem, np.ndarray, np.ndarray, np.ndarray], Line]  # as `_fitted_line`
    rates: tuple[float, float, float]  # of the priors on the response, intercept and slope
    in_km: bool  # whether distances are kilometres, unless a setting says otherwise


_PRESETS = {
    "published": _Preset(lambda problem, y, x, starts: Line(), (1.0, 1.0, 1.0), in_km=False),
    # Its rates are for standardised data.
    "auto": _Preset(_fitted_line, (0.02, 0.1, 0.02), in_km=True),
}


@dataclass(frozen=True, kw_only=True)
class Downscaler(SpatialSettings, FusionModel):
    """The spatio-temporal downscaler: a spatially varying regression in each period.

    At place s in period t, ``y(s, t) = intercept_t(s) + slope_t(s) x(s, t) + noise``, where the
    intercept and the slope are Gaussian fields (Wilkie et al. 2018).

    Periods share their variances and nothing else, so a period with no response gets the prior.
    Without ``decay`` or ``range_km``, a grid of ranges is searched by marginal likelihood. The
    other settings are as for `NSD`.

    Args:
        aggregate: The periods that both sources are averaged over, such as ``"1MS"`` (months),
            ``"QS"``, ``"7D"`` or ``"1D"``.
        preset: ``"published"`` takes the data as given, and its intervals are for a period's
            mean. ``"auto"`` standardises them, centres the fields on the least-squares line, and
            widens the intervals to hold a single sample.

    Example:
        >>> lake = gf.simulate("lake")
        >>> samples, images = lake.response[:8], lake.covariate[:22]
        >>> fit = gf.Downscaler(aggregate="1MS", range_km=20).fit(samples, images)
        >>> fit.predict().sizes["time"]
        4
    """

    name: ClassVar[str] = "downscaler"

    aggregate: str = "1MS"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_spatial()
        check_period_step(self.aggregate)

    def _align(
        self,
        response: Data,
        covariate: Covariates,
        at: Dates | None = None,
        wavelengths: Wavelengths | None = None,
        imaged: bool = True,
    ) -> Problem:
        """By default predict once a period: on the covariate's date if it has one only."""
        problem = super()._align(response, covariate, at, wavelengths, imaged)
        if at is not None:
            return problem
        starts = period_starts(self.aggregate, problem.start, problem.stop)
        labels, image_periods = starts.copy(), period_of(starts, problem.covariate_days)
        if len(np.unique(image_periods)) == len(image_periods):
            labels[image_periods] = problem.covariate_days
        return replace(problem, days=labels[np.unique(period_of(starts, problem.days))])

    def _estimate(self, problem: Problem, sampling: Sampling, backend: Backend) -> Estimate:
        self._check_knots(len(problem.site_xy))
        starts = period_starts(self.aggregate, problem.start, problem.stop)
        y, periods = period_means(problem.response, problem.response_days, starts)
        covariate = GapFree.fit(problem, backend, starts)
        x = covariate.at(problem.site_pixel, periods)[0]
        gaps = covariate.gaps(problem.site_pixel, periods)
        preset = _PRESETS[self.preset]
        line = preset.line(problem, y, x, starts)
        x = line.covariate.standardise(x)
        fixed = line.response.restore(line.slope * x)
        seen = np.isfinite(y)
        sampling.announce(
            f"Downscaler ({self.preset}) on {backend.name}: {seen.sum()} means in {len(periods)} "
            f"periods, {gaps[seen].sum()} of them with an interpolated covariate."
        )

        in_km = self._in_km(by_default=preset.in_km)
        sites = coordinates(problem, problem.site_xy, in_km)
        count = self.knots or ("all" if len(sites) <= _FEW_SITES else _KNOTS)
        knots = sites if isinstance(count, str) else covering_knots(sites, count)
        rates = np.array([self.prior_rate] * 3 if self.prior_rate else preset.rates)
        site, date = monitored_points(problem)
        monitored = site, np.searchsorted(periods, period_of(starts, problem.response_days[date]))

        def build(decay: float) -> tuple[DownscalerSampler, dict[str, SpatialBasis]]:
            bases = {
                name: SpatialBasis.build(self.correlation, field_decay, knots)
                for name, field_decay in self._decays(decay).items()
            }
            sampler = DownscalerSampler(
                backend,
                left=((y - fixed) / line.response.scale).T,
                covariate=x.T,
                bases=[basis.evaluate(sites) for basis in bases.values()],
                rates=rates,
                monitored=monitored,
            )
            return sampler, bases

        widest = range_factor(self.correlation) / (diameter(sites) or 1.0)
        grid = [widest / multiple for multiple in RANGE_GRID]
        decay = self._given_decay() or max(grid, key=lambda decay: build(decay)[0].log_evidence())
        sampler, bases = build(decay)
        result = run(sampler, sampling)

        stored = covariate.beside(_stored(result.kept, bases, line, starts, periods, in_km))
        settings = {
            "knots": "all" if len(knots) == len(sites) else len(knots),
            **self._resolved_reach(decay, in_km),
        }
        units = (line.response.scale, line.covariate.scale)
        return sampled_estimate(problem, result, stored, settings, fixed[monitored], units)
