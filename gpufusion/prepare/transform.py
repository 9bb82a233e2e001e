"""The scale that a source is fitted on, and the way back to its own units."""

from dataclasses import dataclass
from typing import Any

import numpy as np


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

    @property
    def sd_name(self) -> str:
        """The variable that holds the standard deviation on the fitted scale."""
        return "log_sd" if self.logged else "sd"

    def label(self, name: str) -> str:
        """What the variable of this name is called on the fitted scale."""
        return f"log {name}" if self.logged else name
