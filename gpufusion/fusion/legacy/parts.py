"""How ``auto`` widened its intervals for the covariate's gaps, up to format 2."""

from dataclasses import dataclass, replace

import numpy as np

from gpufusion.fusion.auto.regressors import Parts
from gpufusion.fusion.sampler.predict import krige_lake
from gpufusion.fusion.sampler.roles import Roles
from gpufusion.fusion.terms import Equation, Grid
from gpufusion.prepare.problem import Problem


@dataclass(frozen=True, eq=False)
class ReleasedParts(Parts):
    """The lake-wide parts' errors had no terms, and the slopes' variances were the pilot's."""

    slope_variances: np.ndarray  # (5,)
    usual_lake: np.ndarray  # (2,): as `usual`, for the lake-wide parts
    # (days in the fitted range,): 0 on the response's dates, rising to 1 in its long gaps.
    unsettled: np.ndarray

    def error_variance(self, grid: Grid, squares: np.ndarray) -> np.ndarray | float:
        covariate, squares = self.covariate, squares + self.slope_variances
        lake = sum(
            square * np.maximum(part.variance - usual, 0.0)
            for part, square, usual in zip(
                covariate.lake_parts(grid.days), squares[:2], self.usual_lake, strict=True
            )
        )
        _, curve, anomaly = covariate.pixel_parts(grid)
        unsampled = (
            self.slope_variances[3] * curve.mean**2 + self.slope_variances[4] * anomaly.mean**2
        )
        unsettled = self.unsettled[grid.days - int(covariate.basis.start)]
        return super().error_variance(grid, squares) + unsettled * lake + unsampled


def with_released_parts(
    equation: Equation, problem: Problem, slope_variances: np.ndarray, usual_lake: np.ndarray
) -> Equation:
    """``equation`` is in basis form."""
    roles, one = Roles.of(equation), problem.sites.take(slice(1))
    seen, every = (
        equation.grid(problem, one, days)
        for days in (problem.response_days, np.arange(problem.start, problem.stop + 1))
    )
    left = krige_lake(roles, seen, every)[1]
    # The unknown level has a variance of one, which is no measure of a gap.
    unsettled = np.minimum(left / (roles.lake_variance(every) - 1.0), 1.0)
    terms = []
    for term in equation.terms:
        parts = term.regressor
        if isinstance(parts, Parts):
            released = ReleasedParts(
                parts.covariate, parts.usual, slope_variances, usual_lake, unsettled
            )
            term = replace(term, regressor=released)
        terms.append(term)
    return replace(equation, terms=tuple(terms))
