"""What a preset hands to the sampler."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from gpufusion.backend import Backend
from gpufusion.bases.space import SpatialBasis
from gpufusion.bases.time import TimeBasis, curve_statistics
from gpufusion.fusion.sampler.model import Field, Model, Series, make_series

FIELDS = (Field("intercept", is_slope=False), Field("slope", is_slope=True))


@dataclass(frozen=True)
class Plan:
    """A posterior ready to sample, and how to read its draws."""

    model: Model
    variances: dict[str, float]  # a rough guess at each precision's inverse
    time_basis: TimeBasis
    bases: dict[str, SpatialBasis]  # by field
    in_km: bool  # whether those take kilometres, or the input's own coordinates
    settings: dict[str, Any]  # as resolved
    stored: xr.Dataset = field(default_factory=xr.Dataset)  # anything else that prediction needs
    fixed_part: np.ndarray | None = None  # (sites, dates): the fused values' unsampled part
    scale: float = 1.0  # the response's unit inside the sampler
    covariate_scale: float = 1.0
    notes: tuple[str, ...] = ()  # for the user, as warnings


def observed_series(
    backend: Backend, basis: TimeBasis, days: np.ndarray, values: np.ndarray,
    count: np.ndarray | None = None, scatter: float = 0.0,
) -> Series:  # fmt: skip
    """The statistics of ``values`` (n, T), each the mean of ``count`` observations."""
    count = np.isfinite(values).astype(float) if count is None else count
    gram, score = curve_statistics(basis.evaluate(days), basis.bands, values, count)
    return make_series(backend, gram, score, np.nansum(count * values**2) + scatter, count.sum())
