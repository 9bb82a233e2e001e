"""Which responses each fold hides."""

from typing import NamedTuple

import numpy as np

from gpufusion._errors import InputError
from gpufusion.prepare.problem import Problem

SCHEMES = ("spatial", "temporal", "blocked", "station")


class Fold(NamedTuple):
    """The responses at these sites on these dates are hidden. Both are boolean masks."""

    sites: np.ndarray
    dates: np.ndarray

    @property
    def hidden(self) -> np.ndarray:
        return np.outer(self.sites, self.dates)


def _blocks(points: np.ndarray, count: int) -> np.ndarray:
    """Compact groups of near-equal size, by cutting across the longest axis again and again."""
    if count == 1:
        return np.zeros(len(points), dtype=int)
    centred = points - points.mean(axis=0)
    order = np.argsort(centred @ np.linalg.svd(centred, full_matrices=False)[2][0], kind="stable")
    first = count // 2
    near, far = np.split(order, [len(points) * first // count])
    group = np.empty(len(points), dtype=int)
    group[near], group[far] = (
        _blocks(points[near], first),
        first + _blocks(points[far], count - first),
    )
    return group


def make_folds(problem: Problem, scheme: str, count: int, seed: int) -> list[Fold]:
    """Folds that hide every response once. There are fewer than ``count`` if the data are few."""
    sites, dates = problem.response.shape
    unit, size = ("date", dates) if scheme == "temporal" else ("site", sites)
    if size < 2:
        other = "spatial" if scheme == "temporal" else "temporal"
        raise InputError(
            f"The response has one {unit}, so none can be left out. Use --scheme {other}."
        )
    count = size if scheme == "station" else min(count, size)
    if scheme == "blocked":
        group = _blocks(problem.geometry.to_km(problem.site_xy), count)
    elif scheme == "station":
        group = np.arange(size)
    else:
        group = np.random.default_rng(seed).permutation(size) % count
    if scheme == "temporal":
        return [Fold(np.ones(sites, dtype=bool), group == k) for k in range(count)]
    return [Fold(group == k, np.ones(dates, dtype=bool)) for k in range(count)]
