"""What each engine would cost, so as to take the faster and to bound the exact one's effort.

Costs are in seconds on one slow core, reckoned from the problem's sizes and never timed, so that a
fit does not depend on the machine. `benchmarks.engines` shows them beside real times.
"""

from typing import NamedTuple

import numpy as np

from gpufusion.fusion.auto.basis_form import FEW_SITES, KNOT_COUNTS, MANY_SITES
from gpufusion.fusion.auto.equation import MOST_BASIS_FUNCTIONS
from gpufusion.fusion.exact.engine import Effort
from gpufusion.fusion.exact.predict import KEPT_VALUES
from gpufusion.fusion.settings import NsdSettings
from gpufusion.output.maps import TILE_VALUES
from gpufusion.prepare.problem import Problem

# Seconds for a multiply-add in a matrix product, and for one pass over a value in memory.
_PRODUCT, _PASS = 1e-10, 2e-9
# What the nodes may cost, and their groups. Maps may well go unasked for, so count for less.
_NODES_BUDGET, _GROUPS_BUDGET, _MAP_WEIGHT = 0.5, 0.15, 0.25
_FEWEST_NODES, _MOST_NODES, _MOST_GROUPS = 12, 256, 8
# What a node and a group cost however small the problem.
_NODE_OVERHEAD, _GROUP_OVERHEAD = 1e-3, 0.02
# The search takes about as long as this many nodes.
_SEARCH = 16
# In basis form a date has four slope fields and not one, and maps cost this many times more.
_BASIS_FORM = 3
# Four chains take about this many sweeps each, whose calls alone take so long.
_SWEEPS, _SWEEP_CALLS = 4 * 1500, 1.5e-3


class Sizes(NamedTuple):
    observations: int
    sites: int
    dates: int  # of the response
    pixels: int
    map_dates: int  # those of either source, whatever is asked for later

    @classmethod
    def of(cls, problem: Problem) -> "Sizes":
        dates = len(np.union1d(problem.response_days, problem.covariate_days))
        return cls(
            problem.observations,
            len(problem.site_xy),
            len(problem.response_days),
            len(problem.pixel_xy),
            dates,
        )

    @property
    def node(self) -> float:
        """Summing the terms for one setting, and factorising."""
        passes = 12 * self.observations**2 + 100 * self.dates**2 + 20 * self.sites**2
        return _PRODUCT * self.observations**3 / 6 + _PASS * passes + _NODE_OVERHEAD

    @property
    def node_maps(self) -> float:
        """A bound on one node's part of the mean at every pixel and date."""
        forms = self.dates * (_PRODUCT * 8 * self.sites + _PASS * 10)
        return self.map_dates * (forms + self.pixels * (_PRODUCT * 3 * self.sites + _PASS * 10))

    @property
    def group_maps(self) -> float:
        """One group's variance at every pixel and date."""
        count, features = self.observations, 4 * self.sites
        forms = 2 * count**2 + count * features * min(features, self.pixels)
        if self.map_dates * features**2 > KEPT_VALUES:
            # Too many to keep, so they are found again for each tile of the maps.
            forms *= self.pixels * self.map_dates // TILE_VALUES + 1
        per_pixel = _PRODUCT * features * min(features, count) + _PASS * 2 * features
        return 3 * self.node + self.map_dates * (_PRODUCT * forms + self.pixels * per_pixel)


def exact_effort(problem: Problem) -> Effort:
    sizes = Sizes.of(problem)
    nodes = _NODES_BUDGET / (sizes.node + _MAP_WEIGHT * sizes.node_maps)
    groups = _GROUPS_BUDGET / (sizes.group_maps + _GROUP_OVERHEAD)
    return Effort(
        int(np.clip(nodes, _FEWEST_NODES, _MOST_NODES)), int(np.clip(groups, 1, _MOST_GROUPS))
    )


def exact_seconds(spec: NsdSettings, problem: Problem) -> float:
    """For a fit and its maps."""
    sizes = Sizes.of(problem)
    nodes, groups = exact_effort(problem)
    maps = nodes * sizes.node_maps + groups * sizes.group_maps
    return (_SEARCH + nodes) * sizes.node + maps * (_BASIS_FORM if spec._asks_for_basis_form else 1)


def gibbs_seconds(spec: NsdSettings, problem: Problem) -> float:
    """For a fit and its maps, with the usual basis and knots, as no pilot has chosen them yet."""
    count, n, dates, pixels, map_dates = Sizes.of(problem)
    m, r = spec.n_basis or min(dates / 2 + 4, MOST_BASIS_FUNCTIONS), n
    if isinstance(spec.knots, int):
        r = min(spec.knots, n)
    elif spec.knots is None and n > FEW_SITES:
        # Sites that were seen once or twice have little of their own to hide the knots' loss in.
        r = n if n <= MANY_SITES and count < 3 * n else KNOT_COUNTS[1]
    fields = m * min(n**3 / 6 + 12 * n**2, n * (r + 12) ** 2 / 2)
    sweep = _PRODUCT * (5 * fields + dates * (4 * n * (m + r) + 6 * r**2 + dates))
    sweep += _PASS * (60 * m * n + 30 * dates * (n + r) + 1000 * dates)
    maps = 1000 * pixels * (_PRODUCT * m * (r + 12) + _PASS * (4 * m + 2 * map_dates))
    return _SWEEPS * (_SWEEP_CALLS + sweep) + maps


def exact_is_faster(spec: NsdSettings, problem: Problem) -> bool:
    return exact_seconds(spec, problem) <= gibbs_seconds(spec, problem)
