"""Standard units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufusion.io.storage import Stored


@dataclass(frozen=True)
class Scaler(Stored):
    """``standard = (value - centre) / scale``. The default changes nothing."""

    centre: float = 0.0
    scale: float = 1.0

    @classmethod
    def fit(cls, values: np.ndarray) -> "Scaler":
        """The mean and standard deviation of the ``values`` that are not NaN."""
        centre, scale = np.nanmean(values, dtype=float), np.nanstd(values, dtype=float)
        return cls(float(centre), float(scale) or 1.0)

    def standardise(self, values: Any) -> Any:
        return (values - self.centre) / self.scale

    def restore(self, values: Any) -> Any:
        return self.centre + self.scale * values

    def restore_moments(self, mean: Any, variance: Any) -> tuple[Any, Any]:
        return self.restore(mean), self.scale**2 * variance
