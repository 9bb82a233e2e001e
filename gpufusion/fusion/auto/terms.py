"""What the ``auto`` preset fixes before sampling, and needs again to predict."""

import json
from dataclasses import asdict, dataclass

import numpy as np
import xarray as xr

from gpufusion.bases.time import TimeBasis
from gpufusion.fusion.auto.covariance import Parameters, lags, lake_autocovariance
from gpufusion.fusion.auto.covariate import CovariateModel, Part

# The prior sd of the sampled corrections to the pilot's slopes, in standard units.
SLOPE_CORRECTION = 0.3


@dataclass(frozen=True)
class AutoTerms:
    """All in standard units: the response less ``centre``, over ``scale``."""

    centre: float
    scale: float
    covariate: CovariateModel
    parameters: Parameters  # the response's pilot fit
    slopes: list[float]  # on the covariate's five parts
    slope_variances: list[float]
    typical_variances: list[float]  # of those parts, where the response was seen
    patterns: dict[str, list[float]]  # basis coefficients of each persistent pattern
    mean_offset: float  # of the covariate, over the sites

    def explained(self, parts: list[Part]) -> np.ndarray:
        """The slopes times the covariate's five parts, (n, T)."""
        return np.asarray(sum(s * part.mean for s, part in zip(self.slopes, parts, strict=True)))

    def lake_covariance(
        self, basis: TimeBasis, level_variance: float, first: np.ndarray, second: np.ndarray
    ) -> np.ndarray:
        """The prior covariance of the lake-wide series between two sets of days."""
        by_lag = lake_autocovariance(self.parameters, level_variance, int(basis.stop - basis.start))
        loadings = [self._loadings(basis, level_variance, days) for days in (first, second)]
        return by_lag[lags(first, second)] + loadings[0].T @ loadings[1]

    def lake_variance(
        self, basis: TimeBasis, level_variance: float, days: np.ndarray
    ) -> np.ndarray:
        """The diagonal of `lake_covariance`."""
        stationary = lake_autocovariance(self.parameters, level_variance, 0)
        return stationary + (self._loadings(basis, level_variance, days) ** 2).sum(axis=0)

    def _loadings(self, basis: TimeBasis, level_variance: float, days: np.ndarray) -> np.ndarray:
        """Curves (k, T) that enter the lake-wide series with standard normal weights."""
        curves = [SLOPE_CORRECTION * part.mean[0] for part in self.covariate.lake_parts(days)]
        if "amplitude" in self.patterns:
            spread = np.sqrt(level_variance * self.parameters["amplitude_field"])
            curves.append(spread * basis.evaluate(days) @ self.patterns["amplitude"])
        return np.stack(curves)

    def to_dataset(self) -> xr.Dataset:
        terms = asdict(self)
        arrays = {
            f"covariate_{name}": ("covariate_time", terms["covariate"].pop(name))
            for name in ("days", "date_means", "date_counts")
        }
        return xr.Dataset(arrays, attrs={"auto_terms": json.dumps(terms)})

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "AutoTerms":
        terms = json.loads(dataset.attrs["auto_terms"])
        parts = terms.pop("covariate")
        parts |= {
            k: dataset[f"covariate_{k}"].values for k in ("days", "date_means", "date_counts")
        }
        parts["basis"] = TimeBasis(**parts["basis"])
        return cls(covariate=CovariateModel(**parts), **terms)
