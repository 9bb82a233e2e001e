"""From an aligned problem to the default equation, and a first fit of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpufusion.fusion.auto.blocks import choose_samples
from gpufusion.fusion.auto.covariate import CovariateModel
from gpufusion.fusion.auto.equation import Covariate, Guesses, Scales, auto_terms
from gpufusion.fusion.auto.pilot import Search, most_probable
from gpufusion.fusion.auto.regressors import Departure, LakeError, Parts, Swing
from gpufusion.fusion.exact.observations import Observations
from gpufusion.fusion.settings import NsdSettings
from gpufusion.fusion.terms import Equation, Tabulated
from gpufusion.fusion.terms.equation import make_grid
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.scaler import Scaler

# A value of less weight than this is mostly its own noise, and is left out of rough estimates.
RELIABLE = 0.4
_HEAD_START = 1000  # observations


@dataclass(frozen=True)
class Setup:
    equation: Equation
    covariate: CovariateModel
    data: Observations
    blocks: list[np.ndarray]  # the rows of the data that stand in for all of them
    search: Search = most_probable

    @cached_property
    def pilot(self) -> np.ndarray:
        """The logarithms (p,) of the parameters that suit the blocks best."""
        return self.search(self.equation, [self.data.take(rows) for rows in self.blocks])

    @property
    def head_start(self) -> np.ndarray | None:
        """The `pilot`, if that is cheap beside a search on all the data."""
        return self.pilot if len(self.data) > _HEAD_START else None


def covariate_regressors(
    covariate: CovariateModel, usual: np.ndarray, slopes: np.ndarray, departure_square: float
) -> Covariate:
    swing = Swing(covariate)
    return Covariate(
        parts=Parts(covariate, usual),
        slopes=slopes,
        swing=None if swing.flat else swing,
        departure=Departure(covariate),
        departure_square=departure_square,
        curve_error=LakeError(covariate, 0),
        curve_shape=Tabulated(covariate.lake_correlation),
        anomaly_error=LakeError(covariate, 1),
    )


def set_up(spec: NsdSettings, problem: Problem, covariate: CovariateModel | None = None) -> Setup:
    covariate = covariate or CovariateModel.fit(problem, spec.correlation, spec._splines)
    reliable, in_km = problem.count >= RELIABLE, spec._in_km(by_default=True)
    scaler = Scaler.fit(np.where(reliable, problem.response, np.nan))
    grid = make_grid(problem, problem.sites, problem.response_days, in_km)
    data = Observations.on(grid, scaler, problem)
    blocks = [data.rows(*sample) for sample in choose_samples(reliable, grid.points)]

    # A least-squares line on the covariate's parts gives the priors their sizes.
    rows, pixel = np.concatenate(blocks), covariate.pixel_parts(grid)
    means = [np.ones(1), *(part.mean for part in (*covariate.lake_parts(grid.days), *pixel))]
    design, values = data.gather(means)[:, rows], data.values[rows]
    line = np.linalg.solve(design @ design.T + np.eye(len(design)), design @ values)
    usual = data.gather([part.variance for part in pixel]) @ data.count / data.count.sum()
    departure_square = float(np.mean((pixel[0].mean + pixel[1].mean) ** 2))

    span = max(problem.stop - problem.start, 1)
    given = spec._splines, spec._given_decay(), spec._given_slope_decay()
    terms, noise = auto_terms(
        Guesses.of(values - line @ design, data.date[rows]),
        Scales.of(grid.days, span, grid.points, spec.correlation, *given),
        covariate_regressors(covariate, usual, line[1:], departure_square),
    )
    equation = Equation(tuple(spec._terms(terms, problem)), noise, scaler, in_km)
    return Setup(equation, covariate, data, [np.sort(rows) for rows in blocks])
