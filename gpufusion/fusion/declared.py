"""What a preset hands to an engine."""

import json
from typing import Any, NamedTuple

import xarray as xr

from gpufusion.fusion.terms import Equation
from gpufusion.io import storage


class Declared(NamedTuple):
    equation: Equation
    settings: dict[str, Any]  # as resolved
    covariate_scale: float = 1.0  # the covariate's unit inside the equation

    def to_dataset(self) -> xr.Dataset:
        rest = json.dumps([self.settings, self.covariate_scale])
        return storage.to_dataset(self.equation).assign_attrs(declared=rest)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "Declared":
        return cls(storage.from_dataset(dataset), *json.loads(dataset.attrs["declared"]))

    def describe(self, on_basis: bool = True) -> str:
        settings = self.settings
        name = "range_km" if self.equation.in_km else "decay"
        reach = f"{name}: {settings[name]:.3g}"
        if not on_basis:
            return reach
        size = f" x {settings['n_spectral_basis']}" if "n_spectral_basis" in settings else ""
        return f"{settings['n_basis']}{size} basis functions, knots: {settings['knots']}, {reach}"
