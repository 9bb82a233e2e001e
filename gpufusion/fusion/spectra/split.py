"""A problem as the one or more that engines solve: itself, or the components of its spectra."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from gpufusion.fusion.declared import Declared
from gpufusion.fusion.samples import Samples
from gpufusion.fusion.spectra.auto import nest, unnest
from gpufusion.fusion.spectra.reduction import Reduction
from gpufusion.io import storage
from gpufusion.prepare.problem import Problem


def leading_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Those of the first part, from what `Split.settings` gave."""
    return dict(settings.get("components", [settings])[0])


@dataclass(frozen=True)
class Split:
    whole: Problem
    reduction: Reduction | None = None

    @classmethod
    def from_dataset(cls, problem: Problem, stored: xr.Dataset) -> "Split":
        return cls(problem, Reduction.from_dataset(stored) if "doubts" in stored else None)

    @cached_property
    def problems(self) -> list[Problem]:
        return [self.whole] if self.reduction is None else self.reduction.problems(self.whole)

    def merge(self, parts: Sequence[xr.Dataset]) -> xr.Dataset:
        """What is stored of each part, as one dataset."""
        if self.reduction is None:
            return parts[0]
        nested = [nest(part, k) for k, part in enumerate(parts)]
        return xr.merge([self.reduction.to_dataset(), *nested], combine_attrs="no_conflicts")

    def parts(self, stored: xr.Dataset) -> list[xr.Dataset]:
        """The reverse of `merge`."""
        if self.reduction is None:
            return [stored]
        return [unnest(stored, k) for k in range(self.reduction.count)]

    def samples(self, stored: xr.Dataset) -> list[Samples]:
        """What each part's fit made of its samples, in that part's units, if anything."""
        return [
            samples.restored(storage.from_dataset(part).scaler)
            for part in self.parts(stored)
            if (samples := Samples.from_dataset(part)) is not None
        ]

    def settings(self, parts: list[dict[str, Any]]) -> dict[str, Any]:
        if self.reduction is None:
            return parts[0]
        return {"n_spectral_basis": len(parts), "components": parts}

    def subject(self, k: int) -> str:
        """How a message names part k, after the preset."""
        return "" if self.reduction is None else f", component {k + 1} of {len(self.problems)}"

    def curves(self, points: tuple[np.ndarray, ...]) -> np.ndarray:
        """The mean spectrum and the loadings (1 + K, points), at sites, dates and bands."""
        assert self.reduction is not None
        return self.reduction.at(self.whole.bands("response")[points[2]])[0]

    @staticmethod
    def scales(declared: Sequence[Declared]) -> np.ndarray:
        return np.array([one.equation.scaler.scale for one in declared])
