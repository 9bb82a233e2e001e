"""Fuse sparse, trusted lake data with dense, biased satellite data.

The names in ``__all__`` are the public interface, with those of ``explore`` and ``plot``.
"""

import importlib
from types import ModuleType

from gpufusion import explore
from gpufusion._errors import ConvergenceWarning, DataWarning, FitError, InputError
from gpufusion._load import load
from gpufusion._version import __version__
from gpufusion.cluster.batch import batch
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
    "time_means",
    "trim_shore",
    "write_exploration",
    "write_report",
]


def __getattr__(name: str) -> ModuleType:
    # Matplotlib is slow to import, and only figures need it.
    if name == "plot":
        return importlib.import_module("gpufusion.plot")
    raise AttributeError(f"module 'gpufusion' has no attribute {name!r}")
