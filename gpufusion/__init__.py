"""Fuse sparse, trusted lake data with dense, biased satellite data.

The names in ``__all__`` are the public interface. Of the submodules, only ``plot`` is public.
"""

import importlib
from types import ModuleType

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
    "load",
    "plot",
    "read",
    "simulate",
    "time_means",
    "trim_shore",
]


def __getattr__(name: str) -> ModuleType:
    # Matplotlib is slow to import, and only figures need it.
    if name == "plot":
        return importlib.import_module("gpufusion.plot")
    raise AttributeError(f"module 'gpufusion' has no attribute {name!r}")
