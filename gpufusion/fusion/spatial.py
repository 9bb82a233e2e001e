"""The settings of models with a spatial intercept and slope."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from gpufusion._choices import CORRELATIONS
from gpufusion._errors import InputError
from gpufusion.bases.space import range_factor
from gpufusion.prepare import checks
from gpufusion.prepare.detours import with_detours
from gpufusion.prepare.problem import Problem

_MOST_KNOTS = 5000


def coordinates(problem: Problem, xy: np.ndarray, in_km: bool) -> np.ndarray:
    """Points whose straight distances are the fields': in km and through water, or as given."""
    if not in_km:
        return xy
    km = problem.geometry.to_km(xy)
    return with_detours(km, km, problem.detours)


@dataclass(frozen=True, kw_only=True)
class SpatialSettings:
    knots: int | Literal["all"] | None = None
    correlation: str = "exponential"
    decay: float | None = None
    range_km: float | None = None
    slope_decay: float | None = None
    slope_range_km: float | None = None
    prior_rate: float | None = None

    def _check_spatial(self) -> None:
        checks.one_of("correlation", self.correlation, CORRELATIONS)
        if self.knots != "all":
            checks.require_whole(self, "knots", 1)
        checks.require_positive(
            self, "decay", "range_km", "slope_decay", "slope_range_km", "prior_rate"
        )
        # Both fields share one set of coordinates: the input's own, or kilometres.
        for decay in ("decay", "slope_decay"):
            for km in ("range_km", "slope_range_km"):
                checks.at_most_one(**{decay: getattr(self, decay), km: getattr(self, km)})

    def _check_knots(self, sites: int) -> None:
        count = sites if isinstance(self.knots, str) else self.knots or 0
        if count > _MOST_KNOTS:
            raise InputError(
                f"{count} knots need dense {count} x {count} factorisations in every sweep, and "
                f"the limit is {_MOST_KNOTS}. Use fewer, such as --knots 100."
            )

    def _in_km(self, by_default: bool) -> bool:
        """Whether distances are in kilometres, and not in the input's own coordinates."""
        if self.decay or self.slope_decay:
            return False
        return bool(self.range_km or self.slope_range_km) or by_default

    def _given_decay(self) -> float | None:
        return range_factor(self.correlation) / self.range_km if self.range_km else self.decay

    def _given_slope_decay(self) -> float | None:
        km = self.slope_range_km
        return range_factor(self.correlation) / km if km else self.slope_decay

    def _decays(self, intercept: float) -> dict[str, float]:
        """Each field's decay, given the intercept's."""
        return {"intercept": intercept, "slope": self._given_slope_decay() or intercept}

    def _resolved_reach(self, decay: float, in_km: bool) -> dict[str, float]:
        """The fields' decays, under the names that would set them again."""
        intercept, slope = self._decays(decay).values()
        if not in_km:
            return {"decay": intercept, "slope_decay": slope}
        factor = range_factor(self.correlation)
        return {"range_km": self.range_km or factor / intercept, "slope_range_km": factor / slope}
