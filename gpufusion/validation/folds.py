"""Which responses each fold hides."""

from typing import NamedTuple

import numpy as np

from gpufusion._errors import InputError
from gpufusion.bases.knots import compact_groups
from gpufusion.prepare.problem import Problem


class Fold(NamedTuple):
    """The responses at these sites, dates and (for spectra) bands are hidden. All are masks."""

    sites: np.ndarray
    dates: np.ndarray
    bands: np.ndarray | None = None

    @property
    def hidden(self) -> np.ndarray:
        cells = np.outer(self.sites, self.dates)
        return cells if self.bands is None else cells[:, :, None] & self.bands


def make_folds(problem: Problem, scheme: str, count: int, seed: int) -> list[Fold]:
    """Folds that hide every response once. There are fewer than ``count`` if the data are few."""
    sites, dates = problem.response.shape[:2]
    all_sites, all_dates = np.ones(sites, dtype=bool), np.ones(dates, dtype=bool)
    all_bands = np.ones(problem.response.shape[2], dtype=bool) if problem.spectral else None
    if scheme == "band":
        if all_bands is None or len(all_bands) < 3:
            raise InputError(
                "--scheme band needs a response with three or more bands. Read them with a "
                "pattern such as --response-var 'Rw*', or use another scheme."
            )
        return [Fold(all_sites, all_dates, band) for band in np.diag(all_bands)]
    unit, size = ("date", dates) if scheme == "temporal" else ("site", sites)
    if size < 2:
        other = "spatial" if scheme == "temporal" else "temporal"
        raise InputError(
            f"The response has one {unit}, so none can be left out. Use --scheme {other}."
        )
    count = size if scheme == "station" else min(count, size)
    if scheme == "blocked":
        group = compact_groups(problem.geometry.to_km(problem.site_xy), count)
    elif scheme == "station":
        group = np.arange(size)
    else:
        group = np.random.default_rng(seed).permutation(size) % count
    if scheme == "temporal":
        return [Fold(all_sites, group == k, all_bands) for k in range(count)]
    return [Fold(group == k, all_dates, all_bands) for k in range(count)]
