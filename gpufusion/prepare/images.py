"""What the image model is given."""

from dataclasses import dataclass, replace

import numpy as np

from gpufusion.prepare.detours import Detours


@dataclass(frozen=True, eq=False)
class Images:
    """A pixel that has no value is water all the same, and is mapped from its neighbours."""

    values: np.ndarray  # (n, T): transformed, with NaN in the gaps
    days: np.ndarray  # (T,), ascending
    xy: np.ndarray  # (n, 2): the pixels' own coordinates, which show whether they are a grid
    km: np.ndarray  # (n, dimensions): the same, as `Geometry.to_km` gives them
    detours: Detours | None = None
    stated: np.ndarray | None = None  # (n, T): the product's own variances, over their usual one

    def on_dates(self, dates: np.ndarray | slice) -> "Images":
        stated = None if self.stated is None else self.stated[:, dates]
        return replace(self, values=self.values[:, dates], days=self.days[dates], stated=stated)

    def without_blanks(self) -> "Images":
        shown = np.isfinite(self.values).any(axis=0)
        return self if shown.all() else self.on_dates(shown)
