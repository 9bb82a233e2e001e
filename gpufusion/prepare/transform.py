"""The scale that a source is fitted on, and the way back to its own units."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from gpufusion._errors import InputError


@dataclass(frozen=True)
class Transform:
    """One of `TRANSFORMS`, by name. ``area`` has no way back: its results stay per area."""

    name: str

    @property
    def logged(self) -> bool:
        return self.name == "log"

    def forward(self, values: Any) -> Any:
        return np.log(values) if self.logged else values

    def back(self, values: Any) -> Any:
        return np.exp(values) if self.logged else values

    def check_threshold(self, value: object) -> None:
        """Refuse a user's threshold that has no value on the fitted scale."""
        if value is None:
            return
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"threshold cannot be {value!r}. Use a number, in the input's units.")
        if self.logged and float(value) <= 0:
            raise InputError(
                f"threshold cannot be {value!r}: every value of a fit under log is above it. Give "
                "it in the input's own units, and not as a logarithm."
            )

    def threshold(self, value: float | None) -> float | None:
        """A threshold that has been checked, on the fitted scale."""
        return None if value is None else float(self.forward(float(value)))

    @property
    def sd_name(self) -> str:
        """The variable that holds the standard deviation on the fitted scale."""
        return "log_sd" if self.logged else "sd"

    def label(self, name: str) -> str:
        """What the variable of this name is called on the fitted scale."""
        return f"log {name}" if self.logged else name
