"""Fuse sparse, trusted lake data with dense, biased satellite data.

The names in ``__all__`` are the public interface, with those of ``explore`` and ``plot``.
"""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

from gpufusion._errors import ConvergenceWarning, DataWarning, FitError, InputError
from gpufusion._version import __version__

if TYPE_CHECKING:
    from gpufusion import explore, plot
    from gpufusion._load import load
    from gpufusion.cluster.batch import batch
    from gpufusion.cluster.summaries import summarise
    from gpufusion.fusion.downscaler.model import Downscaler
    from gpufusion.fusion.frk.model import FRK
    from gpufusion.fusion.nsd import NSD
    from gpufusion.fusion.result import Fit
    from gpufusion.gapfill.models import MMFPCA, SSFPCA
    from gpufusion.gapfill.result import FillFit
    from gpufusion.io.read import read
    from gpufusion.prepare.reduce import coarsen, time_means, trim_shore
    from gpufusion.report.demo import demo
    from gpufusion.report.doctor import doctor
    from gpufusion.report.write import write_exploration, write_report
    from gpufusion.simulate import simulate
    from gpufusion.validation.bootstrap import bootstrap
    from gpufusion.validation.cross_validate import cross_validate

__all__ = [
    "FRK",
    "MMFPCA",
    "NSD",
    "SSFPCA",
    "ConvergenceWarning",
    "DataWarning",
    "Downscaler",
    "FillFit",
    "Fit",
    "FitError",
    "InputError",
    "__version__",
    "batch",
    "bootstrap",
    "coarsen",
    "cross_validate",
    "demo",
    "doctor",
    "explore",
    "load",
    "plot",
    "read",
    "simulate",
    "summarise",
    "time_means",
    "trim_shore",
    "write_exploration",
    "write_report",
]

# The module of each name. It is imported on first use, so that `--help` loads no numerical library.
_HOMES = {
    "load": "_load",
    "batch": "cluster.batch",
    "summarise": "cluster.summaries",
    "Downscaler": "fusion.downscaler.model",
    "FRK": "fusion.frk.model",
    "NSD": "fusion.nsd",
    "Fit": "fusion.result",
    "MMFPCA": "gapfill.models",
    "SSFPCA": "gapfill.models",
    "FillFit": "gapfill.result",
    "read": "io.read",
    "coarsen": "prepare.reduce",
    "time_means": "prepare.reduce",
    "trim_shore": "prepare.reduce",
    "demo": "report.demo",
    "doctor": "report.doctor",
    "write_exploration": "report.write",
    "write_report": "report.write",
    "simulate": "simulate",
    "bootstrap": "validation.bootstrap",
    "cross_validate": "validation.cross_validate",
}


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name in ("explore", "plot"):
            return importlib.import_module(f"gpufusion.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'gpufusion' has no attribute {name!r}")
        setattr(self, name, getattr(importlib.import_module(f"gpufusion.{_HOMES[name]}"), name))
        return getattr(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the subpackage `simulate` would otherwise hide the function of that name.
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *__all__})


sys.modules[__name__].__class__ = _Package
